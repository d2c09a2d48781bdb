// The code around the kernels, built once for the baseline instruction set.
#pragma once

#include <array>
#include <functional>
#include <string>
#include <vector>

#include "../problem.h"

namespace gzattn {

// The builds that this processor can run, fastest first.
std::vector<std::string> instruction_sets();
// Throws std::invalid_argument for any other name.
const Kernels& kernels_for(const std::string& name);

// Calls work(thread) on up to `threads` threads at once, this one included. Work must not throw.
void parallel(int threads, const std::function<void(int)>& work);
// Whether `parallel` borrows PyTorch's threads, rather than starting its own on each call.
bool shares_threads();

// batch, heads, queries, dim, kv_heads, length, block_size, blocks, groups, listed, link_heads,
// link_rows, link_width, and whether the forward pass goes query by query (kernel/decode.h).
using Sizes = std::array<int64_t, 14>;
using Lists = std::array<uintptr_t, 7>;  // the addresses of the layout's arrays
using Strided = std::array<int64_t, 4>;  // an address and three strides

// `tensors` are in Problem's order: its first five for the forward pass, and for the backward pass
// all, or all but the last. Throws std::invalid_argument if the lists do not fit the sizes.
void attend(const Kernels& kernels, int threads, DType dtype, const Sizes& sizes, float scale,
            const Lists& lists, const std::vector<Strided>& tensors);

}  // namespace gzattn
