// The queries of one range, each with a softmax under way. All logarithms from here on are to the
// base 2, and the queries are scaled to give such logits.
#pragma once

#include "strips.h"

namespace gzattn {
namespace {

template <class Item>
Item* take(Arena& arena, int64_t count) {
  return (Item*)arena.take(in_bands(count * sizeof(Item) / sizeof(float))).data;
}

// `count` is a multiple of kStrip, here and below.
GZ_INLINE float largest(const float* x, int count) {
  Vec tops[2] = {splat(kLowest), splat(kLowest)};
  for (int n = 0; n < count; n += 2 * kLanes)
    tops[0] = max(load(x + n), tops[0]), tops[1] = max(load(x + n + kLanes), tops[1]);
  return max_lanes(max(tops[0], tops[1]));
}

// Gives the sum of 2^(x - top) by lane, and with `Keeps` leaves those weights in x.
template <bool Keeps>
GZ_INLINE Vec sum_weights(float* x, int count, float top) {
  Vec total = {};
  for (int n = 0; n < count; n += 2 * kLanes) {
    Vec weights[] = {load(x + n) - top, load(x + n + kLanes) - top};
    exp2(weights);
    if (Keeps) store(x + n, weights[0]), store(x + n + kLanes, weights[1]);
    total += weights[0] + weights[1];
  }
  return total;
}

// Rows go position by position, and then head by head.
class RangeRows {
 public:
  const Clustered& p;
  const Range& r;
  const int group, count, size;
  const int per_group, strips;  // the strips of one block or cluster, and of all blocks

  RangeRows(const Clustered& p, const Range& r, Arena& arena)
      : p(p),
        r(r),
        group(int(r.heads)),
        count(int(r.last - r.first) * group),
        size(int(p.block_size)),
        per_group(words<kStrip>(size)),
        strips(int(p.blocks) * per_group),
        sums_at_(int(in_bands(p.dim))),
        totals_at_(sums_at_ + int(in_bands(p.value_dim))),
        table_(arena, count, totals_at_ + kBand),
        tops_(take<float>(arena, count)) {}

  int position(int row) const { return int(r.first) + row / group; }
  int64_t head(int row) const { return r.first_head + row % group; }
  // A row of a tensor shaped like q.
  template <class T>
  GZ_INLINE T* of(const Tensor& x, int row) const {
    const int64_t query = position(row) - (p.length - p.queries);
    return (T*)x.data + r.batch * x.batch + head(row) * x.head + query * x.row;
  }
  // The offsets at which a row's list begins and ends.
  const int64_t* list(int row) const {
    const int64_t lists = r.batch * p.groups + p.head_group[head(row)];
    return p.offsets + lists * p.blocks + position(row) / size;
  }

  GZ_INLINE float* query(int row) const { return table_.at(row); }
  GZ_INLINE float* sums(int row) const { return query(row) + sums_at_; }      // of weighted values
  GZ_INLINE float* totals(int row) const { return query(row) + totals_at_; }  // of weights, by lane
  GZ_INLINE float top(int row) const { return tops_[row]; }  // the logit that has a weight of 1
  GZ_INLINE float log_total(int row) const {
    return top(row) + __builtin_log2f(sum_lanes(load(totals(row))));
  }
  GZ_INLINE void raise_top(int row, float to) const {
    Vec factor[] = {splat(top(row) - to)};
    exp2(factor);
    for (float* x = sums(row); x <= totals(row); x += kLanes) store(x, load(x) * factor[0]);
    tops_[row] = to;
  }
  // Turns logits into weights, which the caller must add to the sums.
  GZ_INLINE void weigh(int row, float* logits, int columns) const {
    store(totals(row), load(totals(row)) + sum_weights<true>(logits, columns, top(row)));
  }

  // Each softmax starts from the results over the mask, unless those are our job too.
  template <class T>
  void start() const {
    for (int row = 0; row < count; ++row) {
      const int later = smaller(row + kRowsAhead, count - 1);
      prefetch_row(of<T>(p.q, later), p.dim), prefetch_row(of<T>(p.out, later), p.value_dim);
      widen(of<T>(p.q, row), int(p.dim), query(row));
      for (float* x = query(row); x < sums(row); x += kLanes)
        store(x, load(x) * (p.scale * kLog2E));
      for (float* x = sums(row); x <= totals(row); x += kLanes) store(x, Vec{});
      tops_[row] = kLowest;
      if (p.with_mask) continue;
      widen(of<T>(p.out, row), int(p.value_dim), sums(row));
      *totals(row) = 1, tops_[row] = *of<float>(p.lse, row) * kLog2E;
    }
  }

  template <class T>
  void finish() const {
    for (int row = 0; row < count; ++row) {
      prefetch_row(of<T>(p.out, smaller(row + kRowsAhead, count - 1)), p.value_dim);
      const float total = sum_lanes(load(totals(row))), inverse = total == 0 ? 0 : 1 / total;
      *of<float>(p.lse, row) = float(top(row) / double(kLog2E) + __builtin_logf(total));
      const Rows<T> out = one_row(of<T>(p.out, row), p.value_dim);
      for (int column = 0; column < out.width; column += kLanes)
        out.put(0, column, load(sums(row) + column) * inverse);
    }
  }

 private:
  static constexpr int kRowsAhead = 12;  // the rows of a model's tensor lie far apart
  const int sums_at_, totals_at_;
  const Table table_;
  float* const tops_;
};

}  // namespace
}  // namespace gzattn
