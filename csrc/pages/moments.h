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

  static GZ_INLINE Vec read(const uint16_t* row, const float* offsets, int width, int64_t column) {
    return fma(to_floats(load_u16(row + column)), load(offsets + width + column),
               load(offsets + column));
  }

  GZ_INLINE float* offsets() const { return (float*)data; }
  GZ_INLINE float* steps() const { return offsets() + width; }
  GZ_INLINE uint16_t* row(int64_t cluster) const {
    return (uint16_t*)(steps() + width) + cluster * width;
  }
};

}  // namespace
}  // namespace gzattn
