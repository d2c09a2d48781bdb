// Attention over the real keys of the groups that a range's queries open.
//
// The openings are sorted by strip, so that a strip is fetched once for the whole range. A query
// meets its strips in a fixed order, and no sum mixes queries, so no cut into ranges changes a bit.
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
    for (int64_t n = 0; n < count_ && !packs(rows_.p); ++n)  // too few rows to hide these misses
      if (sorted_[n].strip < rows_.strips)
        prefetch_row(members() + first_slot(sorted_[n].strip), kStrip);
    Strip<T> both[2], *own = both, *next = both + 1;
    find(sorted_[0].strip, *next);
    for (int64_t first = 0, stop; first < count_; first = stop) {
      Strip<T>* const done = own;
      own = next, next = done;
      stop = ends_[sorted_[first].strip];
      find(sorted_[stop].strip, *next);
      packs(rows_.p) ? attend_packed(*own, *next, first, stop)
                     : attend_in_place(*own, *next, first, stop);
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
    T* rows[2 * kStrip + kRowsToCome];  // keys and then values, where the last repeats to fill them
    int count;
  };

  void sort() {
    memset(ends_, 0, (2 * rows_.strips + 1) * sizeof(int32_t));
    for (int64_t n = 0; n < count_; ++n) ++ends_[added_[n].strip + 1];
    for (int strip = 0; strip < 2 * rows_.strips; ++strip) ends_[strip + 1] += ends_[strip];
    for (int64_t n = 0; n < count_; ++n) sorted_[ends_[added_[n].strip]++] = added_[n];
    for (int n = 0; n < kAbreast; ++n) sorted_[count_ + n] = sorted_[count_ - 1];  // to look ahead
  }

  const int32_t* members() const { return row_of<int32_t>(rows_.p.members, rows_.r, 0); }
  int first_slot(int strip) const {
    return strip % rows_.strips / rows_.per_group * rows_.size + strip % rows_.per_group * kStrip;
  }

  template <class T>
  void find(int strip, Strip<T>& to) const {
    const Clustered& p = rows_.p;
    const int first = first_slot(strip), within = first % rows_.size;
    const int32_t* const members = this->members();
    T *const keys = row_of<T>(p.k, rows_.r, 0), *const values = row_of<T>(p.v, rows_.r, 0);
    to.count = smaller(kStrip, smaller(rows_.size - within, int(p.length) - first));
    for (int n = 0; n < kStrip; ++n) {
      const int slot = first + smaller(n, to.count - 1);
      const int key = strip < rows_.strips ? members[slot] : slot;
      to.rows[n] = keys + key * p.k.row, to.rows[kStrip + n] = values + key * p.v.row;
    }
  }

  // The openings from `first` to `stop`, which are those of `own`.
  template <class T>
  void attend_packed(const Strip<T>& own, const Strip<T>& next, int64_t first, int64_t stop) const {
    const Clustered& p = rows_.p;
    int key = 0;
    auto fetch = [&](int count) {
      for (const int end = smaller(key + count, kStrip); key < end; ++key)
        prefetch_row(next.rows[key], p.dim), prefetch_row(next.rows[kStrip + key], p.value_dim);
    };
    // The next strip is requested at an even pace. With few rows, packing takes most of the time.
    const int rows = int(stop - first), step = (kStrip * kAbreast + rows - 1) / rows;
    const int early = rows <= 2 * kAbreast;
    pack_keys(own.rows, 0, int(p.dim), keys_, [&] { fetch(2 * early); });
    for (int n = 0; n < own.count; ++n)
      widen(own.rows[kStrip + n], values_.width, values_.at(n)), fetch(n & early);
    for (; first < stop; first += kAbreast) {
      const int count = int(smaller<int64_t>(kAbreast, stop - first));
      fetch(step);
      attend_strip(
          sorted_ + first, count, own.count,
          [&](float* const* queries, float* logits) {
            score_strip(queries, count, keys_, int(p.dim), logits, kStrip);
          },
          [&](float* weights, float* const* sums) {
            weigh_strip(weights, kStrip, count, values_, own.count, sums);
          });
    }
  }
  // As that, for at most kAbreast.
  template <class T>
  void attend_in_place(Strip<T>& own, const Strip<T>& next, int64_t first, int64_t stop) const {
    memcpy(own.rows + 2 * kStrip, next.rows, kRowsToCome * sizeof(T*));
    const int count = int(stop - first);
    const Scattered<T> keys{own.rows, int(rows_.p.dim), count},
        values{own.rows + kStrip, values_.width, count};
    attend_strip(
        sorted_ + first, count, own.count,
        [&](float* const* queries, float* logits) { keys.score(kStrip, queries, logits, kStrip); },
        [&](float* weights, float* const* sums) { values.mix(own.count, weights, kStrip, sums); });
  }

  // For up to kAbreast openings of one strip, whose two products are `score` and `mix`.
  template <class Score, class Mix>
  GZ_INLINE void attend_strip(const Opening* openings, int count, int keys, Score score,
                              Mix mix) const {
    const RangeRows rows = rows_;  // a copy stays in registers
    alignas(64) float logits[kAbreast][kStrip];
    float *queries[kAbreast], *sums[kAbreast];
    for (int n = 0; n < count; ++n) {
      queries[n] = rows.query(openings[n].row), sums[n] = rows.sums(openings[n].row);
      prefetch_row(sums[n], values_.stride + 1);
    }
    score(queries, logits[0]);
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
    mix(logits[0], sums);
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
