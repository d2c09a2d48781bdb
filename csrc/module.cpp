// The Python module. It needs no PyTorch headers, and so fits any version. Only gzattn calls it.
#include "layers/module.h"

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <numeric>
#include <stdexcept>

#include "keywords.h"
#include "links/finder.h"

using namespace gzattn;

namespace {

using Unlocked = nb::call_guard<nb::gil_scoped_release>;

double burn(const std::string& isa, int threads, int dtype, int64_t rounds) {
  const Kernels& kernels = kernels_for(isa);
  std::vector<double> done(threads);
  parallel(threads, [&](int thread) { done[thread] = kernels.burn(DType(dtype), rounds); });
  return std::accumulate(done.begin(), done.end(), 0.0);
}

template <class T, int Dims>
using Array = nb::ndarray<T, nb::ndim<Dims>, nb::c_contig, nb::device::cpu>;

template <class Item>
void check_room(const LinkFinder<Item>& finder, int64_t count) {
  if (finder.ended()) throw std::logic_error("the text has ended");
  if (finder.size() + count >= INT32_MAX) throw std::length_error("the text is too long for links");
}

template <class Item>
void skip(LinkFinder<Item>& finder, Array<const Item, 1> items) {
  check_room(finder, items.size());
  finder.skip(items.data(), items.size());
}

template <class Item>
void crop(LinkFinder<Item>& finder, int64_t length) {
  check_room(finder, 0);
  if (length < 0 || length > finder.size()) throw std::out_of_range("the text is not that long");
  finder.crop(int32_t(length));
}

// Fills `keys` and `matches`, as gzattn.masks.finder.Finder.extend gives them.
template <class Item>
void extend(LinkFinder<Item>& finder, Array<const Item, 1> items, Array<int32_t, 2> keys,
            Array<uint8_t, 2> matches, bool last) {
  const int64_t count = items.size(), width = 1 + finder.links();
  if (keys.shape(0) != items.size() || int64_t(keys.shape(1)) != width ||
      matches.size() != keys.size())
    throw std::invalid_argument("the tables of links do not fit the items");
  check_room(finder, count);
  const nb::gil_scoped_release unlocked;
  std::fill_n(keys.data(), count * width, -1), std::fill_n(matches.data(), count * width, 0);
  for (int64_t n = 0; n < count; ++n) keys.data()[n * width] = int32_t(finder.size() + n);
  finder.extend(items.data(), count, keys.data() + 1, matches.data() + 1, width, last);
}

template <class Item>
void add_finder(nb::module_& m, const char* name) {
  using Finder = LinkFinder<Item>;
  nb::class_<Finder>(m, name)
      .def(nb::init<const std::vector<int>&, int, int64_t, uint64_t>())
      .def("skip", skip<Item>, nb::arg().noconvert())
      .def("crop", crop<Item>)
      .def("extend", extend<Item>, nb::arg().noconvert(), nb::arg().noconvert(),
           nb::arg().noconvert(), nb::arg())
      .def("__deepcopy__", [](const Finder& finder, nb::handle) { return finder; });
}

}  // namespace

NB_MODULE(_kernel, m) {
  m.attr("BAND") = kBand;
  m.attr("STRIP") = kStrip;
  m.attr("FEW_QUERIES") = kFewQueries;
  m.def("instruction_sets", instruction_sets);
  m.def("shares_threads", shares_threads);
  def_call(m, "attend", attend);
  def_call(m, "attend_pages", attend_batch);
  m.def("page_bytes", page_bytes);
  m.def("burn", burn, nb::arg("isa"), nb::arg("threads"), nb::kw_only(), nb::arg("dtype"),
        nb::arg("rounds"), Unlocked());
  add_finder<uint8_t>(m, "ByteLinkFinder");
  add_finder<int64_t>(m, "TokenLinkFinder");
  add_layers(m);
}
