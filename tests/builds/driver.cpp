// The C++ without Python, for builds that the test process cannot load: `driver FUNCTION ISA`.
// Reads one call from standard input, as remote.py writes it, and writes all buffers back.
#include <cstdio>
#include <cstdlib>
#include <map>

#include "layers/run.h"
#include "links/finder.h"
#include "skipped/host.h"

using namespace gzattn;

namespace gzattn {
extern const Kernels kernels_emulated;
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
// All other integers are signed, so this type marks an address.
void fill(uintptr_t& address) {
  read_bytes(&address, sizeof address);
  if (!address) return;
  auto& [origin, buffer] = *std::prev(buffers.upper_bound(address));
  address += uintptr_t(buffer.data()) - origin;
}
void fill(Strided& tensor) {
  uintptr_t address;
  fill(address), read_bytes(&tensor[1], 3 * sizeof(int64_t));
  tensor[0] = int64_t(address);
}
void fill(Lists& lists) {
  for (uintptr_t& address : lists) fill(address);
}
void fill(CachedHeads& heads);
template <class T>
void fill(std::vector<T>& values) {
  int64_t size;
  fill(size), values.resize(size);
  for (T& value : values) fill(value);
}
void fill(CachedHeads& heads) {
  std::apply([](auto&... parts) { (fill(parts), ...); }, heads);
}

template <class T = int64_t>
T next() {
  T value;
  fill(value);
  return value;
}
template <class T = float>
T* pointer() {
  return reinterpret_cast<T*>(next<uintptr_t>());
}

const Kernels& choose(const std::string& isa) {
#ifdef EMULATE_BF16
  if (isa == "emulated") return kernels_emulated;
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
                  links);
}

// The elements of a braced list are evaluated in order, which a function's arguments are not.
void call(const std::string& function, const std::string& isa) {
  const Kernels& kernels = choose(isa);
  if (function == "attend") {
    const auto [dtype, sizes, scale, lists, tensors] = std::tuple{
        next(), next<Sizes>(), next<float>(), next<Lists>(), next<std::vector<Strided>>()};
    attend(kernels, kThreads, DType(dtype), sizes, scale, lists, tensors);
  } else if (function == "attend_skipped") {
    const auto [dtype, sizes, scale, lists, tensors] =
        std::tuple{next(), next<SkippedSizes>(), next<float>(), next<std::vector<uintptr_t>>(),
                   next<std::vector<Strided>>()};
    attend_skipped(isa, kThreads, int(dtype), sizes, scale, lists, tensors);
  } else if (function == "linear") {
    run_linear(kernels, kThreads,
               {next(), next(), next(), bool(next()), bool(next()), pointer(), pointer(), pointer(),
                pointer(), pointer(), pointer(), pointer()});
  } else if (function == "weight_grads") {
    run_weight_grads(kernels, kThreads,
                     {next(), next(), next(), next(), pointer(), pointer(), pointer(), pointer()});
  } else if (function == "step") {
    const Step step{next(), next(), next(), next<float>(), next<std::vector<uintptr_t>>()};
    const Cache cache{next<std::vector<CachedHeads>>()};
    const auto [x, turns, logits] = std::tuple{pointer(), pointer(), pointer()};
    run_step(kernels, kThreads, step, cache, x, turns, logits);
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
