// Running the layers on several threads. No result depends on their number.
#pragma once

#include "../host/host.h"

namespace gzattn {

void run_linear(const Kernels& kernels, int threads, const Linear& p);
void run_weight_grads(const Kernels& kernels, int threads, const WeightGrads& p);

// Some adjacent heads of a cache of one sequence.
struct CachedHeads {
  Problem mask;  // only the sizes and lists of the mask, for attention from the newest position
  int64_t first, capacity, dim;      // the first head, and the positions that each has room for
  std::vector<float*> keys, values;  // by layer, [heads][capacity][dim]
};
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
  std::vector<const float*> weights;
};

// `x` is the embedded position, `rotary` [heads][head_dim] its cosines and sines, or null.
// `hidden`, unless it is null, takes the output of the last norm.
void run_step(const Kernels& kernels, int threads, const Step& step, const Cache& cache,
              const float* x, const float* rotary, float* hidden, float* logits);

}  // namespace gzattn
