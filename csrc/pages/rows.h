// Rows of any type as floats, and the memory that they go to.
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

template <class T>
GZ_INLINE Vec load_at(const T* row, uint64_t column) {
  return load(row + column);
}
GZ_INLINE Vec load_at(const Q8* row, uint64_t column) {
  row += column / kStrip;
  return to_floats(load_i8(row->numbers + column % kStrip)) * splat(load_f16(row)[0]);
}

// Requests kStrip features of the row `later`, from `column` on.
template <class T>
GZ_INLINE void request_at(const T* later, uint64_t column) {
  GZ_UNROLL
  for (size_t n = 0; n < kStrip; n += 64 / sizeof(T)) __builtin_prefetch(later + column + n);
}
GZ_INLINE void request_at(const Q8* later, uint64_t column) {
  __builtin_prefetch(later += column / kStrip), __builtin_prefetch(later->numbers + kStrip - 1);
}

// Calls visit(column, x) for each vector of a row, with zeros up to a multiple of kStrip. On the
// way it requests the row `later`.
template <class T, class Visit>
GZ_INLINE void each_vector(const T* row, int64_t width, const char* later, Visit visit) {
  uint64_t column = 0;
  GZ_UNROLL_BY(4)
  for (; column < uint64_t(width) / kStrip * kStrip; column += kStrip) {
    request_at((const T*)later, column);
    GZ_UNROLL
    for (int n = 0; n < kStrip; n += kLanes) visit(column + n, load_at(row, column + n));
  }
  if constexpr (!std::is_same_v<T, Q8>)
    for (;
         __builtin_expect(width % kStrip, 0) && column < uint64_t(width + kStrip) / kStrip * kStrip;
         column += kLanes)
      visit(column, Rows<T>{(T*)row, 0, 0, 1, int(width)}.get(0, int(column)));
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
        width(dtype == DType::q8 ? round_up(int(width), kStrip) : int(width)),
        bytes(dtype == DType::q8 ? this->width / kStrip * int(sizeof(Q8))
                                 : this->width * (dtype == DType::f32 ? 4 : 2)) {}

  GZ_INLINE Head by_cell() const {
    Head own = *this;
    return own.cells = nullptr, own;
  }
  GZ_INLINE const char* at(int key) const { return data + (cells ? cells[key] : key) * stride; }
  GZ_INLINE void request(int key) const { prefetch(at(key), bytes); }
};

template <int64_t N>
using Constant = std::integral_constant<int64_t, N>;

// Calls use(width), with a constant for the usual heads, so that their short loops unroll.
template <class Use>
GZ_INLINE void sized(int width, Use use) {
  if (width == 64) return use(Constant<64>{});
  width == 128 ? use(Constant<128>{}) : use(int64_t(width));
}

}  // namespace
}  // namespace gzattn
