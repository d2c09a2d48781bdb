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
    const Keys* const chosen = all.first;
    const int64_t count = all.stop - all.first;
    int held = 0;
    for (int64_t n = 0; n < count; ++n) {
      __builtin_prefetch(panel_.members(chosen[smaller(n + kAhead, count - 1)].strip).places +
                         kStrip / 2);
      __builtin_prefetch(panel_.members(chosen[smaller(n + kAhead, count - 1)].strip).places);
      const auto [places, first] = panel_.members(chosen[n].strip);
      const int row = chosen[n].row;
      int32_t *rows = rows_ + held, *keys = keys_ + held;
      uint64_t bits = chosen[n].bits;
      held += __builtin_popcountll(bits);
      do {  // several at a time, since the end is hard to predict
        GZ_UNROLL
        for (int i = 0; i < 4; ++i, bits &= bits - 1)
          *rows++ = row, *keys++ = first + places[__builtin_ctzll(bits | 1ull << 32) % kStrip];
      } while (bits);
      if (held >= kBatch || (held && n + 1 == count)) attend(held), held = 0;
    }
  }

 private:
  // A long batch keeps the queries in L1 while it reads keys, and the sums while it reads values.
  static constexpr int kBatch = 2048, kAhead = 24, kRoom = kBatch + 2 * kStrip + kAhead;
  static constexpr float kHeadroom = 12;  // logits may pass a row's top by this before it moves

  void attend(int count) const {
    for (int n = count; n < count + kLanes + kAhead; ++n)
      rows_[n] = rows_[count - 1], keys_[n] = keys_[count - 1];
    typed(panel_.keys.dtype, nullptr, [&](auto* type) { score(type, count); });
    for (int n = 0; n < count; n += kLanes)
      store(weights_ + n, power_of_two(load(logits_ + n) - load(tops_ + n)));
    typed(panel_.values.dtype, nullptr, [&](auto* type) { mix(type, count); });
  }

  template <class T>
  GZ_APART void score(const T*, int count) const {
    const Head keys = panel_.keys;  // copies stay in registers
    const Table queries = panel_.queries;
    for (int n = 0; n < kAhead; ++n) keys.request(keys_[n]);
    for (int first = 0; first < count; first += kLanes) {
      Vec dots[kLanes];
      for (int n = first; n < first + kLanes; ++n) {
        const float* const query = queries[rows_[n]];
        const char* const later = keys.at(keys_[n + kAhead]);
        Vec dot = {};
        each_vector((const T*)keys.at(keys_[n]), keys.width, later,
                    [&](int64_t column, Vec x) { dot = fma(load(query + column), x, dot); });
        dots[n - first] = dot, tops_[n] = panel_.top(rows_[n]);
      }
      store(logits_ + first, panel_.cap(sum_each(dots)));
    }
  }

  template <class T>
  GZ_APART void mix(const T*, int count) const {
    const Head values = panel_.values;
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
      panel_.add_weights(row, weight * (1.f / kLanes));
      float* const sum = sums[row];
      const char* const later = values.at(keys_[n + kAhead]);
      each_vector((const T*)values.at(keys_[n]), values.width, later, [&](int64_t column, Vec x) {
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
