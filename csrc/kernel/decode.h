// The forward pass for a few queries, which would leave the lanes of a tile empty.
//
// A query's keys, those of its blocks and then its links, are cut into pieces of a fixed size.
// Threads take pieces, and the results are merged in order, so the bits do not depend on them.
// Heads that see the same keys go through a piece together.
#pragma once

#include "scattered.h"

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
    if (from < to) pairs.add_run(start + from, start + to);
    passed += size;
  }
  if (const int64_t before = t.block_keys; t.linked && stop > before)
    pairs.add_links(p, t, t.first, 0, first > before ? first - before : 0,
                    smaller(stop - before, p.link_width));
}

// For `heads` tasks that see the same keys. Their results lie `stride` apart, and each takes the
// largest logit, the sum of weights, and from kBand on the weighted values.
template <class T>
void decode_piece(const Problem& p, const Task* tasks, int heads, int64_t number, float* results,
                  int64_t stride, float* scratch) {
  Arena arena(scratch, p.dim);
  Pairs pairs(p, arena);
  list_piece(p, *tasks, number, pairs);
  // The keys are rounded up with copies of the last, which get no weight.
  const int dim = int(p.dim), width = round_up(dim, kBand), count = round_up(pairs.count, kLanes);
  for (int n = pairs.count; n < count; ++n)
    pairs.keys[n] = pairs.keys[n - 1], pairs.logits[n] = kMinusInf;
  const Head<T> keys(p, p.k, tasks->batch, tasks->head), values(p, p.v, tasks->batch, tasks->head);
  T* rows[2 * kPieceKeys + kRowsToCome];
  for (int n = 0; n < count; ++n)
    rows[n] = keys.row(pairs.keys[n]), rows[count + n] = values.row(pairs.keys[n]);
  for (int n = 0; count && n < kRowsToCome; ++n)  // most likely the next piece's first keys
    rows[2 * count + n] = (T*)(uintptr_t(rows[count - 1]) + (n + 1) * sizeof(T) * keys.stride);

  float* const logits = arena.take(piece_floats(p)).data;
  float *queries[kAlikeHeads] = {}, *sums[kAlikeHeads] = {};
  for (int head = 0; head < heads; ++head) {
    queries[head] = logits + kAlikeHeads * kPieceKeys + head * width;
    widened(task_rows<T>(p, tasks[head], p.q), queries[head]);
    memset(sums[head] = results + head * stride + kBand, 0, width * sizeof(float));
  }
  Scattered<T>{rows, dim, heads}.score(count, queries, logits, kPieceKeys);
  for (int head = 0; head < heads; ++head) {
    float *const own = logits + head * kPieceKeys, *const result = results + head * stride;
    Vec tops = splat(kMinusInf), totals = {};
    for (int n = 0; n < count; n += kLanes) {
      store(own + n, load(pairs.logits + n) + load(own + n));
      tops = max(load(own + n), tops);
    }
    const float top = max_lanes(tops);
    for (int n = 0; n < count; n += kLanes) {
      Vec weights[] = {(load(own + n) - top) * (p.scale * kLog2E)};
      exp2(weights);
      store(own + n, weights[0]), totals += weights[0];
    }
    result[0] = top, result[1] = sum_lanes(totals);
  }
  // Not the copies, since a weight of 0 would not cancel inf.
  Scattered<T>{rows + count, dim, heads}.mix(pairs.count, logits, kPieceKeys, sums);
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
  const float inverse = total == 0 ? 0 : 1 / total;
  if (stats.data) *stats.at(0, 0) = total == 0 ? 0 : top, *stats.at(0, 1) = inverse;
  total == 0 ? out.clear() : put_scaled(sums, 0, inverse, out);
}

}  // namespace
}  // namespace gzattn
