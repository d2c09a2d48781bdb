// Reading the fields of arguments.h from a dict. Of a tensor only `data_ptr()` and
// `stride()` are asked, so no PyTorch headers are needed. The caller vouches for its size.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/stl/string.h>

#include <string_view>
#include <utility>

#include "arguments.h"

namespace gzattn {

namespace nb = nanobind;

// Of a tensor, or null for None.
inline void* address_of(nb::handle tensor) {
  static const nb::handle method = PyUnicode_InternFromString("data_ptr");
  if (tensor.is_none()) return nullptr;
  return reinterpret_cast<void*>(nb::cast<uintptr_t>(tensor.attr(method)()));
}

class Keywords {
 public:
  // A name that is missing or unknown is a TypeError.
  template <class Arguments>
  static Arguments read(const nb::dict& given) {
    Keywords keywords(given);
    Arguments arguments{};
    fields(keywords, arguments);
    if (!keywords.unread_.empty()) fail("unknown", keywords.unread_.back().first);
    return arguments;
  }

  template <class Number>
  void operator()(std::string_view name, Number& to) {
    to = nb::cast<Number>(take(name, true));
  }
  void operator()(std::string_view name, DType& to) { to = DType(nb::cast<int>(take(name, true))); }
  template <class T>
  void operator()(std::string_view name, T*& to) {
    to = static_cast<T*>(address_of(take(name, false)));
  }
  template <class T>
  void operator()(std::string_view name, std::vector<T*>& to) {
    for (nb::handle tensor : take(name, true)) to.push_back(static_cast<T*>(address_of(tensor)));
  }
  void operator()(std::string_view name, Tensor& to) {
    static const nb::handle method = PyUnicode_InternFromString("stride");
    const nb::handle tensor = take(name, false);
    if (tensor.is_none()) return;
    const auto strides = nb::cast<nb::tuple>(tensor.attr(method)());
    const auto stride = [&](int axis) { return nb::cast<int64_t>(strides[axis]); };
    to = {address_of(tensor), stride(0), stride(1), stride(2)};
  }

 private:
  explicit Keywords(const nb::dict& given) {
    unread_.reserve(given.size());
    for (const auto [name, value] : given) unread_.emplace_back(nb::cast<const char*>(name), value);
  }

  nb::handle take(std::string_view name, bool required) {
    for (auto& entry : unread_)
      if (entry.first == name) {
        const nb::handle value = std::exchange(entry, unread_.back()).second;
        unread_.pop_back();
        return value;
      }
    if (required) fail("missing", name);
    return Py_None;
  }

  [[noreturn]] static void fail(const std::string& fault, std::string_view name) {
    throw nb::type_error((fault + " argument " + std::string(name)).c_str());
  }

  std::vector<std::pair<std::string_view, nb::handle>> unread_;
};

// Defines name(isa, threads, fields), which runs without the GIL. `fields` is a dict, since thirty
// keywords would be copied twice on their way here.
template <class Arguments>
void def_call(nb::module_& m, const char* name,
              void (*run)(const Kernels&, int, const Arguments&)) {
  const auto call = [run](const std::string& isa, int threads, const nb::dict& given) {
    const auto arguments = Keywords::read<Arguments>(given);
    const nb::gil_scoped_release unlocked;
    run(kernels_for(isa), threads, arguments);
  };
  m.def(name, call, nb::arg("isa"), nb::arg("threads"), nb::arg("fields"));
}

}  // namespace gzattn
