// Running the layers on several threads. No result depends on their number.
#pragma once

#include "../host/host.h"

namespace gzattn {

void run_linear(const Kernels& kernels, int threads, const Linear& p);
void run_weight_grads(const Kernels& kernels, int threads, const WeightGrads& p);

// Some adjacent heads of a cache, as gzattn/lm/model/cache.py lays them out.
struct CachedHeads {
  int64_t first, capacity;        // the first head, and the positions that each has room for
  Sizes sizes;                    // for attention from the newest position
  Lists lists;                    // likewise
  std::vector<uintptr_t> stores;  // by layer: float [2][heads][capacity][head_dim]
};

// One position through a whole model.
struct Step {
  int64_t dim, heads, ffn, vocabulary;
  float eps;
  // For each layer a weight and a bias of: norm, qkv, out, norm, up, down. Then those of the last
  // norm, and the embedding.
  std::vector<uintptr_t> weights;
  std::vector<CachedHeads> cache;
};

// `x` is the embedded position, `turns` [heads][head_dim] its rotary cosines and sines, or null.
void run_step(const Kernels& kernels, int threads, const Step& step, const float* x,
              const float* turns, float* logits);

}  // namespace gzattn
