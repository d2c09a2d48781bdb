// Ranking the clusters of a panel's queries, opening some, and letting the others stand in.
#pragma once

#include "look.h"
#include "reader.h"
#include "whole.h"

namespace gzattn {
namespace {

// What a cluster's spread adds to its summary: this times the squared radius, up to a limit.
constexpr float kLiftRate = 1 / (16 * kLog2E), kMostLift = 4 * kLog2E;

class Ranking {
 public:
  Ranking(const Panel& panel, Unseen& unseen, Scratch& scratch)
      : panel_(panel),
        rule_(panel.rule),
        layout_(panel.layout),
        unseen_(unseen),
        e_{{scratch, panel.rows, unseen.columns + kBand},
           {scratch, panel.rows, unseen.columns + kBand},
           scratch.take<float>(panel.rows),
           scratch.take<float>(panel.rows)},
        look_(panel, unseen, e_, scratch),
        squares_(scratch, panel.rows, layout_.dim),
        peaks_(scratch.take<float>(unseen.columns)) {}

  int64_t most_openings() const { return look_.openings.most; }
  Table squares() const { return squares_; }
  Table weights() const { return e_.weights; }

  // One `part` of the moments of the clusters from `first` on.
  GZ_APART Strip strip(int64_t part, int width, int first) const {
    const int clusters = unseen_.most_clusters();
    auto of = [&](int n) { return Moments{panel_.page(panel_.page_of(n)) + part, width}; };
    Strip strip(smaller(kStrip, clusters - first), width);
    for (int n = 0, run = smaller(layout_.clusters, kStrip); n < strip.count; n += run) {
      const int later = smaller(first + n + kStrip, clusters - run), last = layout_.clusters - 1;
      const Moments own = of(first + n), next = of(later);
      prefetch(next.data, 8 * width);
      for (int i = 0; i < run; ++i) {
        strip.rows[n + i] = (char*)own.row(((first + n) & last) + i);
        strip.later[n + i] = (char*)next.row((later & last) + i);
        strip.offsets[n + i] = own.offsets();
      }
    }
    return strip.pad(), strip;
  }

  Chosen choose_keys() {
    const int clusters = unseen_.most_clusters(), rows = panel_.rows;
    if (!clusters) return {};
    for (int n = 0; n < rows * layout_.dim; n += kLanes)
      store(squares_.data + n, load(panel_.queries.data + n) * load(panel_.queries.data + n));
    for (int n = 0; n < clusters; n += kStrip) {
      panel_.score(panel_.queries, rows, strip(layout_.means, layout_.dim, n), e_.means.from(0, n));
      panel_.score(squares_, rows, strip(layout_.reaches, layout_.dim, n), e_.weights.from(0, n));
    }
    for (int row = 0; row < rows; ++row) unseen_.turn_to(row), rank(row, unseen_.columns);
    return look_.run();
  }

  // After the keys, which move each row's top. It leaves the weights as the softmax has them.
  void add_summaries() const {
    const int clusters = unseen_.most_clusters(), rows = panel_.rows, columns = unseen_.columns;
    if (!clusters) return;
    for (int row = 0; row < rows; ++row) {
      // The weights that are left may lie far below their top, which would cost the sums digits.
      const float most = largest(e_.weights[row], columns), top = e_.tops[row];
      if (most > 0) panel_.raise_top(row, top + __builtin_log2f(most));
      const float factor = __builtin_exp2f(smaller(top - panel_.top(row), 127.f));
      panel_.add_weights(row, scale(e_.weights[row], columns, factor));
    }
    for (int n = 0; n < clusters; n += kStrip)
      mix(e_.weights.from(0, n), rows, strip(layout_.values, layout_.value_dim, n), panel_.space,
          panel_.sums);
  }

 private:
  // Opens a row's clusters, and leaves the weights of the closed ones in place of the squared
  // radii.
  GZ_APART void rank(int row, int columns) const {
    float* const weights = e_.weights[row];
    const float top = __builtin_fmaxf(estimate(row, columns), panel_.top(row));
    const float exact = panel_.total(row, top);
    const float total = sum_lanes(exponentiate(weights, columns, top)) + exact;
    open_highest(columns);
    const float least =
        rule_.open_share ? top + __builtin_log2f(rule_.open_share * total) : -kMinusInf;
    const Vec floor = splat(__builtin_fmaxf(least, kLowest));
    const float* const peaks = peaks_;
    Vec closed = {};
    for (int n = 0; n < columns; n += kStrip) {
      uint32_t opens = 0;
      GZ_UNROLL
      for (int i = 0; i < kStrip; i += kLanes) {
        const Vec peak = load(peaks + n + i),
                  weight = peak >= floor ? Vec{} : load(weights + n + i);
        store(weights + n + i, weight), closed += weight, opens |= reaching(peak, floor) << i;
      }
      look_.openings.add(row, n, opens);
    }
    e_.tops[row] = top, e_.totals[row] = sum_lanes(closed) + exact;
  }

  // Turns the squared radii into the summaries' logits, fills in the peaks, and gives the top
  // logit.
  GZ_APART float estimate(int row, int columns) const {
    const int clusters = unseen_.paged(row) / int(rule_.block_size);
    const float log_size = __builtin_log2f(float(rule_.block_size));
    const float *const means = e_.means[row], *const priors = unseen_.priors;
    float *const weights = e_.weights[row], *const peaks = peaks_;
    const Vec none = splat(kMinusInf);
    const Cap cap = panel_.cap;
    Vec top = splat(kLowest);
    for (int n = 0; n < columns; n += kLanes) {
      const Vec mean = load(means + n), square = load(weights + n), radius = sqrt(square);
      const Vec prior =
          n + kLanes <= clusters ? load(priors + n) : keep(load(priors + n), clusters - n);
      const Vec lift = min(splat(kMostLift), square * kLiftRate);
      const Vec logit = prior > none ? cap(mean + lift) + prior : none;
      const Vec peak = cap(mean + max(2 * radius, log_size + 0.5f * radius));
      store(weights + n, logit), store(peaks + n, prior > none ? peak : none),
          top = max(logit, top);
    }
    return max_lanes(top);
  }

  // Makes the `open_blocks` highest peaks infinite.
  GZ_INLINE void open_highest(int columns) const {
    const Vec always = splat(-kMinusInf);
    for (int left = int(smaller<int64_t>(rule_.open_blocks, columns)); left > 0; --left) {
      Vec tops = splat(kLowest);
      for (float* x = peaks_; x < peaks_ + columns; x += kLanes)
        tops = load(x) < always ? max(load(x), tops) : tops;
      const float best = max_lanes(tops);
      if (best == kLowest) break;
      int n = columns - 1;  // the later one wins a tie
      while (peaks_[n] != best) --n;
      peaks_[n] = always[0];
    }
  }

  const Panel& panel_;
  const Rule& rule_;
  const PageLayout& layout_;
  Unseen& unseen_;
  const Estimates e_;  // whose weights are the squared radii at first
  Look look_;
  const Table squares_;  // of the queries
  float* const peaks_;
};

}  // namespace
}  // namespace gzattn
