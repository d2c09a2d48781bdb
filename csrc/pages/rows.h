// Rows of any type as floats, and their products with queries. Only this file knows the types.
#pragma once

#include <type_traits>

#include "../kernel/operands.h"
#include "problem.h"

namespace gzattn {
namespace {

// Hands out pieces of a thread's scratch memory. Without any, it only counts them.
struct Scratch {
  char* memory;
  int64_t used = 0;

  template <class T>
  T* take(int64_t count) {
    T* const piece = (T*)(uintptr_t(memory) + used);
    used += (count * sizeof(T) + 63) / 64 * 64;
    return piece;
  }
};

struct Table {
  float* data;
  int64_t stride;

  Table(float* data, int64_t stride) : data(data), stride(stride) {}
  Table(Scratch& scratch, int64_t rows, int64_t width)
      : Table(scratch.take<float>(rows * width), width) {}
  GZ_INLINE float* operator[](int64_t row) const { return data + row * stride; }
  Table from(int64_t row, int64_t column = 0) const { return {(*this)[row] + column, stride}; }
};

GZ_INLINE void prefetch(const char* from, int64_t bytes) {
  const char* const end = from + bytes;
  for (from -= uintptr_t(from) % 64; from < end; from += 64) {
    __builtin_prefetch(from);
    asm volatile("");  // or GCC drops a loop that does nothing else
  }
}

inline float dot(const float* a, const float* b, int width) {
  Vec sum = {};
  for (int column = 0; column < width; column += kLanes)
    sum = fma(load(a + column), load(b + column), sum);
  return sum_lanes(sum);
}
// Unless it `Adds`, `to` counts as zeros.
template <bool Adds = true>
GZ_INLINE void add_scaled(float* to, const float* x, float factor, int width) {
  for (int64_t first = 0; first < width; first += kStrip) GZ_UNROLL
  for (int n = 0; n < kStrip; n += kLanes)
    store(to + first + n,
          fma(load(x + first + n), splat(factor), Adds ? load(to + first + n) : Vec{}));
}

constexpr int kStripVecs = kStrip / kLanes;

struct Q8 {
  F16 scale;
  int8_t numbers[kStrip];
};

// Calls visit(column, x) for each vector of a row, with zeros up to a multiple of kStrip. On the
// way it requests the row `later`.
template <class T, class Visit>
GZ_INLINE void each_vector(const T* row, int64_t width, const char* later, Visit visit) {
  int64_t column = 0;
  for (; column + kStrip <= width; column += kStrip) {
    GZ_UNROLL
    for (size_t line = 0; line < kStrip * sizeof(T); line += 64)
      __builtin_prefetch(later + column * sizeof(T) + line);
    GZ_UNROLL
    for (int n = 0; n < kStrip; n += kLanes) visit(column + n, load(row + column + n));
  }
  if (__builtin_expect(column < width, 0))
    for (const int64_t end = column + kStrip; column < end; column += kLanes)
      visit(column, Rows<T>{(T*)row, 0, 0, 1, int(width)}.get(0, int(column)));
}
template <class Visit>
GZ_INLINE void each_vector(const Q8* row, int64_t width, const char* later, Visit visit) {
  for (int64_t column = 0; column < width; column += kStrip, ++row) {
    __builtin_prefetch(later), __builtin_prefetch((later += sizeof(Q8)) - 1);
    const Vec scale = splat(load_f16(row)[0]);
    GZ_UNROLL
    for (int n = 0; n < kStrip; n += kLanes)
      visit(column + n, to_floats(load_i8(row->numbers + n)) * scale);
  }
}

// Calls use(row) with that address as a pointer to `dtype`.
template <class Use>
GZ_INLINE void typed(DType dtype, const char* row, Use use) {
  if (dtype == DType::f32) return use((const float*)row);
  if (dtype == DType::f16) return use((const F16*)row);
  dtype == DType::q8 ? use((const Q8*)row) : use((const BF16*)row);
}

GZ_APART inline void widen(DType dtype, const char* from, int width, float* to) {
  typed(dtype, from, [=](auto* row) {
    each_vector(row, width, from, [=](int64_t column, Vec x) { store(to + column, x); });
  });
}

// to = from * factor
inline void narrow(DType dtype, const float* from, float factor, int width, char* to) {
  auto put = [&](auto* row) {
    const Rows<std::remove_pointer_t<decltype(row)>> rows{row, 0, 0, 1, width};
    for (int n = 0; n < width; n += kLanes) rows.put(0, n, load(from + n) * factor);
  };
  dtype == DType::f32 ? put((float*)to) : dtype == DType::f16 ? put((F16*)to) : put((BF16*)to);
}

// The keys or the values of one head.
struct Head {
  const char* data;
  const int32_t* cells;
  int64_t stride;
  DType dtype;
  int width, bytes;

