// The layers' part of the Python module. Its callers in gzattn/lm/model vouch for the tensors, and
// keep those of a Cache or a Step alive.
#pragma once

#include "../keywords.h"

namespace gzattn {

inline void add_layers(nb::module_& m) {
  using namespace nb::literals;
  static const auto floats = [](nb::handle x) { return static_cast<float*>(address_of(x)); };
  m.attr("GRAD_SIDE") = kGradTiles * kTile;
  def_call(m, "linear", run_linear);
  def_call(m, "weight_grads", run_weight_grads);
  nb::class_<Cache>(m, "Cache")
      .def("__init__",
           [](Cache* self, const nb::list& groups) {
             Cache cache;
             for (nb::handle group : groups)
               cache.groups.push_back(Keywords::read<CachedHeads>(nb::cast<nb::dict>(group)));
             new (self) Cache(std::move(cache));
           })
      .def(
          "attend",
          [](const Cache& cache, const std::string& isa, int threads, size_t layer, nb::handle qkv,
             nb::handle out) {
            float *from = floats(qkv), *to = floats(out);
            const nb::gil_scoped_release unlocked;
            attend_cached(kernels_for(isa), threads, cache, layer, from, to);
          },
          "isa"_a, "threads"_a, nb::kw_only(), "layer"_a, "qkv"_a, "out"_a);
  nb::class_<Step>(m, "Step")
      .def(
          "__init__",
          [](Step* self, const nb::kwargs& given) { new (self) Step(Keywords::read<Step>(given)); })
      .def(
          "run",
          [](const Step& step, const std::string& isa, int threads, const Cache& cache,
             nb::handle x, nb::handle rotary, nb::handle hidden, nb::handle logits) {
            float *from = floats(x), *angles = floats(rotary), *last = floats(hidden),
                  *to = floats(logits);
            const nb::gil_scoped_release unlocked;
            run_step(kernels_for(isa), threads, step, cache, from, angles, last, to);
          },
          "isa"_a, "threads"_a, nb::kw_only(), "cache"_a, "x"_a, "rotary"_a.none(),
          "hidden"_a.none(), "logits"_a);
}

}  // namespace gzattn
