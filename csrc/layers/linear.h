// Linear layers on the tiles of attention. The bias, the GELU and the residual are applied while a
// tile is still in the cache, where PyTorch makes a pass over memory for each.
#pragma once

#include <initializer_list>

#include "../kernel/gemm.h"

namespace gzattn {
namespace {

constexpr int kSquare = kTile * kTile;

// Up to a square of a matrix [rows][width], from [row][column] on.
template <class T>
Rows<T> square(T* data, int64_t rows, int64_t width, int64_t row, int64_t column) {
  return {data + row * width + column, width, 0, int(smaller<int64_t>(rows - row, kTile)),
          int(smaller<int64_t>(width - column, kTile))};
}
inline Rows<float> square(const float* data, int64_t rows, int64_t width, int64_t row,
                          int64_t column) {
  return square<float>(const_cast<float*>(data), rows, width, row, column);
}

// x * Phi(x), and its derivative. The tail of Phi is formula 7.1.26 of Abramowitz and Stegun, good
// to 1e-7, whose exponential is also the density that the derivative needs.
template <int N>
GZ_INLINE void gelu(Vec (&x)[N], Vec (&slopes)[N]) {
  constexpr float kTerms[] = {1.061405429f, -1.453152027f, 1.421413741f, -0.284496736f,
                              0.254829592f};
  Vec bells[N];
  GZ_UNROLL
  for (int i = 0; i < N; ++i) bells[i] = x[i] * x[i] * -0.72134752f;  // log2(e) / 2
  exp2(bells);
  GZ_UNROLL
  for (int i = 0; i < N; ++i) {
    const Vec size = (Vec)((Bits)x[i] & 0x7fffffff);
    const Vec t = 1.0f / fma(size, splat(0.3275911f * 0.70710678f), splat(1));
    Vec sum = splat(kTerms[0] / 2);
    GZ_UNROLL
    for (int term = 1; term < 5; ++term) sum = fma(sum, t, splat(kTerms[term] / 2));
    const Vec tail = sum * t * bells[i], share = x[i] < 0 ? tail : 1.0f - tail;
    slopes[i] = fma(x[i] * 0.39894228f, bells[i], share);
    x[i] *= share;
  }
}

// All that follows the product, for N vectors of one row of the result. `Whole` promises that they
// end inside it.
template <bool Whole, int N>
GZ_INLINE void finish(const Linear& p, int64_t row, int64_t column, Vec (&x)[N]) {
  const int width = int(p.columns - column);
  auto get = [&](const float* from, int64_t row, int i) __attribute__((always_inline)) {
    float* data = const_cast<float*>(from) + row * p.columns + column;
    return Whole ? load(data + i * kLanes) : Rows<float>{data, 0, 0, 1, width}.get(0, i * kLanes);
  };
  auto put = [&](float* to, Vec(&values)[N]) __attribute__((always_inline)) {
    const Rows<float> own{to + row * p.columns + column, 0, 0, 1, width};
    GZ_UNROLL
    for (int i = 0; i < N; ++i)
      Whole ? store(own.data + i * kLanes, values[i]) : own.put(0, i * kLanes, values[i]);
  };
  if (p.bias) GZ_UNROLL
  for (int i = 0; i < N; ++i) x[i] += get(p.bias, 0, i);
  if (p.gelu) {
    Vec slopes[N];
    gelu(x, slopes);
    if (p.slopes) put(p.slopes, slopes);
  }
  if (p.factors) GZ_UNROLL
  for (int i = 0; i < N; ++i) x[i] *= get(p.factors, row, i);
  if (p.residual) GZ_UNROLL
  for (int i = 0; i < N; ++i) x[i] += get(p.residual, row, i);
  put(p.out, x);
}

template <bool Whole, int N>
void finish_tile(const Linear p, Matrix tile, int64_t row, int64_t column, const Rows<float> out) {
  for (int r = 0; r < out.last; ++r)
    for (int c = 0; c < out.width; c += N * kLanes) {
      Vec x[N];
      GZ_UNROLL
      for (int i = 0; i < N; ++i) x[i] = load(tile.data + r * kTile + c + i * kLanes);
      finish<Whole>(p, row + r, column + c, x);
    }
}

void pack_weight(const Linear& p, int64_t strip, float* packed) {
  packed += strip * words<kTile>(int(p.depth)) * kSquare;
  for (int64_t depth = 0; depth < p.depth; depth += kTile, packed += kSquare)
    if (p.transposed)
      load_transposed<1>(square(p.weight, p.columns, p.depth, strip * kTile, depth), {packed});
    else
      along<1>(square(p.weight, p.depth, p.columns, depth, strip * kTile), {packed});
}

void linear_panel(const Linear& p, int64_t row, const float* packed, float* scratch) {
  const Matrix tile{scratch}, in{scratch + kSquare};
  for (int64_t depth = 0; depth < p.depth; depth += kTile)
    along<1>(square(p.in, p.rows, p.depth, row, depth), in.at(0, depth));
  Prefetcher ahead;
  int64_t coming = 0;  // how much of the next panel has been requested
  for (int64_t column = 0; column < p.columns; column += kTile) {
    const Rows<float> out = square(p.out, p.rows, p.columns, row, column);
    for (int64_t depth = 0; depth < p.depth; depth += kTile, packed += kSquare) {
      ahead.reset();
      if (depth + kTile >= p.depth) {
        for (const float* x : {(const float*)p.out, (const float*)p.slopes, p.factors, p.residual})
          if (x) ahead.add(square(x, p.rows, p.columns, row, column));
      } else if (row + kTile < p.rows && coming < p.depth) {
        ahead.add(square(p.in, p.rows, p.depth, row + kTile, coming)), coming += kTile;
      }
      const int count = int(smaller<int64_t>(p.depth - depth, kTile));
      gemm<1, false>({in.at(0, depth), Matrix{const_cast<float*>(packed)}, tile.data, kTile,
                      out.last, out.width, count, depth ? add() : kStore},
                     ahead);
    }
    (out.width == kTile ? finish_tile<true, 4> : finish_tile<false, 1>)(p, tile, row, column, out);
  }
}

void weight_grads(const WeightGrads& p, int64_t slab, int64_t column, int64_t depth,
                  float* scratch) {
  const int64_t stride = round_up(int(p.depth), kBand), panels = (p.rows + kTile - 1) / kTile;
  const int64_t first = panels * slab / p.slabs * kTile;
  const int64_t stop = smaller(panels * (slab + 1) / p.slabs * kTile, p.rows);
  const int across = smaller(words<kTile>(int(p.columns - column)), kGradTiles);
  const int down = smaller(words<kTile>(int(p.depth - depth)), kGradTiles);
  const Matrix grad{scratch}, in{scratch + kGradTiles * kSquare};
  auto grad_at = [&](int64_t row, int n) {
    return square(p.grad, p.rows, p.columns, row, column + n * kTile);
  };
  auto in_at = [&](int64_t row, int n) {
    return square(p.in, p.rows, p.depth, row, depth + n * kTile);
  };
  Prefetcher ahead;
  for (int64_t row = first; row < stop; row += kTile) {
    ahead.reset();
    for (int n = 0; row + kTile < stop && n < across + down; ++n)
      ahead.add(n < down ? in_at(row + kTile, n) : grad_at(row + kTile, n - down));
    for (int k = 0; k < down; ++k) along<1>(in_at(row, k), in.at(0, k * kTile));
    for (int n = 0; n < across; ++n) {
      const Rows<float> rows = grad_at(row, n);
      along<1>(rows, grad);
      const int64_t own = column + n * kTile;
      if (depth == 0) {
        Vec sums[kTile / kLanes] = {};
        for (int r = 0; r < rows.last; ++r) GZ_UNROLL
        for (int v = 0; v < kTile / kLanes; ++v) sums[v] += load(grad.at(r, v * kLanes).data);
        float* bias = p.bias + slab * round_up(int(p.columns), kBand) + own;
        for (int c = 0; c < rows.width; c += kLanes)
          store(bias + c, row > first ? load(bias + c) + sums[c / kLanes] : sums[c / kLanes]);
      }
      float* to = p.weight + (slab * p.columns + own) * stride + depth;
      for (int k = 0; k < down; ++k)
        gemm<1, true>({grad, in.at(0, k * kTile), to + k * kTile, stride, rows.width,
                       in_at(row, k).width, rows.last, row > first ? add() : kStore},
                      ahead);
    }
  }
}

// `first` is a multiple of kBand. The time goes to reading the weight, so nothing is packed.
void single_row(const Linear& p, int64_t first, int64_t stop) {
  const Rows<float> in{const_cast<float*>(p.in), 0, 0, 1, int(p.depth)};
  for (int64_t column = first; column < stop; column += kLanes) {
    const Rows<float> weight{const_cast<float*>(p.weight) + column * p.depth, p.depth, 0,
                             int(smaller<int64_t>(stop - column, kLanes)), in.width};
    Vec dots[kLanes] = {};
    int k = 0;
    for (; weight.holds(0, kLanes, k, kLanes); k += kLanes) {
      const Vec x = load(in.data + k);
      __builtin_prefetch(weight.at(kLanes, k * kLanes));
      __builtin_prefetch(weight.at(kLanes, k * kLanes + 16));
      __builtin_prefetch(weight.at(kLanes, k * kLanes + 32));
      __builtin_prefetch(weight.at(kLanes, k * kLanes + 48));
      GZ_UNROLL
      for (int i = 0; i < kLanes; ++i) dots[i] = fma(load(weight.at(i, k)), x, dots[i]);
    }
    for (; k < in.width; k += kLanes) GZ_UNROLL
    for (int i = 0; i < kLanes; ++i) dots[i] = fma(weight.get(i, k), in.get(0, k), dots[i]);
    Vec sums[] = {sum_each(dots)};
    finish<false>(p, 0, column, sums);
  }
}

constexpr LayerKernels kLayerKernels = {pack_weight, linear_panel, weight_grads, single_row};

}  // namespace
}  // namespace gzattn
