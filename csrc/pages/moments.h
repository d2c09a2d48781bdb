// One kind of moments of a page's clusters, in 16 bits. PageLayout gives the format.
#pragma once

#include "rows.h"

namespace gzattn {
namespace {

struct Moments {
  char* data;
  int width;

  void write(Table from, int clusters) const {
    for (int column = 0; column < width; column += kLanes) {
      auto moment = [&](int cluster) { return load(from[cluster] + column); };
      Vec low = moment(0), high = low, spoilt = {};  // which a NaN or an infinity makes NaN
      for (int n = 0; n < clusters; ++n)
        low = min(moment(n), low), high = max(moment(n), high), spoilt += moment(n) * 0;
      const Vec step = (high - low) / 65535 + spoilt;
      store(offsets() + column, low), store(steps() + column, step);
      for (int n = 0; n < clusters; ++n)
        store_u16(row(n) + column, to_ints(min((moment(n) - low) / step + 0.5f, splat(65535))));
    }
  }

  GZ_INLINE const float* read(int cluster, float* to) const {
    const uint16_t* const from = row(cluster);
    for (int64_t first = 0; first < width; first += kStrip) GZ_UNROLL
    for (int n = 0; n < kStrip; n += kLanes) {
      const int64_t d = first + n;
      store(to + d, fma(to_floats(load_u16(from + d)), load(steps() + d), load(offsets() + d)));
    }
    return to;
  }

  GZ_INLINE void request(int cluster) const {
    if (cluster == 0) prefetch(data, 8 * width);
    prefetch((char*)row(cluster), 2 * width);
  }

  GZ_INLINE float* offsets() const { return (float*)data; }
  GZ_INLINE float* steps() const { return offsets() + width; }
  GZ_INLINE uint16_t* row(int64_t cluster) const {
    return (uint16_t*)(steps() + width) + cluster * width;
  }
};

}  // namespace
}  // namespace gzattn
