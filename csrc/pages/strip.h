// Strips of stored rows, and their products with queries and with weights.
//
// For many queries it pays to widen a strip to floats first. A few would wait for that, so they
// take each row as it arrives from memory, and request a later one meanwhile.
#pragma once

#include "moments.h"

namespace gzattn {
namespace {

// Up to kStrip keys, values or moments. The last repeats to fill them.
struct Strip {
  DType dtype;
  int count, width;
  const char *rows[kStrip], *later[kStrip];
  const float* offsets[kStrip];  // of each row's Moments, if that is what they are

  // Of the keys key(n), with those of upcoming(n) to be requested.
  template <class Key, class Upcoming>
  GZ_INLINE Strip(const Head& x, int count, Key key, Upcoming upcoming, Table space)
      : dtype(x.dtype), count(count), width(x.width) {
    for (int n = 0; n < count; ++n) rows[n] = x.at(key(n)), later[n] = upcoming(n);
    for (int n = 0; width % kStrip && n < count; ++n)
      widen(dtype, rows[n], width, space[n]), rows[n] = (char*)space[n];
    if (width % kStrip) dtype = DType::f32, width = round_up(width, kStrip);
    offsets[0] = nullptr, pad();
  }
  Strip(int count, int width) : dtype(DType::f16), count(count), width(width) {}

  void pad() {
    for (int n = count; n < kStrip; ++n)
      rows[n] = rows[n - 1], later[n] = later[n - 1], offsets[n] = offsets[0] ? offsets[n - 1] : 0;
  }

  template <class T>
  struct Of {
    const Strip& strip;
    GZ_INLINE Vec operator()(int64_t n, int64_t column) const {
      if constexpr (std::is_same_v<T, uint16_t>)
        return Moments::read((const T*)strip.rows[n], strip.offsets[n], strip.width, column);
      else
        return load_at((const T*)strip.rows[n], column);
    }
    GZ_INLINE void request(int64_t n, int64_t column) const {
      request_at((const T*)strip.later[n], column);
    }
  };
  // Calls use(rows), where rows(n, column) is a vector of floats.
  template <class Use>
  GZ_INLINE void read(Use use) const {
    if (offsets[0]) return use(Of<uint16_t>{*this});
    typed(dtype, nullptr, [&](auto* row) { use(Of<std::decay_t<decltype(*row)>>{*this}); });
  }

