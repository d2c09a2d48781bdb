// The core of attention over pages. It owns no memory, and knows nothing of its callers' tensors.
#pragma once

#include "../host/host.h"
#include "problem.h"

namespace gzattn {

// A multiple of 64. Pages have `codes` if the rule's open_share is not 0.
int64_t page_bytes(int64_t dim, int64_t value_dim, int64_t block_size, int64_t span, bool codes);

// Makes the pages that are missing, and attends. The bits do not depend on the threads. The
// sequences are all for a forward pass, or all for a backward pass.
void attend_pages(const Kernels& kernels, int threads, const Rule& rule,
                  const std::vector<Sequence>& sequences);

// Equally long sequences as tensors [batch, heads, rows, width], with the members of a Sequence.
struct PagedBatch : Rule {
  int64_t batch, heads, kv_heads, queries, length, made;
  DType dtype, key_dtype;  // of q and out, and of k and v. In a backward pass `out` is float.
  Tensor q, k, v, out, lse, counts, pages;
  Tensor grad_out, grad_lse, grad_q, grad_k, grad_v, grad_moments;
  int64_t shares;
  const int32_t* cells;  // [batch, length]
  bool masked;
  Problem mask;  // without the sizes above
};

// Throws std::invalid_argument if the lists of the mask do not fit the sizes.
void attend_batch(const Kernels& kernels, int threads, const PagedBatch& p);

}  // namespace gzattn
