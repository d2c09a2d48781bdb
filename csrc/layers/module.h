// The layers' part of the Python module. gzattn/lm/model/fused.py is its only caller, and vouches
// for the addresses.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "run.h"

namespace gzattn {

inline void add_layers(nanobind::module_& m) {
  namespace nb = nanobind;
  using Unlocked = nb::call_guard<nb::gil_scoped_release>;
  static const auto at = [](uintptr_t address) { return reinterpret_cast<float*>(address); };
  m.attr("GRAD_SIDE") = kGradTiles * kTile;
  m.def(
      "linear",
      [](const std::string& isa, int threads, std::array<int64_t, 3> n, bool transposed, bool gelu,
         std::array<uintptr_t, 7> x) {
        run_linear(kernels_for(isa), threads,
                   {n[0], n[1], n[2], transposed, gelu, at(x[0]), at(x[1]), at(x[2]), at(x[3]),
                    at(x[4]), at(x[5]), at(x[6])});
      },
      Unlocked());
  m.def(
      "weight_grads",
      [](const std::string& isa, int threads, std::array<int64_t, 4> n,
         std::array<uintptr_t, 4> x) {
        run_weight_grads(kernels_for(isa), threads,
                         {n[0], n[1], n[2], n[3], at(x[0]), at(x[1]), at(x[2]), at(x[3])});
      },
      Unlocked());
  nb::class_<Cache>(m, "Cache")
      .def(nb::init<std::vector<CachedHeads>>())
      .def(
          "attend",
          [](const Cache& cache, const std::string& isa, int threads, size_t layer, uintptr_t qkv,
             uintptr_t out) {
            attend_cached(kernels_for(isa), threads, cache, layer, at(qkv), at(out));
          },
          Unlocked());
  nb::class_<Step>(m, "Step")
      .def(nb::init<int64_t, int64_t, int64_t, float, std::vector<uintptr_t>>())
      .def(
          "run",
          [](const Step& step, const std::string& isa, int threads, const Cache& cache,
             std::array<uintptr_t, 3> x) {
            run_step(kernels_for(isa), threads, step, cache, at(x[0]), at(x[1]), at(x[2]));
          },
          Unlocked());
}

}  // namespace gzattn
