// The backward pass of a panel whose forward pass has just run again, with open clusters read
// whole. Each logit is that of the forward pass, so that its weight is right however large it
// is.
#pragma once

#include "ranking.h"

namespace gzattn {
namespace {

class Backward {
 public:
  Backward(const Panel& panel, Scratch& scratch)
      : panel_(panel),
        to_(panel.sequence.gradients),
        dim_(panel.layout.dim),
        value_dim_(panel.layout.value_dim),
        packed_(scratch, value_dim_, kStrip),
        grads_(scratch, panel.rows, value_dim_),
        of_queries_(scratch, panel.rows, dim_),
        rows_(scratch.take<Row>(panel.rows)),
        gathered_(scratch, panel.rows, panel.space.stride),
        products_(scratch, panel.rows, kStrip),
        by_row_(scratch, panel.rows, dim_),
        by_key_(scratch, kStrip, panel.space.stride) {}

  // It also turns the gradients of the results into those of the mask's own.
  void start() const {
    memset(of_queries_.data, 0, sizeof(float) * panel_.rows * dim_);
    const Sequence& s = panel_.sequence;
    const int width = int(panel_.rule.value_dim);
    for (int row = 0; row < panel_.rows; ++row) {
      float &of_lse = *(float*)panel_.of(to_.lse, row), *const grad = grads_[row];
      const float inverse = 1 / panel_.total(row, panel_.top(row));
      widen(to_.out.dtype, panel_.of(to_.out, row), width, grad);
      rows_[row] = {inverse, of_lse, dot(grad, panel_.sums[row], value_dim_) * inverse - of_lse};
      const Vec share =
          inverse * power_of_two(splat(*(float*)panel_.of(s.lse, row) * kLog2E - panel_.top(row)));
      widen(s.out.dtype, panel_.of(s.out, row), width, by_key_[0]);
      of_lse = of_logits(row, share, splat(dot(grad, by_key_[0], value_dim_)))[0];
      narrow(to_.out.dtype, grad, share[0], width, panel_.of(to_.out, row));
    }
  }

  // For keys with these logits, which it overwrites.
  GZ_APART void through_keys(const Tile& tile, Table logits) const {
    for (int n = 0; n < tile.height; ++n) exponentiate(logits[n], kStrip, panel_.top(tile.rows[n]));
    through_values(tile, logits, tile.strip(panel_.values, panel_.space), sums_of(to_.v));
    through_logits(tile, panel_.queries, tile.strip(panel_.keys, panel_.space), 1 / kLog2E,
                   sums_of(to_.k));
    tile.scatter(by_row_, of_queries_);
  }

  // For the closed clusters of a tile of all rows.
  GZ_APART void through_summaries(const Tile& tile, const Ranking& ranking) const {
    const PageLayout& layout = panel_.layout;
    const int first = tile.columns[0];
    const Table sums = sums_of(to_.moments), weights = ranking.weights().from(0, first);
    through_values(tile, weights, ranking.strip(layout.values, value_dim_, first),
                   sums.from(0, 2 * dim_));
    through_logits(tile, panel_.queries, ranking.strip(layout.means, dim_, first), 1 / kLog2E,
                   sums);
    tile.scatter(by_row_, of_queries_);
    // The weights are spent, and the squared radii take their place.
    const Strip reaches = ranking.strip(layout.reaches, dim_, first);
    panel_.score(ranking.squares(), tile.height, reaches, weights);
    for (int row = 0; row < tile.height; ++row)
      for (int n = 0; n < kStrip; n += kLanes)
        store(products_[row] + n, load(weights[row] + n) * kLiftRate <= kMostLift
                                      ? load(products_[row] + n) * (kLiftRate * kLog2E)
                                      : Vec{});
    through_logits(tile, ranking.squares(), reaches, 1 / (kLog2E * kLog2E), sums.from(0, dim_));
    for (int n = 0; n < tile.height * dim_; n += kLanes)
      store(of_queries_.data + n, fma(load(by_row_.data + n) * (2 / kLog2E),
                                      load(panel_.queries.data + n), load(of_queries_.data + n)));
  }

  void finish() const {
    for (int row = 0; row < panel_.rows; ++row)
      narrow(to_.q.dtype, of_queries_[row], panel_.rule.scale, int(panel_.rule.dim),
             panel_.of(to_.q, row));
  }

 private:
  struct Row {
    float inverse;  // of the sum of its weights
    float of_lse;
    float delta;  // grad . out, less that
  };

  Table sums_of(const Strided& x) const {
    const int64_t head = panel_.job.key_head * to_.shares + panel_.job.share;
    return {(float*)(x.data + head * x.head), x.row / int64_t(sizeof(float))};
  }

  // `products` are grad . value. Where one key has all weight, its product and delta must cancel.
  // They were rounded apart, and a large key would magnify the rest, so both are left out there.
  GZ_INLINE Vec of_logits(int row, Vec weights, Vec products) const {
    const Vec rest =
        weights >= 1 - 2 * __FLT_EPSILON__ ? splat(rows_[row].of_lse) : products - rows_[row].delta;
    return weights == 0 ? Vec{} : weights * rest;
  }

  // Adds the values' gradients to their `sums`, and leaves those of the logits in `products_`.
  void through_values(const Tile& tile, Table weights, const Strip& values, Table sums) const {
    const Table grads{gathered_.data, value_dim_};
    tile.gather(grads_, grads);
    score_packed(grads, tile.height, values, packed_, products_);
    for (int n = 0; n < tile.height; ++n)
      for (int column = 0; column < kStrip; column += kLanes) {
        const Vec own = load(weights[n] + column) * rows_[tile.rows[n]].inverse;
        store(weights[n] + column, own);
        store(products_[n] + column, of_logits(tile.rows[n], own, load(products_[n] + column)));
      }
    add_by_key(tile, weights, grads_, 1, sums);
  }

  // For logits of `queries` . `keys`. It leaves the queries' part in `by_row_`.
  void through_logits(const Tile& tile, Table queries, const Strip& keys, float factor,
                      Table sums) const {
    multiply<false>(products_, tile.height, Floats{keys.floats(panel_.space)}, tile.count, dim_,
                    by_row_);
    add_by_key(tile, products_, queries, factor, sums);
  }

  // sums[key] += factor * the sum over the tile's rows of left[n][key] * right[row]
  void add_by_key(const Tile& tile, Table left, Table right, float factor, Table sums) const {
    const Table rows{gathered_.data, right.stride};
    tile.gather(right, rows);
    multiply<false, true>(left, tile.count, Floats{rows}, tile.height, int(right.stride), by_key_);
    for (int n = 0; n < tile.count; ++n)
      add_scaled(sums[tile.columns[n]], by_key_[n], factor, int(right.stride));
  }

  const Panel& panel_;
  const Gradients& to_;
  const int dim_, value_dim_;
  const Table packed_;
  const Table grads_, of_queries_;  // by row: the gradients of the output, and of the scaled query
  Row* const rows_;
  const Table gathered_, products_, by_row_, by_key_;  // of a tile
};

}  // namespace
}  // namespace gzattn
