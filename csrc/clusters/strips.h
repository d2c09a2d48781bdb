// Products of scattered queries with a strip of up to kStrip scattered keys, or summaries.
//
// A strip is packed with its keys in the vector lanes. The queries are only ever broadcast, so they
// are read where they lie, and any number of them makes a product. For a decoding step's few
// queries, packing would take longer than reading the strip from memory.
#pragma once

#include "../kernel/scattered.h"
#include "describe.h"

namespace gzattn {
namespace {

constexpr int kStrip = 32;   // a bit of a uint32 for each key
constexpr int kAbreast = 8;  // queries that go through a strip together

// It must not depend on how the call is cut into ranges, or the bits would depend on the threads.
inline bool packs(const Problem& p) { return p.heads / p.kv_heads * p.queries > kAbreast; }

// to[feature][n] = from[n][offset + feature], for all kStrip rows. Calls between() now and then.
template <class T, class Between>
GZ_INLINE void pack_keys(T* const* from, int64_t offset, int dim, float* to, Between between) {
  for (int n = 0; n < kStrip; n += kLanes)
    for (int column = 0; column < dim; column += kLanes) {
      Vec square[kLanes];
      if (column + kLanes <= dim) {
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) square[i] = load(from[n + i] + offset + column);
      } else {
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i)
          square[i] = one_row(from[n + i] + offset, dim).get(0, column);
      }
      between();
      transpose(square);
      GZ_UNROLL
      for (int i = 0; i < kLanes; ++i) store(to + (column + i) * kStrip + n, square[i]);
    }
}

// to(row)[column] = the sum over n of left(row)[n] * right[n][column], for Vecs vectors of columns.
// Each sum runs in order, so its bits do not depend on the other rows.
template <bool Adds, int Height, int Vecs, class Left, class To>
GZ_INLINE void multiply(Left left, const float* right, int stride, int depth, To to, int rows,
                        int row = 0) {
  for (; row + Height <= rows; row += Height) {
    const float* lefts[Height];
    GZ_UNROLL
    for (int r = 0; r < Height; ++r) lefts[r] = left(row + r);
    Vec sums[Height][Vecs] = {};
    const float* b = right;
    for (int64_t n = 0; n < depth; ++n, b += stride) {
      Vec rights[Vecs];
      GZ_UNROLL
      for (int v = 0; v < Vecs; ++v) rights[v] = load(b + v * kLanes);
      GZ_UNROLL
      for (int r = 0; r < Height; ++r) {
        const Vec factor = splat(lefts[r][n]);
        GZ_UNROLL
        for (int v = 0; v < Vecs; ++v) sums[r][v] = accumulate(factor, rights[v], sums[r][v]);
      }
    }
    GZ_UNROLL
    for (int r = 0; r < Height; ++r) {
      float* const c = to(row + r);
      GZ_UNROLL
      for (int v = 0; v < Vecs; ++v)
        store(c + v * kLanes, Adds ? load(c + v * kLanes) + sums[r][v] : sums[r][v]);
    }
  }
  if constexpr (Height > 1)
    multiply<Adds, Height / 2, Vecs>(left, right, stride, depth, to, rows, row);
}

// logits[row][n] = queries[row] . the packed key n
__attribute__((noinline)) inline void score_strip(float* const* queries, int rows,
                                                  const float* keys, int dim, float* logits,
                                                  int64_t stride) {
  for (int n = 0; n < kStrip; n += 2 * kLanes)
    multiply<false, 2 * kTileVecs, 2>([&](int row) { return queries[row]; }, keys + n, kStrip, dim,
                                      [&](int row) { return logits + row * stride + n; }, rows);
}

// sums[row] += the sum over n of weights[row][n] * values[n]
__attribute__((noinline)) inline void weigh_strip(const float* weights, int64_t stride, int rows,
                                                  const Table& values, int count,
                                                  float* const* sums) {
  auto left = [&](int row) { return weights + row * stride; };
  int column = 0;
  auto to = [&](int row) { return sums[row] + column; };
  for (; column + kTileVecs * kLanes <= values.stride; column += kTileVecs * kLanes)
    multiply<true, 4, kTileVecs>(left, values.data + column, values.stride, count, to, rows);
  for (; column < values.width; column += kLanes)
    multiply<true, 8, 1>(left, values.data + column, values.stride, count, to, rows);
}

}  // namespace
}  // namespace gzattn
