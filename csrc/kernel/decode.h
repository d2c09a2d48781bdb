// The forward pass for a few queries, which would leave the lanes of a tile empty.
//
// A query's keys, those of its blocks and then its links, are cut into pieces of a fixed size.
// Threads take pieces, and the results are merged in order, so the bits do not depend on them.
// Heads that see the same keys go through a piece together, a few keys at a time. Meanwhile the
// rows that come next are requested at an even pace, so that memory is never idle.
#pragma once

#include "pairs.h"

namespace gzattn {
namespace {

inline int64_t piece_floats(const Problem& p) {
  return kAlikeHeads * (kPieceKeys + round_up(int(p.dim), kBand));
}

inline void list_piece(const Problem& p, const Task& t, int64_t piece, Pairs& pairs) {
  const int64_t first = piece * kPieceKeys, stop = first + kPieceKeys;
  int64_t passed = first / p.block_size * p.block_size;  // only the last block can be partial
  for (int64_t n = first / p.block_size; n < t.count && passed < stop; ++n) {
    const int64_t start = t.starts[t.keys[n]], size = smaller(p.block_size, t.last - start);
    const int64_t hidden = n < t.whole ? 0 : t.last - p.window_tokens - start;
    int64_t from = first > passed ? first - passed : 0, to = smaller(size, stop - passed);
    if (from < hidden) from = hidden;
    if (from < to) pairs.add_run(0, start + from, start + to);
    passed += size;
  }
  if (const int64_t before = t.block_keys; t.linked && stop > before)
    pairs.add_links(p, t, t.first, 0, first > before ? first - before : 0,
                    smaller(stop - before, p.link_width));
}

template <class T>
class Piece {
 public:
  const int count;  // of keys, rounded up with copies of the last that get no weight

  Piece(const Problem& p, const Task& t, Pairs& pairs, int heads)
      : count(round_up(pairs.count, kPairsAtOnce)),
        real_(pairs.count),
        dim_(int(p.dim)),
        heads_(heads) {
    const Head<T> keys(p, p.k, t.batch, t.head), values(p, p.v, t.batch, t.head);
    for (int n = pairs.count; n < count; ++n)
      pairs.keys[n] = pairs.keys[n - 1], pairs.logits[n] = kMinusInf;
    for (int n = 0; n < count; ++n)
      rows_[n] = keys.row(pairs.keys[n]), rows_[count + n] = values.row(pairs.keys[n]);
    for (int n = 0; count && n < kRowsToCome; ++n)  // most likely the next piece's first keys
      rows_[2 * count + n] = (T*)(uintptr_t(rows_[count - 1]) + (n + 1) * sizeof(T) * keys.stride);
  }

  // logits[i] = priors[i] + query . key, for kLanes keys from `first` on.
  GZ_INLINE void score(int head, int first, const float* query, const float* priors,
                       float* logits) const {
    Vec dots[kLanes] = {};
    int column = 0;
    for (; column + kLanes <= dim_; column += kLanes) {
      if (column % kPerLine == 0)
        for (int i = head; i < kLanes; i += heads_) request(first + i, column);
      const Vec left = load(query + column);
      GZ_UNROLL
      for (int i = 0; i < kLanes; ++i)
        dots[i] = fma(left, load(rows_[first + i] + column), dots[i]);
    }
    if (column < dim_) {
      Vec edges[kLanes];
      for (int i = 0; i < kLanes; ++i) edges[i] = edge(first + i, column);
      GZ_UNROLL
      for (int i = 0; i < kLanes; ++i) dots[i] = fma(load(query + column), edges[i], dots[i]);
    }
    store(logits + first, load(priors + first) + sum_each(dots));
  }

  // Adds kPairsAtOnce weighted values from `first` on to `sums`. Vecs at 0 takes the last columns.
  template <int Vecs = 4>
  GZ_INLINE void mix(int head, int first, const float* weights, float* sums, int column = 0) const {
    constexpr int kSums = Vecs ? Vecs : 1;
    const int stop = smaller(first + kPairsAtOnce, real_);  // a weight of 0 would not cancel inf
    for (; Vecs ? column + Vecs * kLanes <= dim_ : column < dim_; column += kSums * kLanes) {
      Vec own[kSums] = {};
      for (int n = first, due = first + head; n < stop; ++n) {
        if (n == due) {
          GZ_UNROLL
          for (int x = 0; x < kSums * kLanes; x += kPerLine) request(count + n, column + x);
          due += heads_;
        }
        const Vec weight = splat(weights[n]);
        const T* const row = rows_[count + n] + column;
        GZ_UNROLL
        for (int v = 0; v < kSums; ++v)
          own[v] = fma(weight, Vecs ? load(row + v * kLanes) : edge(count + n, column), own[v]);
      }
      GZ_UNROLL
      for (int v = 0; v < kSums; ++v)
        store(sums + column + v * kLanes, load(sums + column + v * kLanes) + own[v]);
    }
    if constexpr (Vecs > 0) mix<Vecs / 4>(head, first, weights, sums, column);
  }

