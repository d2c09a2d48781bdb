// Reading single keys for single queries.
//
// They come cluster by cluster, so a key is fetched once for the whole panel. A query meets its
// keys in a fixed order and one at a time, so its bits do not depend on the other queries.
#pragma once

#include "panel.h"

namespace gzattn {
namespace {

class Reader {
 public:
  Reader(const Panel& panel, Scratch& scratch)
      : panel_(panel),
        rows_(scratch.take<int32_t>(kRoom)),
        keys_(scratch.take<int32_t>(kRoom)),
        logits_(scratch.take<float>(kRoom)),
        tops_(scratch.take<float>(kRoom)),
        weights_(scratch.take<float>(kRoom)) {}

  GZ_APART void read(Chosen all) const {
    const int32_t* const cells = panel_.sequence.cells;
    int held = 0;
    for (const Keys* own = all.first; own < all.stop;) {
      const int strip = own->strip;
      const auto [places, first] = panel_.members(strip);
      const int32_t* const later =
          panel_.members(smaller(own + kAhead, all.stop - 1)->strip).places;
      __builtin_prefetch(later), __builtin_prefetch(later + kStrip / 2);
      for (; own < all.stop && own->strip == strip && held < kBatch; ++own) {
        int32_t *rows = rows_ + held, *keys = keys_ + held;
        const int row = own->row;
        uint64_t bits = own->bits;
        held += __builtin_popcountll(bits);
        do {  // several at a time, since the end is hard to predict
          GZ_UNROLL
          for (int i = 0; i < 4; ++i, bits &= bits - 1)
            *rows++ = row, *keys++ = first + places[__builtin_ctzll(bits | 1ull << 32) % kStrip];
        } while (bits);
      }
      if (held < kBatch && own < all.stop) continue;
      for (int n = 0; cells && n < held; ++n) keys_[n] = cells[keys_[n]];
      attend(held), held = 0;
    }
  }

 private:
  // A long batch keeps the queries in L1 while it reads keys, and the sums while it reads values.
  static constexpr int kBatch = 2048, kAhead = 64, kRoom = kBatch + 2 * kStrip + kAhead;
  static constexpr float kHeadroom = 12;  // logits may pass a row's top by this before it moves

  void attend(int count) const {
    for (int n = count; n < count + kLanes + kAhead; ++n)
      rows_[n] = rows_[count - 1], keys_[n] = keys_[count - 1];
    typed(panel_.keys.dtype, nullptr, [&](auto* type) {
      sized(panel_.keys.width, [&](auto width) { score(type, width, count); });
    });
    for (int n = 0; n < count; n += kLanes)
      store(weights_ + n, power_of_two(load(logits_ + n) - load(tops_ + n)));
    typed(panel_.values.dtype, nullptr, [&](auto* type) {
      sized(panel_.values.width, [&](auto width) { mix(type, width, count); });
    });
  }

  template <class T, class Width>
  GZ_APART void score(const T*, Width width, int count) const {
    const Head keys = panel_.keys.by_cell();  // copies stay in registers
    const Table queries = panel_.queries;
    for (int n = 0; n < kAhead; ++n) keys.request(keys_[n]);
    for (int first = 0; first < count; first += kLanes) {
      Vec dots[kLanes];
      for (int n = first; n < first + kLanes; ++n) {
        const float* const query = queries[rows_[n]];
        const char* const later = keys.at(keys_[n + kAhead]);
        Vec dot = {};
        each_vector((const T*)keys.at(keys_[n]), width, later,
                    [&](int64_t column, Vec x) { dot = fma(load(query + column), x, dot); });
        dots[n - first] = dot, tops_[n] = panel_.top(rows_[n]);
      }
      store(logits_ + first, panel_.cap(sum_each(dots)));
    }
  }

  template <class T, class Width>
  GZ_APART void mix(const T*, Width width, int count) const {
    const Head values = panel_.values.by_cell();
    const Table sums = panel_.sums;
    for (int n = 0; n < kAhead; ++n) values.request(keys_[n]);
    bool moved = false;  // whether some of the weights are out of date
    for (int n = 0; n < count; ++n) {
      const int row = rows_[n];
      Vec weight = splat(weights_[n]);
      if (__builtin_expect(moved |= logits_[n] > tops_[n] + kHeadroom, 0)) {
        if (logits_[n] > panel_.top(row) + kHeadroom) panel_.raise_top(row, logits_[n]);
        if (tops_[n] != panel_.top(row)) weight = power_of_two(splat(logits_[n] - panel_.top(row)));
      }
      panel_.add_weight(row, weight[0]);
      float* const sum = sums[row];
      const char* const later = values.at(keys_[n + kAhead]);
      each_vector((const T*)values.at(keys_[n]), width, later, [&](int64_t column, Vec x) {
        store(sum + column, fma(weight, x, load(sum + column)));
      });
    }
  }

  const Panel& panel_;
  int32_t *const rows_, *const keys_;
  float *const logits_, *const tops_, *const weights_;
};

}  // namespace
}  // namespace gzattn
