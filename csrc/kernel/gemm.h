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
  const char** next = lines_;
  const char** end = lines_;

  void reset() { next = end = lines_; }
  template <class T>
  void add(const Rows<T> rows) {
    const int per_row = words<kLine>(rows.width * int(sizeof(T)));
    const int count = smaller(rows.last - rows.first, int(lines_ + kCapacity - end) / per_row);
    for (int line = 0; line < per_row; ++line)
      for (int row = 0; row < count; ++row)
        end[row * per_row + line] = (const char*)(rows.data + row * rows.stride) + line * kLine;
    end += count * per_row;
  }

 private:
  static constexpr int kLine = 64, kCapacity = 4096;
  const char* lines_[kCapacity];
};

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
  return fma(a, b, sum);
}

// c[rows][columns] from a[rows][depth] (or its transpose) and b[depth][columns].
struct Product {
  Matrix a, b, c;
  int rows, columns, depth;  // columns are rounded up to whole vectors
  Update update;
};

// Height x Vecs sums stay in registers. Each starts from zero and runs over the depth in order, so
// its bits do not depend on how the product is cut up.
template <int PerWord, bool Transposed, int Height, int Vecs>
GZ_INLINE void register_tile(const Product& p, int row, int column, Prefetcher& ahead) {
  const int64_t a_row = Transposed ? 1 : p.a.stride, a_step = Transposed ? p.a.stride : 1;
  const float *a = p.a.data + row * a_row, *b = p.b.data + column;
  const int64_t b_step = p.b.stride;
  Vec sums[Height][Vecs] = {};
  auto step = [&]() __attribute__((always_inline)) {
    Vec right[Vecs];
    GZ_UNROLL for (int v = 0; v < Vecs; ++v) right[v] = load(b + v * kLanes);
    GZ_UNROLL for (int r = 0; r < Height; ++r) {
      const Vec left = splat(a[r * a_row]);
      GZ_UNROLL for (int v = 0; v < Vecs; ++v) sums[r][v] =
          dot<PerWord>(left, right[v], sums[r][v]);
    }
    a += a_step, b += b_step;
  };
  const char** line = ahead.next;
  const char** const end = ahead.end;
  for (int pairs = p.depth / 2; pairs > 0; --pairs) {
    if (line < end) __builtin_prefetch(*line++, 0, 2);
    step(), step();
  }
  if (p.depth % 2) step();
  ahead.next = line;

  const Matrix c = p.c.at(row, column);
  auto finish = [&](auto combine) __attribute__((always_inline)) {
    GZ_UNROLL for (int r = 0; r < Height; ++r) {
      GZ_UNROLL for (int v = 0; v < Vecs; ++v) {
        float* to = c.at(r, v * kLanes).data;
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
    GZ_UNROLL for (int v = 0; v < Vecs; ++v) factors[v] =
        load(p.update.columns + column + v * kLanes);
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
  // Narrow strips are taller, up to the rows that the address registers can follow.
  constexpr int fits = kTileRows * kTileVecs / Vecs;
  constexpr int height = Vecs == kTileVecs ? kTileRows : fits >= 8 ? 8 : 4;
  for (; column + (Vecs - 1) * kLanes < p.columns; column += Vecs * kLanes)
    strip<PerWord, Transposed, height, Vecs>(p, 0, column, ahead);
  if constexpr (Vecs > 1)
    if (column < p.columns) gemm<PerWord, Transposed, Vecs - 1>(p, ahead, column);
}

}  // namespace
}  // namespace gzattn