 private:
  static constexpr int kPerLine = Prefetcher::kLine / sizeof(T), kRowsToCome = 16;

  GZ_INLINE void request(int row, int column) const {
    __builtin_prefetch((const char*)(uintptr_t(rows_[row + kRowsToCome]) + column * sizeof(T)));
  }
  GZ_INLINE Vec edge(int row, int column) const {
    return Rows<T>{rows_[row], 0, 0, 1, dim_}.get(0, column);
  }

  const int real_, dim_, heads_;
  T* rows_[2 * kPieceKeys + kRowsToCome];  // the keys, the values, and what may follow
};

// For `heads` tasks that see the same keys. Their results lie `stride` apart, and each takes the
// largest logit, the sum of weights, and from kBand on the weighted values.
template <class T>
void decode_piece(const Problem& p, const Task* tasks, int heads, int64_t number, float* results,
                  int64_t stride, float* scratch) {
  Arena arena(scratch, p.dim);
  Pairs pairs(p, arena);
  list_piece(p, *tasks, number, pairs);
  const Piece<T> piece(p, *tasks, pairs, heads);
  const int width = round_up(int(p.dim), kBand);
  float* const logits = arena.take(piece_floats(p)).data;
  float* const queries = logits + kAlikeHeads * kPieceKeys;
  for (int head = 0; head < heads; ++head)
    widened(task_rows<T>(p, tasks[head], p.q), queries + head * width);
  for (int n = 0; n < piece.count; n += kLanes)
    for (int head = 0; head < heads; ++head)
      piece.score(head, n, queries + head * width, pairs.logits, logits + head * kPieceKeys);
  for (int head = 0; head < heads; ++head) {
    float *const own = logits + head * kPieceKeys, *const result = results + head * stride;
    Vec tops = splat(kMinusInf), totals = {};
    for (int n = 0; n < piece.count; n += kLanes) tops = max(load(own + n), tops);
    const float top = max_lanes(tops);
    for (int n = 0; n < piece.count; n += kLanes) {
      Vec weights[] = {(load(own + n) - top) * (p.scale * kLog2E)};
      exp2(weights);
      store(own + n, weights[0]), totals += weights[0];
    }
    result[0] = top, result[1] = sum_lanes(totals);
    memset(result + kBand, 0, width * sizeof(float));
  }
  for (int n = 0; n < piece.count; n += kPairsAtOnce)
    for (int head = 0; head < heads; ++head)
      piece.mix(head, n, logits + head * kPieceKeys, results + head * stride + kBand);
}

// Merges the results of a query's pieces, which lie `stride` apart, and writes its output.
template <class T>
void decode_finish(const Problem& p, const Task& t, float* results, int64_t pieces,
                   int64_t stride) {
  const Rows<float> sums = float_rows(results + kBand, 0, 1, int(p.dim));
  float top = kMinusInf, total = 0;
  for (int64_t n = 0; n < pieces; ++n) top = results[n * stride] > top ? results[n * stride] : top;
  for (int64_t n = 0; n < pieces; ++n) {
    const float* result = results + n * stride;
    Vec factor[] = {splat(result[0] == top ? 0 : (result[0] - top) * (p.scale * kLog2E))};
    exp2(factor);
    total += factor[0][0] * result[1];
    for (int column = 0; column < p.dim; column += kLanes) {
      const Vec term = load(result + kBand + column) * factor[0];
      store(sums.at(0, column), n ? load(sums.at(0, column)) + term : term);
    }
  }
  const Rows<float> stats = query_rows<float>(p, t, p.stats, t.first, t.first, t.stop, 2);
  const Rows<T> out = query_rows<T>(p, t, p.out, t.first, t.first, t.stop, p.dim);
  if (total == 0) return stats.clear(), out.clear();
  *stats.at(0, 0) = top, *stats.at(0, 1) = 1 / total;
  put_scaled(sums, 0, 1 / total, out);
}

}  // namespace
}  // namespace gzattn
