#include "run.h"

#include <algorithm>
#include <cmath>

#include "../host/schedule.h"

namespace gzattn {
namespace {

constexpr int64_t kSquare = kTile * kTile;
constexpr int64_t kWeightsPerThread = 1 << 13;  // for a single row, fewer are not worth a thread

int64_t tiles(int64_t count, int64_t size = kTile) { return (count + size - 1) / size; }

void normalise(const std::vector<float>& x, const float* gain, const float* bias, float eps,
               float* out) {
  double sum = 0, squares = 0;
  for (const double value : x) sum += value, squares += value * value;
  const double mean = sum / x.size();
  const float factor = float(1 / std::sqrt(std::max(squares / x.size() - mean * mean, 0.0) + eps));
  for (size_t n = 0; n < x.size(); ++n) out[n] = (x[n] - float(mean)) * factor * gain[n] + bias[n];
}

void rotate(float* x, const float* rotary, int64_t count) {
  for (int64_t n = 0; n < count; n += 2) {
    const float a = x[n], b = x[n + 1];
    x[n] = a * rotary[n] - b * rotary[n + 1], x[n + 1] = a * rotary[n + 1] + b * rotary[n];
  }
}

}  // namespace

void attend_cached(const Kernels& kernels, int threads, const Cache& cache, size_t layer,
                   const float* qkv, float* out) {
  int64_t all_heads = 0;
  for (const CachedHeads& group : cache.groups) all_heads += group.mask.heads;
  for (const auto& [mask, first, capacity, dim, keys, values] : cache.groups) {
    const int64_t heads = mask.heads, head = capacity * dim;
    float* const q = const_cast<float*>(qkv) + first * dim;
    float *const k = keys.at(layer), *const v = values.at(layer);
    for (int64_t n = 0, last = (mask.lengths[0] - 1) * dim; n < heads; ++n) {
      std::copy_n(q + (all_heads + n) * dim, dim, k + n * head + last);
      std::copy_n(q + (2 * all_heads + n) * dim, dim, v + n * head + last);
    }
    Attention p{mask, true, nullptr, nullptr, 0};
    p.length = mask.lengths[0];  // which the caller may have moved on since it made the Cache
    p.dtype = DType::f32, p.kv_heads = heads, p.queries = 1, p.dim = dim;
    p.scale = float(1 / std::sqrt(double(dim)));
    p.q = {q, 0, dim, dim}, p.out = {out + first * dim, 0, dim, dim};
    p.k = {k, 0, head, dim}, p.v = {v, 0, head, dim};
    attend(kernels, threads, p);
  }
}

void run_linear(const Kernels& kernels, int threads, const Linear& p) {
  if (p.rows == 1 && p.transposed) {
    const int64_t parts = std::clamp<int64_t>(p.columns * p.depth / kWeightsPerThread, 1, threads);
    const int64_t share = tiles(tiles(p.columns, parts), kBand) * kBand;
    return parallel_for(parts, threads, [&](int64_t n, int) {
      kernels.layers.single_row(p, n * share, std::min((n + 1) * share, p.columns));
    });
  }
  const int64_t weights = tiles(p.columns) * tiles(p.depth) * kSquare;
  const int64_t floats = (tiles(p.depth) + 1) * kSquare;
  float* const packed = reusable_memory(weights + threads * floats);
  parallel_for(tiles(p.columns), threads,
               [&](int64_t strip, int) { kernels.layers.pack(p, strip, packed); });
  // A thread takes runs of panels, since each one prefetches the next.
  const int64_t run = std::clamp<int64_t>(tiles(p.rows) / (8 * threads), 1, 8) * kTile;
  parallel_for(tiles(p.rows, run), threads, [&](int64_t n, int thread) {
    for (int64_t row = n * run; row < std::min((n + 1) * run, p.rows); row += kTile)
      kernels.layers.panel(p, row, packed, packed + weights + thread * floats);
  });
}

void run_weight_grads(const Kernels& kernels, int threads, const WeightGrads& p) {
  constexpr int64_t kSide = kGradTiles * kTile, kFloats = 2 * kGradTiles * kSquare;
  const int64_t across = tiles(p.columns, kSide), down = tiles(p.depth, kSide);
  float* const scratch = reusable_memory(threads * kFloats);
  parallel_for(p.slabs * across * down, threads, [&](int64_t n, int thread) {
    kernels.layers.weight_grads(p, n / down / across, n / down % across * kSide, n % down * kSide,
                                scratch + thread * kFloats);
  });
}

void run_step(const Kernels& kernels, int threads, const Step& step, const Cache& cache,
              const float* embedded, const float* rotary, float* hidden, float* logits) {
  const int64_t dim = step.dim;
  std::vector<float> x(embedded, embedded + dim), narrow(dim), wide(std::max(3 * dim, step.ffn));
  size_t taken = 0;
  auto next = [&] { return step.weights.at(taken++); };
  auto norm = [&] {
    const float *gain = next(), *bias = next();
    normalise(x, gain, bias, step.eps, narrow.data());
  };
  auto linear = [&](std::vector<float>& in, int64_t depth, float* out, int64_t columns, bool gelu) {
    const float *weight = next(), *bias = out == logits ? nullptr : next();
    const float* residual = out == x.data() ? out : nullptr;
    run_linear(kernels, threads,
               {1, depth, columns, true, gelu, in.data(), weight, bias, out, {}, {}, residual});
  };
  for (size_t layer = 0; layer < step.weights.size() / 12; ++layer) {
    norm(), linear(narrow, dim, wide.data(), 3 * dim, false);
    if (rotary) rotate(wide.data(), rotary, dim), rotate(wide.data() + dim, rotary, dim);
    attend_cached(kernels, threads, cache, layer, wide.data(), narrow.data());
    linear(narrow, dim, x.data(), dim, false);
    norm(), linear(narrow, dim, wide.data(), step.ffn, true);
    linear(wide, step.ffn, x.data(), dim, false);
  }
  norm(), linear(narrow, dim, logits, step.vocabulary, false);
  if (hidden) std::copy(narrow.begin(), narrow.end(), hidden);
}

}  // namespace gzattn
