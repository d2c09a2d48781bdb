// The matrix product of tiles, where nearly all the time goes.
#pragma once

#include "operands.h"

namespace gzattn {
namespace {

// Cache lines that will be needed soon. A sparse mask jumps around in memory, which defeats the
// hardware's prefetcher, so gemm requests these between its multiply-adds: all at once, they would
// stall it.
class Prefetcher {
 public:
  static constexpr int kLine = 64, kPair = 2 * kLine, kMostTaken = kTile / 4;

  Prefetcher() { reset(); }
  void reset() {
    next_ = end_ = lines_;
    pad();
  }
  template <class T>
  void add(const Rows<T> rows) {
    const int per_row = words<kPair>(rows.width * int(sizeof(T)));
    const int count = smaller(rows.last - rows.first, int(lines_ + kCapacity - end_) / per_row);
    const char** const to = end_;
    for (int pair = 0; pair < per_row; ++pair) {
      const char* from = (const char*)rows.data + pair * kPair;
      GZ_UNROLL_BY(4)
      for (int row = 0; row < count; ++row)
        to[row * per_row + pair] = from + row * rows.stride * int64_t(sizeof(T));
    }
    end_ += count * per_row;
    pad();
  }
  // The addresses of `count` pairs of lines, even when none are left, so that gemm's loop has no
  // branch.
  GZ_INLINE const char* const* take(int count) {
    const char** taken = next_;
    next_ = smaller(next_ + count, end_);
    return taken;
  }

 private:
  void pad() {
    for (int n = 0; n < kMostTaken; ++n) end_[n] = (const char*)this;  // which is in the cache
  }
  static constexpr int kCapacity = 2048;
  const char **next_, **end_;
  const char* lines_[kCapacity + kMostTaken];
};

// Of gemm, between two requests. A faster pace than memory's stalls the multiply-adds.
constexpr int kStepsPerLine = kLanes == 16 ? 2 : 4, kStepsPerPair = 2 * kStepsPerLine;

// What becomes of the product p in c.
struct Update {
  enum { kStore, kAdd, kRescale } kind;
  float factor;          // kAdd: c += factor * p
  const float* columns;  // kRescale: c = c * columns[column] + p
};
constexpr Update kStore = {Update::kStore, 0, nullptr};
constexpr Update add(float factor = 1) { return {Update::kAdd, factor, nullptr}; }
constexpr Update rescale(const float* columns) { return {Update::kRescale, 0, columns}; }

template <int PerWord>
GZ_INLINE Vec dot(Vec a, Vec b, Vec sum) {
#ifdef GZ_BF16_DOT
  if constexpr (PerWord == 2) return dot_words(a, b, sum);
#endif
  return accumulate(a, b, sum);
}

// c[rows][columns] from a[rows][depth] (or its transpose) and b[depth][columns].
struct Product {
  Matrix a, b;  // each within one square
  float* c;
  int64_t c_stride;
  int rows, columns, depth;  // columns are rounded up to whole vectors
  Update update;
};

// Height x Vecs sums stay in registers. Each starts from zero and runs over the depth in order, so
// its bits do not depend on how the product is cut up.
template <int PerWord, bool Transposed, int Height, int Vecs>
GZ_INLINE void register_tile(const Product& p, int row, int column, Prefetcher& ahead) {
  constexpr int a_row = Transposed ? 1 : kTile, a_step = Transposed ? kTile : 1;
  const float *a = p.a.data + row * a_row, *b = p.b.data + column;
  Vec sums[Height][Vecs] = {};
  auto step = [&]() __attribute__((always_inline)) {
    Vec right[Vecs];
    GZ_UNROLL
    for (int v = 0; v < Vecs; ++v) right[v] = load(b + v * kLanes);
    GZ_UNROLL
    for (int r = 0; r < Height; ++r) {
      const Vec left = splat(a[r * a_row]);
      GZ_UNROLL
      for (int v = 0; v < Vecs; ++v) sums[r][v] = dot<PerWord>(left, right[v], sums[r][v]);
    }
    a += a_step, b += kTile;
  };
  const char* const* pair = ahead.take(p.depth / kStepsPerPair);
  for (const char* const* end = pair + p.depth / kStepsPerPair; pair != end; ++pair) {
    GZ_UNROLL_BY(4 / kStepsPerLine)
    for (int line = 0; line < 2; ++line) {
      __builtin_prefetch(*pair + line * Prefetcher::kLine, 0, 2);  // into L2
      GZ_UNROLL
      for (int n = 0; n < kStepsPerLine; ++n) step();
    }
  }
  GZ_UNROLL_BY(1)
  for (int n = p.depth % kStepsPerPair; n > 0; --n) step();

  float* const c = p.c + row * p.c_stride + column;
  const int64_t c_stride = p.c_stride;
  auto finish = [&](auto combine) __attribute__((always_inline)) {
    GZ_UNROLL
    for (int r = 0; r < Height; ++r) {
      GZ_UNROLL
      for (int v = 0; v < Vecs; ++v) {
        float* to = c + r * c_stride + v * kLanes;
        store(to, combine(sums[r][v], to, v));
      }
    }
  };
  if (p.update.kind == Update::kStore) {
    finish([](Vec sum, float*, int) { return sum; });
  } else if (p.update.kind == Update::kAdd) {
    const Vec factor = splat(p.update.factor);
    finish([&](Vec sum, float* to, int) { return fma(sum, factor, load(to)); });
  } else {
    Vec factors[Vecs];
    GZ_UNROLL
    for (int v = 0; v < Vecs; ++v) factors[v] = load(p.update.columns + column + v * kLanes);
    finish([&](Vec sum, float* to, int v) { return fma(load(to), factors[v], sum); });
  }
}

// One strip of columns from `row` down, in the tallest tiles that fit.
template <int PerWord, bool Transposed, int Height, int Vecs>
__attribute__((noinline)) void strip(const Product& p, int row, int column, Prefetcher& ahead) {
  for (; row + Height <= p.rows; row += Height)
    register_tile<PerWord, Transposed, Height, Vecs>(p, row, column, ahead);
  if constexpr (Height > 1)
    if (row < p.rows)
      strip<PerWord, Transposed, (Height > 4 ? 4 : Height / 2), Vecs>(p, row, column, ahead);
}

template <int PerWord, bool Transposed, int Vecs = kTileVecs>
void gemm(const Product& p, Prefetcher& ahead, int column = 0) {
  // Narrow strips are taller, to keep enough sums in flight; 8 rows divide a band.
  constexpr int fits = kTileRows * kTileVecs / Vecs;
  constexpr int height = Vecs == kTileVecs ? kTileRows : fits >= 8 ? 8 : 4;
  for (; column + (Vecs - 1) * kLanes < p.columns; column += Vecs * kLanes)
    strip<PerWord, Transposed, height, Vecs>(p, 0, column, ahead);
  if constexpr (Vecs > 1)
    if (column < p.columns) gemm<PerWord, Transposed, Vecs - 1>(p, ahead, column);
}

}  // namespace
}  // namespace gzattn
