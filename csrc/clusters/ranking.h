// Ranking the groups of a range's queries, and adding the closed ones to their softmax.
//
// The blocks before a query's window are its groups, and those of whole spans are regrouped. A
// panel is some rows that have the same clusters. Its columns are the sinks and then the groups.
#pragma once

#include "openings.h"
#include "rule.h"

namespace gzattn {
namespace {

class GroupRanking {
 public:
  GroupRanking(const RangeRows& rows, Openings& openings, Arena& arena)
      : p(rows.p),
        rows_(rows),
        openings_(openings),
        stride_(round_up(kSinks + int(p.blocks), kStrip) + kBand),
        squares_(arena, kPanelRows, p.dim),
        values_(arena, kStrip, p.value_dim),
        sinks_(arena, kSinks, 3 * in_bands(p.dim) + in_bands(p.value_dim)),
        keys_(take<float>(arena, in_bands(p.dim) * kStrip)),
        logits_(take<float>(arena, int64_t(smaller(kPanelRows, rows.count)) * stride_)),
        peaks_(take<float>(arena, int64_t(smaller(kPanelRows, rows.count)) * stride_)),
        priors_(take<float>(arena, stride_)),
        logs_(take<float>(arena, rows.size + 1)),
        windows_(take<int32_t>(arena, rows.count)),
        opened_(take<int32_t>(arena, stride_ + kStrip)),
        order_(take<uint64_t>(arena, rows.count)),
        hidden_(take<uint32_t>(arena, rows.strips)) {}

  template <class T>
  void run() {
    for (int n = 0; n <= rows_.size; ++n) logs_[n] = __builtin_log2f(float(n));
    sinks_.clear(kSinks);  // each has the moments of a group of one key
    for (int n = 0; n < smaller<int64_t>(kSinks, p.length); ++n) {
      widen(row_of<T>(p.k, rows_.r, n), int(p.dim), sinks_.at(n));
      widen(row_of<T>(p.v, rows_.r, n), int(p.value_dim), sinks_.at(n) + 2 * p.dim);
    }
    const int per_span = int(p.span) / rows_.size;
    for (int row = 0; row < rows_.count; ++row) {
      const int64_t* const list = rows_.list(row);
      int window = rows_.position(row) / rows_.size;
      for (int64_t n = list[1] - 2; n >= list[0] && p.indices[n] == window - 1; --n) --window;
      windows_[row] = window, order_[row] = uint64_t(window - window % per_span) << 32 | row;
    }
    sort_numbers(order_, order_ + rows_.count);
    for (int first = 0, stop; first < rows_.count; first = stop) {
      clusters_ = int(order_[first] >> 32);
      for (stop = first + 1; stop < smaller(first + kPanelRows, rows_.count); ++stop)
        if (int(order_[stop] >> 32) != clusters_) break;
      if (!openings_.has_room(stop - first)) openings_.attend<T>();
      rank_panel(order_ + first, stop - first);
    }
  }

 private:
  void rank_panel(const uint64_t* order, int count) {
    float *queries[kPanelRows], *squares[kPanelRows], *sums[kPanelRows],
        *moments[kStrip + kRowsToCome];
    const int dim = int(p.dim);
    int groups = 0;
    for (int n = 0; n < count; ++n) {
      const int row = int32_t(order[n]);
      queries[n] = rows_.query(row), squares[n] = squares_.at(n), sums[n] = rows_.sums(row);
      for (int d = 0; d < dim; d += kLanes)
        store(squares[n] + d, load(queries[n] + d) * load(queries[n] + d));
      groups = windows_[row] > groups ? windows_[row] : groups;
    }
    if (!groups) return;
    const int columns = kSinks + groups;
    auto moments_of = [&](int column) {
      const int group = smaller(column, columns - 1) - kSinks;
      const Tensor& table = group < clusters_ ? p.of_clusters : p.of_blocks;
      return group < 0 ? sinks_.at(column) : row_of<float>(table, rows_.r, group);
    };
    auto in_place = [&](int first, int offset, int64_t width) {
      for (int n = 0; n < kStrip + kRowsToCome; ++n) moments[n] = moments_of(first + n) + offset;
      return Scattered<float>{moments, int(width), count};
    };
    for (int first = 0; first < columns; first += kStrip) {
      if (!packs(p)) {
        in_place(first, 0, dim).score(kStrip, queries, logits_ + first, stride_);
        in_place(first, dim, dim).score(kStrip, squares, peaks_ + first, stride_);
        continue;
      }
      for (int n = 0; n < kStrip; ++n) moments[n] = moments_of(first + n);
      int later = first + kStrip;
      auto fetch = [&] {
        for (int n = 0; n < 2 && later < first + 2 * kStrip; ++n)
          prefetch_row(moments_of(later++), 2 * dim + p.value_dim);
      };
      pack_keys(moments, 0, dim, keys_, fetch);
      score_strip(queries, count, keys_, dim, logits_ + first, stride_);
      pack_keys(moments, dim, dim, keys_, fetch);
      score_strip(squares, count, keys_, dim, peaks_ + first, stride_);
    }
    for (int n = 0; n < stride_; ++n) priors_[n] = n < kSinks ? 0 : logs_[rows_.size];
    memset(hidden_, 0, rows_.strips * sizeof(uint32_t));
    for (int key = 0; key < smaller<int64_t>(kSinks, p.length); ++key) flip(key);
    for (int n = 0; n < count; ++n)
      rank_row(int32_t(order[n]), logits_ + n * stride_, peaks_ + n * stride_,
               round_up(columns, kStrip));
    const int weighed = p.summaries ? columns : kSinks;
    for (int first = 0; first < weighed; first += kStrip) {
      const int some = smaller(kStrip, weighed - first);
      if (!packs(p)) {
        in_place(first, 2 * dim, p.value_dim).mix(some, logits_ + first, stride_, sums);
        continue;
      }
      for (int n = 0; n < some; ++n)
        widen(moments_of(first + n) + 2 * dim, values_.width, values_.at(n));
      weigh_strip(logits_ + first, stride_, count, values_, some, sums);
    }
  }

