// The forward pass for a few queries, which would leave the lanes of a tile empty.
//
// A query's keys, those of its blocks and then its links, are cut into pieces of a fixed size.
// Threads take pieces, and the results are merged in order, so the bits do not depend on them.
#pragma once

#include "pairs.h"

namespace gzattn {
namespace {

// `result` takes the largest logit, the sum of weights, and from kBand on the weighted values.
template <class T>
void decode_piece(const Problem& p, const Task& t, int64_t piece, float* result, float* scratch) {
  Arena arena(scratch, p.dim);
  Pairs pairs(p, arena);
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
  pairs.begin[0] = 0, pairs.begin[1] = pairs.count;
  pairs.close();
  const Rows<float> query = widened(task_rows<T>(p, t, p.q), arena.by_dim().data);
  const Rows<float> sums = float_rows(result + kBand, 0, 1, int(p.dim));
  attend_pairs<T>(p, t.batch, t.head, pairs, query, result, result + 1, sums);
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
