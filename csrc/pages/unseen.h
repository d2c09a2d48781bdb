// Which keys a query has yet to see: those that are no sinks, and that no mask has given it.
#pragma once

#include <initializer_list>

#include "panel.h"

namespace gzattn {
namespace {

class Unseen {
 public:
  const int per_span;
  const int columns;  // room for the clusters of any row, as a multiple of kStrip
  // These two are for the row of the last `turn_to`.
  float* const priors;     // by cluster: the logarithm of the number of its unseen keys
  uint32_t* const hidden;  // by strip of a cluster: a bit for each place that holds no such key

  Unseen(const Panel& panel, Scratch& scratch)
      : per_span(panel.layout.clusters),
        columns(round_up(
            panel.sequence.pages ? int(panel.job.last / panel.rule.span) * per_span : 0, kStrip)),
        priors(scratch.take<float>(columns)),
        hidden(scratch.take<uint32_t>(int64_t(columns) * panel.layout.strips)),
        panel_(panel),
        mask_(panel.sequence.mask),
        size_(int(panel.rule.block_size)),
        span_(int(panel.rule.span)),
        windows_(scratch.take<int32_t>(panel.rows)),
        logs_(scratch.take<float>(size_ + 1)),
        slots_(scratch.take<int32_t>(int64_t(columns) * size_)),
        inverted_(scratch.take<bool>(columns)) {}

  void start() {
    for (int row = 0; row < panel_.rows; ++row) {
      int64_t block = panel_.position(row) / size_;
      if (!mask_) block -= smaller(block, panel_.rule.window);
      for (int64_t n = mask_ ? list(row)[1] - 2 : 0; mask_ && n >= list(row)[0]; --n)
        block -= mask_->indices[n] == block - 1;
      windows_[row] = int(block) * size_;
      if (paged(row) > most_paged_) most_paged_ = paged(row);
    }
    if (!most_paged_) return;
    const int strips = panel_.layout.strips;
    for (int n = 0; n <= size_; ++n) logs_[n] = __builtin_log2f(float(n));
    for (int cluster = 0; cluster < columns; ++cluster) priors[cluster] = logs_[size_];
    memset(hidden, 0, sizeof(uint32_t) * columns * strips), memset(inverted_, 0, columns);
    for (int64_t cluster = 1; size_ % kStrip && cluster <= columns; ++cluster)
      hidden[cluster * strips - 1] = ~0u << size_ % kStrip;
    for (int key = 0; key < smaller(kSinks, most_paged_); ++key) flip(key);
  }

  // A row has the pages of the keys before this one, and reads those from here to `stop` exactly.
  int paged(int row) const { return panel_.sequence.pages ? windows_[row] / span_ * span_ : 0; }
  int stop(int row) const { return mask_ ? windows_[row] : panel_.position(row) + 1; }
  int most_clusters() const { return most_paged_ / size_; }

  // Calls visit(key) for the keys from `first` to `stop` that the mask gives a row.
  template <class Visit>
  void each_given(int row, int first, int stop, Visit visit) const {
    if (mask_) each_listed(row, first, stop, visit), each_linked(row, first, stop, visit);
  }

  void turn_to(int row) {
    if (!mask_) return;
    // A list serves a whole block of queries, so its keys seldom need to be put back.
    const bool other_list = row_ < 0 || list(row) != list(row_);
    for (const int own : {row_, row}) {
      if (own < 0) continue;
      if (other_list) each_listed(own, kSinks, paged(own), [&](int key) { flip(key); });
      each_linked(own, kSinks, paged(own), [&](int key) { flip(key); });
    }
    row_ = row;
  }

 private:
  // The offsets at which a row's list begins and ends.
  const int64_t* list(int row) const {
    const int64_t lists =
        panel_.sequence.batch * mask_->groups + mask_->head_group[panel_.head(row)];
    return mask_->offsets + lists * mask_->blocks + panel_.position(row) / size_;
  }

  template <class Visit>
  void each_listed(int row, int first, int stop, Visit visit) const {
    for (int64_t n = list(row)[0], end = list(row)[1]; n < end; ++n) {
      const int start = mask_->indices[n] * size_;
      for (int key = start < first ? first : start; key < smaller(start + size_, stop); ++key)
        visit(key);
    }
  }
  template <class Visit>
  void each_linked(int row, int first, int stop, Visit visit) const {
    const Problem& p = *mask_;
    if (panel_.head(row) < p.heads - p.link_heads) return;
    const int64_t own = (panel_.sequence.batch + 1) * p.link_rows + panel_.position(row) - p.length;
    for (int64_t n = own * p.link_width; n < (own + 1) * p.link_width; ++n)
      if (p.priors[n] > kMinusInf && first <= p.links[n] && p.links[n] < stop) visit(p.links[n]);
  }

  // Takes a key out of its cluster, or puts it back.
  void flip(int key) const {
    const int page = key / span_, first = page * span_, strips = panel_.layout.strips;
    if (!inverted_[page]) {
      const int32_t* const members = (int32_t*)panel_.page(page);
      for (int n = 0; n < span_; ++n) slots_[first + members[n]] = first + n;
      inverted_[page] = true;
    }
    const int cluster = slots_[key] / size_, place = slots_[key] % size_;
    uint32_t* const own = hidden + int64_t(cluster) * strips;
    own[place / kStrip] ^= 1u << place % kStrip;
    int left = 0;
    for (int n = 0; n < strips; ++n) left += __builtin_popcount(~own[n]);
    priors[cluster] = logs_[left];
  }

  const Panel& panel_;
  const Problem* const mask_;
  const int size_, span_;
  int32_t* const windows_;  // by row: its window's first key
  float* const logs_;       // of each number of keys
  int32_t* const slots_;    // by key: its place among the members of all pages,
  bool* const inverted_;    // for the pages that have been asked about
  int most_paged_ = 0, row_ = -1;
};

}  // namespace
}  // namespace gzattn
