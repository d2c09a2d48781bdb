// Dot products of rounded queries with a strip of codes. PageLayout gives the format.
#pragma once

#include "rows.h"

namespace gzattn {
namespace {

// Queries times the units of one page, as bytes.
class RoundedQueries {
 public:
  struct alignas(16) Scale {
    float step, offset;  // from a dot product with the stored codes to one with the true ones
    float length;
  };
  Scale* const scales;  // by row

  RoundedQueries(Scratch& scratch, int rows, int dim)
      : scales(scratch.take<Scale>(rows)), bytes_(scratch.take<char>(rows * dim)) {}

  template <class Dim>
  GZ_APART void round(Dim width, Table queries, const uint8_t* rows, int count,
                      const float* units) const {
    const int64_t dim = width;
    auto each_product = [&](int row, auto visit) __attribute__((always_inline)) {
      const float* const query = queries[row];
      GZ_UNROLL_BY(4)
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

  // Fills logits[n][key] with base(rows[n], n) plus the dot product of that row with the key's code
  // times its size, in the tallest tiles that fit.
  template <int Rows = kLanes == 8 ? 4 : 8, class Base>
  GZ_INLINE void multiply(int64_t dim, const char* strip, const uint8_t* rows, int64_t count,
                          Base base, float* logits, int64_t n = 0) const {
    for (; n + Rows <= count; n += Rows) {
      float bases[Rows];
      GZ_UNROLL
      for (int r = 0; r < Rows; ++r) bases[r] = base(rows[n + r], n + r);
      for (int key = 0; key < kStrip; key += 2 * kLanes)
        tile<Rows>(dim, strip, key, rows + n, bases, logits + n * kStrip);
    }
    if constexpr (Rows > 1) multiply<Rows / 2>(dim, strip, rows, count, base, logits, n);
  }

 private:
  // For two vectors of keys.
  template <int Rows>
  GZ_INLINE void tile(int64_t dim, const char* strip, int64_t key, const uint8_t* rows,
                      const float* bases, float* logits) const {
    const char *queries[Rows], *codes = strip + 4 * key;
    GZ_UNROLL
    for (int r = 0; r < Rows; ++r) queries[r] = bytes_ + rows[r] * dim;
    Bits dots[Rows][2] = {}, sums[Rows][2] = {};
    for (int64_t d = 0; d < dim; d += 32) {
      GZ_UNROLL
      for (int word = 0; word < 8; ++word) {
        Bits own[2];
        GZ_UNROLL
        for (int v = 0; v < 2; ++v) {
          const Bits both = (Bits)load_raw(codes + word / 2 * 4 * kStrip + v * sizeof(Vec));
          own[v] = in_register(both >> word % 2 * 4 & 0x0f0f0f0f);
        }
        GZ_UNROLL
        for (int r = 0; r < Rows; ++r) {
          const Bits features = Bits{} + *(const uint32_t*)(queries[r] + d + 4 * word);
          GZ_UNROLL
          for (int v = 0; v < 2; ++v)
            sums[r][v] = in_register(dot_bytes(own[v], features, sums[r][v]));
        }
      }
      codes += 16 * kStrip;
#ifndef GZ_BYTE_DOT  // the sums are narrow
      GZ_UNROLL
      for (int r = 0; r < Rows; ++r) GZ_UNROLL
      for (int v = 0; v < 2; ++v) dots[r][v] += finish_dot(sums[r][v]), sums[r][v] = Bits{};
#endif
    }
    const F16* const sizes = (F16*)(strip + kStrip * dim / 2) + key;
    const Vec size[] = {load(sizes), load(sizes + kLanes)};
    GZ_UNROLL
    for (int r = 0; r < Rows; ++r) {
      const Scale scale = scales[rows[r]];
      GZ_UNROLL
      for (int v = 0; v < 2; ++v) {
        const Vec dot =
            fma(to_floats(dots[r][v] + sums[r][v]), splat(scale.step), splat(scale.offset));
        store(logits + r * kStrip + key + v * kLanes, fma(dot, size[v], splat(bases[r])));
      }
    }
  }

  char* const bytes_;
};

}  // namespace
}  // namespace gzattn
