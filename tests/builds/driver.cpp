// The C++ without Python, for builds that the test process cannot load: `driver FUNCTION ISA`.
// Reads one call from standard input, as remote.py writes it, and writes all buffers back.
#include <array>
#include <cstdio>
#include <cstdlib>
#include <map>
#include <tuple>

#include "arguments.h"
#include "links/finder.h"

using namespace gzattn;

namespace gzattn {
extern const Bf16Kernels kernels_emulated;
}

constexpr int kThreads = 3;

// By their addresses in the caller. Each is an allocation of its exact size, so that a sanitizer
// sees any overrun.
std::map<uintptr_t, std::vector<char>> buffers;

void read_bytes(void* to, size_t size) {
  if (fread(to, 1, size, stdin) != size) exit(2);
}

template <class T>
void fill(T& value) {
  read_bytes(&value, sizeof value);
}
template <class T>
T* local(int64_t address) {
  if (!address) return nullptr;
  auto& [origin, buffer] = *std::prev(buffers.upper_bound(address));
  return reinterpret_cast<T*>(buffer.data() + (address - origin));
}
template <class T>
void fill(std::vector<T>& values) {
  int64_t size;
  fill(size), values.resize(size);
  for (T& value : values) fill(value);
}

template <class T = int64_t>
T next() {
  T value;
  fill(value);
  return value;
}
template <class T = float>
T* pointer() {
  return local<T>(next());
}

// Each name comes with a list of doubles, which hold any address or size exactly: a number, a
// tensor's address and strides, or several addresses.
struct Named {
  std::map<std::string, std::vector<double>> values;

  template <class Number>
  void operator()(const char* name, Number& to) {
    to = Number(values.at(name).at(0));
  }
  void operator()(const char* name, DType& to) { to = DType(int(values.at(name).at(0))); }
  template <class T>
  void operator()(const char* name, T*& to) {
    if (values.count(name)) to = local<T>(values[name].at(0));
  }
  template <class T>
  void operator()(const char* name, std::vector<T*>& to) {
    for (const double address : values.at(name)) to.push_back(local<T>(address));
  }
  void operator()(const char* name, Tensor& to) {
    if (!values.count(name)) return;
    const std::vector<int64_t> x(values[name].begin(), values[name].end());
    to = {local<char>(x.at(0)), x.at(1), x.at(2), x.at(3)};
  }
};

template <class Arguments>
Arguments named() {
  Named read;
  for (int64_t left = next(); left > 0; --left) {
    const auto name = next<std::vector<char>>();
    fill(read.values[{name.begin(), name.end()}]);
  }
  Arguments arguments{};
  fields(read, arguments);
  return arguments;
}

const Kernels& choose(const std::string& isa) {
#ifdef EMULATE_BF16
  static const Kernels emulated = joined(kernels_avx512, kernels_emulated);
  if (isa == "emulated") return emulated;
#endif
  return kernels_for(isa);
}

template <class Item>
void find_links() {
  const auto rungs = next<std::vector<int64_t>>();
  const auto [links, reach, key, count, piece] = next<std::array<int64_t, 5>>();
  const auto [items, keys, matches] =
      std::tuple{pointer<Item>(), pointer<int32_t>(), pointer<uint8_t>()};
  LinkFinder<Item> finder({rungs.begin(), rungs.end()}, int(links), reach, key);
  for (int64_t n = 0; n < count; n += piece)
    finder.extend(items + n, std::min(piece, count - n), keys + n * links, matches + n * links,
                  links, n + piece >= count);
}

// The elements of a braced list are evaluated in order, which a function's arguments are not.
void call(const std::string& function, const std::string& isa) {
  const Kernels& kernels = choose(isa);
  if (function == "attend") {
    attend(kernels, kThreads, named<Attention>());
  } else if (function == "attend_pages") {
    attend_batch(kernels, kThreads, named<PagedBatch>());
  } else if (function == "linear") {
    run_linear(kernels, kThreads, named<Linear>());
  } else if (function == "weight_grads") {
    run_weight_grads(kernels, kThreads, named<WeightGrads>());
  } else if (function == "step") {
    const Step step = named<Step>();
    Cache cache;
    for (int64_t left = next(); left > 0; --left) cache.groups.push_back(named<CachedHeads>());
    const auto [x, rotary, hidden, logits] = std::tuple{pointer(), pointer(), pointer(), pointer()};
    run_step(kernels, kThreads, step, cache, x, rotary, hidden, logits);
  } else if (function == "byte_links") {
    find_links<uint8_t>();
  } else if (function == "token_links") {
    find_links<int64_t>();
  } else {
    exit(3);
  }
}

int main(int, char** argv) {
  for (int64_t left = next(); left > 0; --left) {
    std::vector<char>& buffer = buffers[next()];
    buffer.resize(next());
    read_bytes(buffer.data(), buffer.size());
  }
  call(argv[1], argv[2]);
  for (const auto& [origin, buffer] : buffers) fwrite(buffer.data(), 1, buffer.size(), stdout);
}
