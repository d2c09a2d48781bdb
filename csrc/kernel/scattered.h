// Products of a few queries with scattered rows, which are read where they lie.
//
// Features are in the vector lanes. Queries go through the rows together, a few rows at a time, and
// between them request the rows that come next at an even pace, so that memory is never idle.
// Each row is read from end to end, an order that the hardware's own prefetcher follows.
#pragma once

#include "pairs.h"

namespace gzattn {
namespace {

constexpr int kRowsToCome = 16;

template <class T>
struct Scattered {
  T* const* rows;  // after the last come kRowsToCome addresses, which are only requested
  int dim, queries;

  // For each query, and `count` rows, a multiple of kLanes: logits[query][row] = query . row
  GZ_APART void score(int count, float* const* each, float* logits, int64_t stride) const {
    for (int n = 0; n < count; n += kLanes)
      for (int own = 0; own < queries; ++own)
        store(logits + own * stride + n, score_one(own, n, each[own]));
  }
  // sums[query] += the sum over `count` rows of weights[query][row] * row
  GZ_APART void mix(int count, const float* weights, int64_t stride, float* const* sums) const {
    for (int n = 0; n < count; n += kPairsAtOnce)
      for (int own = 0; own < queries; ++own)
        mix_one(own, n, smaller(n + kPairsAtOnce, count), weights + own * stride, sums[own]);
  }

 private:
  // The dot products of query number `own` with kLanes rows from `first` on.
  GZ_INLINE Vec score_one(int own, int first, const float* query) const {
    Vec dots[kLanes];
    const int whole = dim / kLanes * kLanes;
    for (int i = 0, due = own; i < kLanes; ++i) {
      if (i == due) request(first + i, 0, dim), due += queries;
      const T* const row = rows[first + i];
      Vec dot = {};
      GZ_UNROLL_BY(8)
      for (int column = 0; column < whole; column += kLanes)
        dot = fma(load(query + column), load(row + column), dot);
      dots[i] = whole < dim ? fma(load(query + whole), edge(first + i, whole), dot) : dot;
    }
    return sum_each(dots);
  }

  // Adds the weighted rows from `first` to `stop` to `sums`. Vecs at 0 takes the last columns.
  template <int Vecs = smaller(kTile / kLanes, 8)>
  GZ_INLINE void mix_one(int own, int first, int stop, const float* weights, float* sums,
                         int column = 0) const {
    constexpr int kSums = Vecs ? Vecs : 1;
    for (; Vecs ? column + Vecs * kLanes <= dim : column < dim; column += kSums * kLanes) {
      Vec added[kSums] = {};
      for (int n = first, due = first + own; n < stop; ++n) {
        if (n == due) request(n, column, kSums * kLanes), due += queries;
        const Vec weight = splat(weights[n]);
        const T* const row = rows[n] + column;
        GZ_UNROLL
        for (int v = 0; v < kSums; ++v)
          added[v] = fma(weight, Vecs ? load(row + v * kLanes) : edge(n, column), added[v]);
      }
      GZ_UNROLL
      for (int v = 0; v < kSums; ++v)
        store(sums + column + v * kLanes, load(sums + column + v * kLanes) + added[v]);
    }
    if constexpr (Vecs > 0)
      mix_one<(Vecs > 4 ? 4 : Vecs / 4)>(own, first, stop, weights, sums, column);
  }

  GZ_INLINE void request(int row, int column, int width) const {
    prefetch_row((const T*)(uintptr_t(rows[row + kRowsToCome]) + column * sizeof(T)), width);
  }
  GZ_INLINE Vec edge(int row, int column) const {
    return Rows<T>{rows[row], 0, 0, 1, dim}.get(0, column);
  }
};

}  // namespace
}  // namespace gzattn
