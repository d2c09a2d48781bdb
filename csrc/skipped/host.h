#pragma once

#include "../host/host.h"

namespace gzattn {

// batch, heads, queries, dim, kv_heads, length, value_dim, block_size, blocks, groups, listed,
// link_heads, link_rows, link_width, open, summaries, and how many blocks have their means already.
using SkippedSizes = std::array<int64_t, 17>;

// `tensors` are q, k, v, mean_k, mean_v, lse and chosen, and then out for the forward pass, or
// delta, grad_out, grad_q, grad_k and grad_v for the backward pass. Throws as `attend` does.
void attend_skipped(const std::string& isa, int threads, int dtype, const SkippedSizes& sizes,
                    float scale, const std::vector<uintptr_t>& lists,
                    const std::vector<Strided>& tensors);

}  // namespace gzattn