  Head(const Job& job, const Strided& x, int64_t width)
      : data(x.data + job.key_head * x.head),
        cells(job.sequence->cells),
        stride(x.row),
        dtype(x.dtype),
        width(int(width)),
        bytes(dtype == DType::q8 ? words<kStrip>(this->width) * int(sizeof(Q8))
                                 : this->width * (dtype == DType::f32 ? 4 : 2)) {}

  GZ_INLINE const char* at(int key) const { return data + (cells ? cells[key] : key) * stride; }
  GZ_INLINE void request(int key) const { prefetch(at(key), bytes); }
  // It copies to `space` only if it must.
  GZ_INLINE const float* floats(int key, float* space) const {
    if (dtype == DType::f32 && width % kStrip == 0) return (const float*)at(key);
    return widen(dtype, at(key), width, space), space;
  }
};

// Up to kStrip rows of floats. The last repeats to fill them.
struct Strip {
  const float* rows[kStrip];
  int count;

  template <class Row>
  GZ_INLINE Strip(int count, Row row) : count(count) {
    for (int n = 0; n < count; ++n) rows[n] = row(n);
    for (int n = count; n < kStrip; ++n) rows[n] = rows[count - 1];
  }
};

// to[row][column] = the sum over n of left[row][n] * right[n][column], for Height rows and the
// columns from `column` on. Each sum runs in order, so its bits do not depend on the tile's shape.
template <bool Adds, bool Transposed, int Height, int Vecs>
GZ_INLINE void multiply_rows(Table left, const float* const* right, int depth, int width, Table to,
                             int column = 0) {
  for (; column + Vecs * kLanes <= width; column += Vecs * kLanes) {
    Vec sums[Height][Vecs] = {};
    GZ_UNROLL_BY(2)
    for (int64_t n = 0; n < depth; ++n) {
      Vec rights[Vecs];
      GZ_UNROLL
      for (int v = 0; v < Vecs; ++v) rights[v] = load(right[n] + column + v * kLanes);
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

// With `Transposed`, `left` is [n][row].
template <bool Adds, bool Transposed = false>
GZ_APART void multiply(Table left, int rows, const float* const* right, int depth, int width,
                       Table to) {
  constexpr int kHeight = smaller(kTileRows * kTileVecs / 2, 8);
  auto from = [&](int row) { return Transposed ? left.from(0, row) : left.from(row); };
  int row = 0;
  for (; row + kHeight <= rows; row += kHeight)
    multiply_rows<Adds, Transposed, kHeight, 2>(from(row), right, depth, width, to.from(row));
  for (; row < rows; ++row)
    multiply_rows<Adds, Transposed, 1, 8>(from(row), right, depth, width, to.from(row));
}

// sums[row] += the sum over n of weights[row][n] * values[n]
inline void mix(Table weights, int rows, const Strip& values, int width, Table sums) {
  multiply<true>(weights, rows, values.rows, values.count, width, sums);
}

// Dot products of queries with a strip of keys. For many queries it pays to pack the strip with its
// keys in the vector lanes. For a few, that would take longer than reading it from memory.
class Scorer {
 public:
  Scorer(Scratch& scratch, int dim)
      : dim_(dim),
        packed_(scratch, round_up(dim, kLanes), kStrip),
        features_(scratch.take<const float*>(dim)) {}

  void start() const {
    for (int n = 0; n < dim_; ++n) features_[n] = packed_[n];
  }

  // logits[row][n] = queries[row] . keys[n], for all kStrip of them
  GZ_APART void packed(Table queries, int rows, const Strip& keys, Table logits) const {
    for (int n = 0; n < kStrip; n += kLanes)
      for (int column = 0; column < dim_; column += kLanes) {
        Vec square[kLanes];
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) square[i] = load(keys.rows[n + i] + column);
        transpose(square);
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) store(packed_[column + i] + n, square[i]);
      }
    multiply<false>(queries, rows, features_, dim_, kStrip, logits);
  }
  // As that, but only for the vectors that hold a key.
  GZ_APART void in_place(Table queries, int rows, const Strip& keys, Table logits) const {
    for (int n = 0; n < keys.count; n += kLanes)
      for (int row = 0; row < rows; ++row) {
        Vec dots[kLanes] = {};
        for (int64_t column = 0; column < dim_; column += kLanes) {
          const Vec query = load(queries[row] + column);
          GZ_UNROLL
          for (int i = 0; i < kLanes; ++i)
            dots[i] = fma(query, load(keys.rows[n + i] + column), dots[i]);
        }
        store(logits[row] + n, sum_each(dots));
      }
  }

 private:
  const int dim_;
  const Table packed_;
  const float** const features_;
};

}  // namespace
}  // namespace gzattn
