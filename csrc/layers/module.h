// The layers' part of the Python module. gzattn/lm/model/fused.py is its only caller, and vouches
// for the addresses.
#pragma once

#include <nanobind/nanobind.h>

#include "run.h"

namespace gzattn {

inline void add_layers(nanobind::module_& m) {
  namespace nb = nanobind;
  using Unlocked = nb::call_guard<nb::gil_scoped_release>;
  static const auto at = [](uintptr_t address) { return reinterpret_cast<float*>(address); };
  m.attr("TILE") = kTile;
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
  nb::class_<CachedHeads>(m, "CachedHeads")
      .def(nb::init<int64_t, int64_t, Sizes, Lists, std::vector<uintptr_t>>());
  nb::class_<Step>(m, "Step")
      .def(nb::init<int64_t, int64_t, int64_t, int64_t, float, std::vector<uintptr_t>>())
      .def_rw("cache", &Step::cache)
      .def(
          "run",
          [](const Step& step, const std::string& isa, int threads, std::array<uintptr_t, 3> x) {
            run_step(kernels_for(isa), threads, step, at(x[0]), at(x[1]), at(x[2]));
          },
          Unlocked());
}

}  // namespace gzattn