  // Takes a key out of its group, or puts it back. A summary weighs as much as the keys left.
  void flip(int key) const {
    const int size = rows_.size;
    const int slot = key < clusters_ * size ? *row_of<int32_t>(p.slots, rows_.r, key) : key;
    uint32_t* const hidden = hidden_ + slot / size * rows_.per_group;
    hidden[slot % size / kStrip] ^= 1u << slot % size % kStrip;
    int left = size;
    for (int n = 0; n < rows_.per_group; ++n) left -= __builtin_popcount(hidden[n]);
    priors_[kSinks + slot / size] = logs_[left];
  }
  // Does that with the keys before a row's window that the mask gives it.
  GZ_INLINE void flip_seen(int row) const {
    auto visit = [&](int key) {
      key < kSinks ? void(priors_[key] = priors_[key] ? 0 : kMinusInf) : flip(key);
    };
    const int64_t* const list = rows_.list(row);
    for (int64_t n = list[0]; n < list[1] && p.indices[n] < windows_[row]; ++n)
      for (int key = 0; key < rows_.size; ++key) visit(p.indices[n] * rows_.size + key);
    if (!p.link_heads || rows_.head(row) < p.heads - p.link_heads) return;
    const int64_t own = (rows_.r.batch + 1) * p.link_rows + rows_.position(row) - p.length;
    for (int64_t n = own * p.link_width; n < (own + 1) * p.link_width; ++n)
      if (p.priors[n] > kMinusInf && p.links[n] < windows_[row] * rows_.size) visit(p.links[n]);
  }

  // Enters a row's openings, and turns its logits into the weights of the sinks and of the closed
  // groups. `peaks` arrives with the squared radii.
  void rank_row(int row, float* logits, float* peaks, int columns) const {
    const int groups = windows_[row], per_group = rows_.per_group;
    flip_seen(row);
    for (int n = groups * rows_.size; n < kSinks; ++n) logits[n] = kMinusInf;
    for (int n = 0; n < columns; n += kLanes) {
      const Vec none = splat(kMinusInf);
      const Vec prior = hide(Vec{}, kSinks + groups - n) < 0 ? load(priors_ + n) : none;
      const auto [logit, peak] = estimate(load(logits + n), load(peaks + n), logs_[rows_.size]);
      store(logits + n, prior > none ? logit + prior : none);
      store(peaks + n, prior > none ? peak : none);
    }
    store(peaks, hide(load(peaks), kSinks));
    const int found = choose_groups(p, peaks, logits, columns, rows_.log_total(row), opened_);
    for (int n = 0; n < found; ++n) {
      const int group = opened_[n] - kSinks, table = group < clusters_ ? 0 : rows_.strips;
      logits[opened_[n]] = kMinusInf;
      for (int strip = group * per_group; strip < (group + 1) * per_group; ++strip)
        openings_.add(table + strip, row, hidden_[strip]);
      if (p.tally.data)
        ++rows_.of<int32_t>(p.tally, row)[smaller<int64_t>(group, p.tally_width - 1)];
    }
    flip_seen(row);
    for (int n = kSinks; n < columns && !p.summaries; ++n) logits[n] = kMinusInf;
    rows_.raise_top(row, __builtin_fmaxf(largest(logits, columns), rows_.top(row)));
    rows_.weigh(row, logits, columns);
  }

  const Clustered& p;
  const RangeRows& rows_;
  Openings& openings_;
  const int stride_;
  const Table squares_, values_, sinks_;
  float *const keys_, *const logits_, *const peaks_;
  float* const priors_;     // by column: the logarithm of the keys that it stands for
  float* const logs_;       // of each such number
  int32_t* const windows_;  // by row: its window's first block
  int32_t* const opened_;
  uint64_t* const order_;   // the rows, by their number of clusters
  uint32_t* const hidden_;  // by strip: the keys that are taken out
  int clusters_ = 0;        // of the panel
};

}  // namespace
}  // namespace gzattn
