// Dot products of rounded queries with a strip of codes. PageLayout gives the format.
#pragma once

#include "rows.h"

namespace gzattn {
namespace {

// Queries times the units of one page, as bytes.
class RoundedQueries {
 public:
  struct Scale {
    float step, offset;  // from a dot product with the stored codes to one with the true ones
    float length;
  };
  Scale* const scales;  // by row

  RoundedQueries(Scratch& scratch, int rows, int dim)
      : scales(scratch.take<Scale>(rows)),
        dim_(dim),
        bytes_(scratch.take<char>(rows * dim)),
        codes_(scratch.take<char>(kStrip * dim)),
        sizes_(scratch.take<float>(kStrip)) {}

  GZ_APART void round(Table queries, const uint8_t* rows, int count, const float* units) const {
    const int64_t dim = dim_;
    auto each_product = [&](int row, auto visit) __attribute__((always_inline)) {
      const float* const query = queries[row];
      for (int64_t first = 0; first < dim; first += kStrip) GZ_UNROLL
      for (int d = 0; d < kStrip; d += kLanes)
        visit(first + d, load(query + first + d) * load(units + first + d));
    };
    // In two passes, the long chains of dependent steps of several rows overlap.
    for (int n = 0; n < count; ++n) {
      Vec largest = splat(1e-20f), squares = {};
      each_product(rows[n], [&](int64_t, Vec x) {
        largest = max(abs(x), largest), squares = fma(x, x, squares);
      });
      scales[rows[n]] = {max_lanes(largest) * (1 / 127.f), 0, sqrt(splat(sum_lanes(squares)))[0]};
    }
    for (int n = 0; n < count; ++n) {
      Scale& scale = scales[rows[n]];
      char* const bytes = bytes_ + rows[n] * dim;
      const Vec factor = splat(1 / scale.step), shift = splat(0x1.8p23f);  // which rounds a sum
      Bits sum = {};
      each_product(rows[n], [&](int64_t d, Vec x) {
        const Bits number = (Bits)fma(x, factor, shift) - (Bits)shift;
        store_i8(bytes + d, number), sum += number;
      });
      scale.offset = -7.5f * scale.step * sum_lanes(to_floats(sum));
    }
  }

  // Fills dots[n][key] for rows[n], gives the keys' sizes, and requests the strip `later`.
  GZ_APART const float* multiply(const char* strip, const char* later, const uint8_t* rows,
                                 int count, Table dots) const {
    const int64_t bytes = kStrip * dim_ / 2;
    float* to = (float*)codes_;  // [dim / 4][kStrip] words, with a byte for each feature
    for (int64_t n = 0; n < bytes; n += 4 * kStrip, to += 2 * kStrip) {
      __builtin_prefetch(later + n), __builtin_prefetch(later + n + 64);
      GZ_UNROLL
      for (int key = 0; key < kStrip; key += kLanes) {
        const Bits both = (Bits)load_raw(strip + n + 4 * key);
        store(to + key, (Vec)(both & 0x0f0f0f0f)),
            store(to + kStrip + key, (Vec)(both >> 4 & 0x0f0f0f0f));
      }
    }
    each_vector((F16*)(strip + bytes), kStrip, later + bytes,
                [&](int64_t key, Vec x) { store(sizes_ + key, x); });
    int n = 0;
    for (; n + kAbreast <= count; n += kAbreast) multiply_rows<kAbreast>(rows + n, dots.from(n));
    for (; n < count; ++n) multiply_rows<1>(rows + n, dots.from(n));
    return sizes_;
  }

 private:
  static constexpr int kAbreast = kLanes == 16 ? 4 : kLanes == 8 ? 2 : 1;  // 8 vectors of sums

  template <int Rows>
  GZ_INLINE void multiply_rows(const uint8_t* rows, Table to) const {
    const int64_t dim = dim_;
    const char* queries[Rows];
    GZ_UNROLL
    for (int r = 0; r < Rows; ++r) queries[r] = bytes_ + rows[r] * dim;
    const char* codes = codes_;
    for (int64_t d = 0; d < dim; d += 32) {
      Bits sums[Rows][kStripVecs] = {};
      GZ_UNROLL
      for (int word = 0; word < 8; ++word, codes += 4 * kStrip) {
        Bits features[Rows];
        GZ_UNROLL
        for (int r = 0; r < Rows; ++r)
          features[r] = Bits{} + *(const uint32_t*)(queries[r] + d + 4 * word);
        GZ_UNROLL
        for (int v = 0; v < kStripVecs; ++v) {
          const Bits own = in_register((Bits)load_raw(codes + v * sizeof(Vec)));
          GZ_UNROLL
          for (int r = 0; r < Rows; ++r)
            sums[r][v] = in_register(dot_bytes(own, features[r], sums[r][v]));
        }
      }
      GZ_UNROLL
      for (int r = 0; r < Rows; ++r) GZ_UNROLL
      for (int v = 0; v < kStripVecs; ++v) {
        const Vec dot = to_floats(finish_dot(sums[r][v]));
        store(to[r] + v * kLanes, d ? load(to[r] + v * kLanes) + dot : dot);
      }
    }
  }

  const int dim_;
  char *const bytes_, *const codes_;
  float* const sizes_;
};

}  // namespace
}  // namespace gzattn
