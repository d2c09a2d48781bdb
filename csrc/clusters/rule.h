// Which groups a query opens, as in gzattn/attention/clusters/rule.py.
#pragma once

#include "range.h"

namespace gzattn {
namespace {

// The logit that each key of a closed group counts with, and the peak that ranks the group.
struct Estimate {
  Vec logit, peak;
};
GZ_INLINE Estimate estimate(Vec logit, Vec squared_radius, float log_size) {
  const Vec radius = sqrt(squared_radius), most = splat(4 * kLog2E);
  const Vec lift = squared_radius * (1 / (16 * kLog2E));
  return {logit + (lift < most ? lift : most),
          logit + max(1.5f * radius, log_size + 0.5f * radius)};
}

// Lists the columns to open in `opened`, which needs kStrip places to spare, and gives their count.
// `weights` are the logarithms of the columns' estimated weights, and `listed` that of the mask's.
GZ_INLINE int choose_groups(const Clustered& p, float* peaks, float* weights, int count,
                            float listed, int32_t* opened) {
  float floor = -kMinusInf;
  if (p.share > 0) {
    const float top = __builtin_fmaxf(largest(weights, count), listed);
    const float total = sum_lanes(sum_weights<false>(weights, count, top));
    floor = top + __builtin_log2f(p.share * (total + __builtin_exp2f(listed - top)));
  }
  floor = __builtin_fmaxf(floor, kLowest);
  int found = 0;
  for (int n = 0; n < count; n += kStrip) {
    uint64_t over = 0;
    for (int lane = 0; lane < kStrip; lane += kLanes)
      over |= reaching(load(peaks + n + lane), splat(floor)) << lane;
    int32_t* to = opened + found;
    found += __builtin_popcountll(over);
    do {  // several at a time, since the end is hard to predict
      GZ_UNROLL
      for (int i = 0; i < 6; ++i) *to++ = n + __builtin_ctzll(over | 1ull << 63), over &= over - 1;
    } while (over);
  }
  if (found < p.open)
    for (int n = 0; n < found; ++n) peaks[opened[n]] = kMinusInf;
  while (found < p.open) {  // the best of the rest, and the later one in a tie
    const Vec best = splat(largest(peaks, count));
    if (best[0] == kLowest) break;
    int n = count - kLanes;
    while (!reaching(load(peaks + n), best)) n -= kLanes;
    n += 31 - __builtin_clz(reaching(load(peaks + n), best));
    peaks[n] = kMinusInf, opened[found++] = n;
  }
  return found;
}

}  // namespace
}  // namespace gzattn
