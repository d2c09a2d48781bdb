// Running the layers on several threads. No result depends on their number.
#pragma once

#include <tuple>

#include "../host/host.h"

namespace gzattn {

void run_linear(const Kernels& kernels, int threads, const Linear& p);
void run_weight_grads(const Kernels& kernels, int threads, const WeightGrads& p);

// Some adjacent heads of a cache, as gzattn/lm/model/cache.py lays them out.
// The first head; the positions that each has room for; the sizes and lists for attention from the
// newest position; and by layer, float [2][heads][capacity][head_dim].
using CachedHeads = std::tuple<int64_t, int64_t, Sizes, Lists, std::vector<uintptr_t>>;
struct Cache {
  std::vector<CachedHeads> groups;
};

// Stores the key and the value of one position, qkv [3][heads][head_dim], and attends from it.
void attend_cached(const Kernels& kernels, int threads, const Cache& cache, size_t layer,
                   const float* qkv, float* out);

// One position through a whole model.
struct Step {
  int64_t dim, ffn, vocabulary;
  float eps;
  // For each layer a weight and a bias of: norm, qkv, out, norm, up, down. Then those of the last
  // norm, and the embedding.
  std::vector<uintptr_t> weights;
};

// `x` is the embedded position, `turns` [heads][head_dim] its rotary cosines and sines, or null.
void run_step(const Kernels& kernels, int threads, const Step& step, const Cache& cache,
              const float* x, const float* turns, float* logits);

}  // namespace gzattn
