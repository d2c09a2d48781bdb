// The kernel without Python, for builds that the test process cannot load: `driver ISA THREADS`.
// Reads one call from standard input, as test_builds.py writes it, and writes all tensors back.
#include <cstdio>
#include <cstdlib>

#include "host/host.h"

using namespace gzattn;

namespace gzattn {
extern const Kernels kernels_emulated;
}

template <class T>
T read() {
  T value;
  if (fread(&value, sizeof value, 1, stdin) != 1) exit(2);
  return value;
}

// Each buffer is an allocation of its exact size, so that a sanitizer sees any overrun.
std::vector<char> read_buffer() {
  std::vector<char> buffer(read<int64_t>());
  if (fread(buffer.data(), 1, buffer.size(), stdin) != buffer.size()) exit(2);
  return buffer;
}

const Kernels& choose(const std::string& isa) {
#ifdef EMULATE_BF16
  if (isa == "emulated") return kernels_emulated;
#endif
  return kernels_for(isa);
}

int main(int, char** argv) {
  const auto dtype = DType(read<int64_t>());
  const auto sizes = read<Sizes>();
  const auto scale = read<float>();
  std::vector<std::vector<char>> arrays, buffers;
  Lists lists;
  for (uintptr_t& list : lists) list = uintptr_t(arrays.emplace_back(read_buffer()).data());
  std::vector<Strided> tensors(read<int64_t>());
  for (Strided& tensor : tensors) {
    tensor = read<Strided>();  // with an offset in place of the address
    tensor[0] += int64_t(buffers.emplace_back(read_buffer()).data());
  }
  attend(choose(argv[1]), atoi(argv[2]), dtype, sizes, scale, lists, tensors);
  for (const auto& buffer : buffers) fwrite(buffer.data(), 1, buffer.size(), stdout);
}
