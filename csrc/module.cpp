// The Python module. It takes raw addresses, so it needs no PyTorch headers and fits any version;
// gzattn/attention/native.py is its only caller, and vouches for them.
#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <numeric>

#include "host/host.h"

namespace nb = nanobind;
using namespace gzattn;

namespace {

void attend_with(const std::string& isa, int threads, int dtype, const Sizes& sizes, float scale,
                 const Lists& lists, const std::vector<Strided>& tensors) {
  attend(kernels_for(isa), threads, DType(dtype), sizes, scale, lists, tensors);
}

double burn(const std::string& isa, int threads, int dtype, int64_t rounds) {
  const Kernels& kernels = kernels_for(isa);
  std::vector<double> done(threads);
  parallel(threads, [&](int thread) { done[thread] = kernels.burn(DType(dtype), rounds); });
  return std::accumulate(done.begin(), done.end(), 0.0);
}

}  // namespace

NB_MODULE(_kernel, m) {
  m.attr("BAND") = kBand;
  m.def("instruction_sets", instruction_sets);
  m.def("shares_threads", shares_threads);
  m.def("attend", attend_with, nb::call_guard<nb::gil_scoped_release>());
  m.def("burn", burn, nb::call_guard<nb::gil_scoped_release>());
}
