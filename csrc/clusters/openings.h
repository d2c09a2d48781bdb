// Attention over the real keys of the groups that a range's queries open.
//
// The openings are sorted by strip, so that a strip is fetched once for the whole range. A query
// meets its strips in a fixed order, and no sum mixes queries, so its bits do not depend on others.
#pragma once

#include "range.h"

namespace gzattn {
namespace {

constexpr int kPanelRows = 64;  // that are ranked together

class Openings {
 public:
  Openings(const RangeRows& rows, Arena& arena)
      : rows_(rows),
        capacity_(int64_t(smaller(rows.count, kPanelRows)) * rows.strips + rows.count * kUsual),
        keys_(take<float>(arena, in_bands(rows.p.dim) * kStrip)),
        values_(arena, kStrip, rows.p.value_dim),
        ends_(take<int32_t>(arena, 2 * rows.strips + 1)),
        added_(take<Opening>(arena, capacity_)),
        sorted_(take<Opening>(arena, capacity_ + kAbreast)) {}

  // Whether this many more rows can open all their groups.
  bool has_room(int rows) const { return count_ + int64_t(rows) * rows_.strips <= capacity_; }

  // The row is to see those keys of a strip whose bits are not `hidden`. Strips count through the
  // clusters, and then through the blocks.
  GZ_INLINE void add(int strip, int row, uint32_t hidden) {
    added_[count_++] = {strip, row, hidden};
  }

  // Adds them all to their rows' softmax, and forgets them.
  template <class T>
  void attend() {
    if (!count_) return;
    sort();
    const Clustered& p = rows_.p;
    Strip<T> both[2], *own = both, *next = both + 1;
    find(sorted_[0].strip, *next);
    for (int64_t first = 0, stop; first < count_; first = stop) {
      Strip<T>* const done = own;
      own = next, next = done;
      stop = ends_[sorted_[first].strip];
      find(sorted_[stop].strip, *next);
      int key = 0;
      auto fetch = [&](int count) {
        for (const int end = smaller(key + count, kStrip); key < end; ++key)
          prefetch_row(next->keys[key], p.dim), prefetch_row(next->values[key], p.value_dim);
      };
      // The next strip is requested at an even pace. With few rows, packing takes most of the time.
      const int rows = int(stop - first), step = (kStrip * kAbreast + rows - 1) / rows;
      const int early = rows <= 2 * kAbreast;
      pack_keys(own->keys, 0, int(p.dim), keys_, [&] { fetch(2 * early); });
      for (int n = 0; n < own->count; ++n)
        widen(own->values[n], values_.width, values_.at(n)), fetch(n & early);
      for (; first < stop; first += kAbreast) {
        fetch(step);
        attend_strip(sorted_ + first, int(smaller<int64_t>(kAbreast, stop - first)), own->count);
      }
    }
    count_ = 0;
  }

 private:
  static constexpr int kUsual = 96;       // few ranges have more openings to a row
  static constexpr float kHeadroom = 12;  // logits may pass a row's top by this before it moves

  struct Opening {
    int32_t strip, row;
    uint32_t hidden;
  };
  template <class T>
  struct Strip {
    T *keys[kStrip], *values[kStrip];  // the last one repeats, to fill them
    int count;
  };

  void sort() {
    memset(ends_, 0, (2 * rows_.strips + 1) * sizeof(int32_t));
    for (int64_t n = 0; n < count_; ++n) ++ends_[added_[n].strip + 1];
    for (int strip = 0; strip < 2 * rows_.strips; ++strip) ends_[strip + 1] += ends_[strip];
    for (int64_t n = 0; n < count_; ++n) sorted_[ends_[added_[n].strip]++] = added_[n];
    for (int n = 0; n < kAbreast; ++n) sorted_[count_ + n] = sorted_[count_ - 1];  // to look ahead
  }

  template <class T>
  void find(int strip, Strip<T>& to) const {
    const Clustered& p = rows_.p;
    const int within = strip % rows_.per_group * kStrip;
    const int first = strip % rows_.strips / rows_.per_group * rows_.size + within;
    const int32_t* const members = row_of<int32_t>(p.members, rows_.r, 0);
    T *const keys = row_of<T>(p.k, rows_.r, 0), *const values = row_of<T>(p.v, rows_.r, 0);
    to.count = smaller(kStrip, smaller(rows_.size - within, int(p.length) - first));
    for (int n = 0; n < kStrip; ++n) {
      const int slot = first + smaller(n, to.count - 1);
      const int key = strip < rows_.strips ? members[slot] : slot;
      to.keys[n] = keys + key * p.k.row, to.values[n] = values + key * p.v.row;
    }
  }

  // For up to kAbreast openings of the packed strip.
  GZ_INLINE void attend_strip(const Opening* openings, int count, int keys) const {
    const RangeRows rows = rows_;  // a copy stays in registers
    alignas(64) float logits[kAbreast][kStrip];
    float *queries[kAbreast], *sums[kAbreast];
    for (int n = 0; n < count; ++n) {
      queries[n] = rows.query(openings[n].row), sums[n] = rows.sums(openings[n].row);
      prefetch_row(sums[n], values_.stride + 1);
    }
    score_strip(queries, count, keys_, int(rows.p.dim), logits[0], kStrip);
    const uint32_t absent = keys < kStrip ? ~0u << keys : 0;
    for (int n = 0; n < count; ++n) {
      const int row = openings[n].row;
      prefetch_row(rows.query(openings[count + n].row), rows.p.dim);
      for (uint32_t bits = openings[n].hidden | absent; bits; bits &= bits - 1)
        logits[n][__builtin_ctz(bits)] = kMinusInf;
      Vec most = load(logits[n]);
      GZ_UNROLL
      for (int key = kLanes; key < kStrip; key += kLanes) most = max(most, load(logits[n] + key));
      if (__builtin_expect(reaching(most, splat(rows.top(row) + kHeadroom)), 0))
        rows.raise_top(row, max_lanes(most));
      rows.weigh(row, logits[n], kStrip);
    }
    weigh_strip(logits[0], kStrip, count, values_, keys, sums);
  }

  const RangeRows& rows_;
  const int64_t capacity_;
  float* const keys_;
  const Table values_;
  int32_t* const ends_;  // of each strip's openings in `sorted_`
  Opening *const added_, *const sorted_;
  int64_t count_ = 0;
};

}  // namespace
}  // namespace gzattn