  GZ_APART Table floats(Table space) const {
    read([&](auto from) {
      for (int64_t n = 0; n < count; ++n)
        for (int64_t first = 0; first < width; first += kStrip) {
          from.request(n, first);
          GZ_UNROLL
          for (int d = 0; d < kStrip; d += kLanes) store(space[n] + first + d, from(n, first + d));
        }
    });
    return space;
  }
};

struct Floats {
  Table rows;
  GZ_INLINE Vec operator()(int64_t n, int64_t column) const { return load(rows[n] + column); }
  GZ_INLINE void request(int64_t, int64_t) const {}
};

// to[row][column] = the sum over n of left[row][n] * right(n, column), for Height rows and the
// columns from `column` on. Each sum runs in order, so its bits do not depend on the tile's shape.
template <bool Adds, bool Transposed, int Height, int Vecs, class Right>
GZ_INLINE void multiply_rows(Table left, Right right, int depth, int width, Table to,
                             int64_t column = 0) {
  for (; column + Vecs * kLanes <= width; column += Vecs * kLanes) {
    Vec sums[Height][Vecs] = {};
    for (int64_t n = 0; n < depth; ++n) {
      Vec rights[Vecs];
      GZ_UNROLL
      for (int v = 0; v < Vecs; ++v) {
        if (v % kStripVecs == 0) right.request(n, (column + v * kLanes) / kStrip * kStrip);
        rights[v] = right(n, column + v * kLanes);
      }
      GZ_UNROLL
      for (int r = 0; r < Height; ++r) {
        const Vec factor = splat(Transposed ? left[n][r] : left[r][n]);
        GZ_UNROLL
        for (int v = 0; v < Vecs; ++v)
          sums[r][v] = (Height > 1 ? accumulate : fma)(factor, rights[v], sums[r][v]);
      }
    }
    GZ_UNROLL
    for (int r = 0; r < Height; ++r) GZ_UNROLL
    for (int v = 0; v < Vecs; ++v) {
      float* const c = to[r] + column + v * kLanes;
      store(c, Adds ? load(c) + sums[r][v] : sums[r][v]);
    }
  }
  if constexpr (Vecs * kLanes > kStrip)
    multiply_rows<Adds, Transposed, Height, Vecs / 2>(left, right, depth, width, to, column);
}

// In the tallest tiles that fit. With `Transposed`, `left` is [n][row].
template <bool Adds, bool Transposed = false, int Height = kLanes == 8 ? 6 : 8, class Right>
GZ_APART void multiply(Table left, int rows, Right right, int depth, int width, Table to) {
  constexpr int kVecs = Height > 4 || (Height > 2 && kLanes == 8) ? 2 : 4;
  auto from = [&](int row) { return Transposed ? left.from(0, row) : left.from(row); };
  int row = 0;
  for (; row + Height <= rows; row += Height)
    multiply_rows<Adds, Transposed, Height, kVecs>(from(row), right, depth, width, to.from(row));
  if constexpr (Height > 1)
    if (row < rows)
      multiply<Adds, Transposed, smaller(Height - 1, 4)>(from(row), rows - row, right, depth, width,
                                                         to.from(row));
}

// sums[row] += the sum over n of weights[row][n] * values[n]
GZ_APART inline void mix(Table weights, int rows, const Strip& values, Table space, Table sums) {
  const int count = values.count, width = values.width;
  if (rows > 8)
    return multiply<true>(weights, rows, Floats{values.floats(space)}, count, width, sums);
  values.read(
      [&](auto right) { multiply<true, false, 4>(weights, rows, right, count, width, sums); });
}

// logits[row][n] = queries[row] . keys[n] for all kStrip keys, which it packs into vector lanes.
GZ_APART inline void score_packed(Table queries, int rows, const Strip& keys, Table packed,
                                  Table logits) {
  keys.read([&](auto from) {
    for (int n = 0; n < kStrip; n += kLanes)
      for (int64_t column = 0; column < keys.width; column += kLanes) {
        Vec square[kLanes];
        for (int i = 0; column % kStrip == 0 && i < kLanes; ++i) from.request(n + i, column);
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) square[i] = from(n + i, column);
        transpose(square);
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) store(packed[column + i] + n, square[i]);
      }
  });
  multiply<false>(queries, rows, Floats{packed}, keys.width, kStrip, logits);
}

// As that, for up to Height rows, and only for the vectors that hold a key.
template <int Height, class Keys>
GZ_APART void score_rows(Table queries, int rows, Keys keys, Table logits) {
  constexpr int kKeys = kLanes / Height;
  const float* own[Height];
  for (int r = 0; r < Height; ++r) own[r] = queries[smaller(r, rows - 1)];
  for (int64_t n = 0; n < round_up(keys.strip.count, kLanes); n += kKeys) {
    Vec dots[kLanes] = {};
    for (int64_t first = 0; first < keys.strip.width; first += kStrip) GZ_UNROLL
    for (int i = 0; i < kKeys; ++i) {
      keys.request(n + i, first);
      GZ_UNROLL
      for (int d = 0; d < kStrip; d += kLanes) {
        const Vec key = keys(n + i, first + d);
        GZ_UNROLL
        for (int r = 0; r < Height; ++r)
          dots[r * kKeys + i] = fma(load(own[r] + first + d), key, dots[r * kKeys + i]);
      }
    }
    float sums[kLanes];
    store(sums, sum_each(dots));
    GZ_UNROLL
    for (int r = 0; r < Height; ++r)
      if (r < rows) memcpy(logits[r] + n, sums + r * kKeys, kKeys * sizeof(float));
  }
}
GZ_APART inline void score_in_place(Table queries, int rows, const Strip& keys, Table logits) {
  keys.read([&](auto from) {
    int row = 0;
    for (; rows - row > 2; row += 4)
      score_rows<4>(queries.from(row), rows - row, from, logits.from(row));
    for (; row < rows; ++row) score_rows<1>(queries.from(row), 1, from, logits.from(row));
  });
}

}  // namespace
}  // namespace gzattn
