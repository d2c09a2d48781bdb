// The vector layer: all that the kernel knows about an instruction set. Each one's header gives
//   Vec, Bits             kLanes floats or uint32, with the compiler's element-wise operators
//   kTileRows, kTileVecs  the largest tile of sums that stays in registers beside its operands
//   splat, fma            fma(a, b, c) is a * b + c
//   max(a, b)             NaN where b is NaN
//   sqrt, reaching        reaching(x, floor) has bit i set if x[i] >= floor[i]
//   zip                   interleaves the lower halves of two vectors, and the upper halves
//   load_u16, store_u16, load_f16, store_f16    kLanes narrow values, at any alignment
//   load_i8, store_i8     the same for signed bytes
//   dot_bytes(a, b, sum)  adds a lane's four products of bytes to `sum`: a's up to 15, b's signed.
//   finish_dot(sum)       A sum takes 8 of these steps, and then this gives it as an int32.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(GZ_AVX512) || defined(GZ_AVX2)
#include <immintrin.h>
#elif defined(GZ_NEON)
#include <arm_neon.h>
#endif

#define GZ_INLINE inline __attribute__((always_inline))
#define GZ_APART __attribute__((noinline))  // one copy for all callers compiles faster
#define GZ_PRAGMA(text) _Pragma(#text)
#define GZ_UNROLL_BY(count) GZ_PRAGMA(GCC unroll count)
#define GZ_UNROLL GZ_UNROLL_BY(32)

// Everything built for one instruction set has internal linkage, so that builds never mix.
namespace gzattn {
namespace {

#if defined(GZ_AVX512)
#include "avx512.h"
#elif defined(GZ_AVX2)
#include "avx2.h"
#elif defined(GZ_NEON)
#include "neon.h"
#else
#include "plain.h"
#endif

constexpr float kMinusInf = -__builtin_inff();
constexpr float kLog2E = 1.44269504f;

using Ints = int32_t __attribute__((vector_size(sizeof(Vec))));
GZ_INLINE Vec to_floats(Bits x) { return __builtin_convertvector((Ints)x, Vec); }
GZ_INLINE Bits to_ints(Vec x) { return (Bits) __builtin_convertvector(x, Ints); }  // towards 0
GZ_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }  // b where either is NaN
GZ_INLINE Vec abs(Vec x) { return (Vec)((Bits)x & 0x7fffffff); }

struct BF16 {
  uint16_t bits;
};
struct F16 {
  uint16_t bits;
};

GZ_INLINE Vec load_raw(const void* p) {
  Vec x;
  memcpy(&x, p, sizeof x);
  return x;
}
GZ_INLINE Vec load(const float* p) { return load_raw(p); }
GZ_INLINE Vec load(const BF16* p) { return (Vec)(load_u16(p) << 16); }
GZ_INLINE Vec load(const F16* p) { return load_f16(p); }

GZ_INLINE void store(float* p, Vec x) {
  typedef float Unaligned __attribute__((vector_size(sizeof(Vec)), aligned(4)));
  *(Unaligned*)p = x;  // unlike memcpy, this cannot alias pointers and counters
}
GZ_INLINE void store(F16* p, Vec x) { store_f16(p, x); }
GZ_INLINE void store(BF16* p, Vec x) {
  const Bits bits = (Bits)x, rounded = (bits + 0x7fff + (bits >> 16 & 1)) >> 16;  // ties to even
  store_u16(p, x == x ? rounded : Bits{} + 0x7fc0);
}

// fma for a long-lived sum. Left to itself, GCC moves the sums of a full tile between registers.
GZ_INLINE Vec accumulate(Vec a, Vec b, Vec sum) {
#if (defined(GZ_AVX512) || defined(GZ_AVX2)) && !defined(__clang__)
  asm("vfmadd231ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
#else
  return fma(a, b, sum);
#endif
}

// Keeps GCC from regrouping a chain of integer sums, which then no longer fit into the registers.
GZ_INLINE Bits in_register(Bits x) {
#if defined(GZ_AVX512) || defined(GZ_AVX2)
  asm("" : "+v"(x));
#elif defined(GZ_NEON)
  asm("" : "+w"(x));
#endif
  return x;
}

// x with -inf in its first `count` lanes; any count will do.
GZ_INLINE Vec hide(Vec x, int count) {
  static constexpr float lane[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  return load(lane) < splat(float(count)) ? splat(kMinusInf) : x;
}
// Sets all other lanes to -inf.
GZ_INLINE Vec keep(Vec x, int count) { return hide(Vec{}, count) < Vec{} ? x : splat(kMinusInf); }

// A perfect shuffle rotates the bits of an element's index by one, so log2(kLanes) of them swap
// its row and its column.
GZ_INLINE void transpose(Vec (&rows)[kLanes]) {
  GZ_UNROLL
  for (int round = 0; round < __builtin_ctz(kLanes); ++round) {
    Vec next[kLanes];
    GZ_UNROLL
    for (int i = 0; i < kLanes / 2; ++i)
      zip(rows[i], rows[i + kLanes / 2], next[2 * i], next[2 * i + 1]);
    GZ_UNROLL
    for (int i = 0; i < kLanes; ++i) rows[i] = next[i];
  }
}

// Lane i combines the lanes of rows[i], in the same order for every i.
template <class Join>
GZ_INLINE Vec join_each(Vec (&rows)[kLanes], Join join) {
  GZ_UNROLL
  for (int round = 1; round <= __builtin_ctz(kLanes); ++round) GZ_UNROLL
  for (int i = 0; i < kLanes >> round; ++i) {
    Vec low, high;
    zip(rows[i], rows[i + (kLanes >> round)], low, high);
    rows[i] = join(low, high);
  }
  return rows[0];
}
GZ_INLINE Vec sum_each(Vec (&rows)[kLanes]) {
  return join_each(rows, [](Vec a, Vec b) { return a + b; });
}
GZ_INLINE Vec max_each(Vec (&rows)[kLanes]) {
  return join_each(rows, [](Vec a, Vec b) { return max(a, b); });
}

// Combines all lanes of x: each round joins the halves of the one before.
template <int Half = kLanes / 2, class Join>
GZ_INLINE float join_lanes(Vec x, Join join) {
  Vec other;
  GZ_UNROLL
  for (int lane = 0; lane < kLanes; ++lane) other[lane] = x[lane ^ Half];  // one shuffle
  if constexpr (Half == 1)
    return join(x, other)[0];
  else
    return join_lanes<Half / 2>(join(x, other), join);
}
GZ_INLINE float sum_lanes(Vec x) {
  return join_lanes(x, [](Vec a, Vec b) { return a + b; });
}
GZ_INLINE float max_lanes(Vec x) {
  return join_lanes(x, [](Vec a, Vec b) { return max(a, b); });
}

#ifndef GZ_OWN_EXPONENT
// 2^f for f in [-0.5, 0.5], highest power first: minimax, with a relative error of 1e-7.
constexpr float kExp2[] = {0.00132647273f, 0.00967151299f, 0.0555073358f,
                           0.240222424f,   0.693147004f,   1};

// Gives x - round(x), and leaves in x what apply_exponent needs to multiply by 2^round(x).
GZ_INLINE Vec split_exponent(Vec& x) {
  const Vec shift = splat(0x1.8p23f + 127);  // leaves round(x), biased, in the lowest bits
  const Vec clamped = max(splat(-127.0f), x);
  x = clamped + shift;
  return clamped - (x - shift);
}
GZ_INLINE Vec apply_exponent(Vec power, Vec x) { return power * (Vec)((Bits)x << 23); }
#endif

// x[i] = 2^x[i] for x[i] <= 0: exact at 0, and 0 far below. Each is a chain of some ten dependent
// operations, so several advance together.
template <int N>
GZ_INLINE void exp2(Vec (&x)[N]) {
  Vec fraction[N], power[N];
  GZ_UNROLL
  for (int i = 0; i < N; ++i) fraction[i] = split_exponent(x[i]), power[i] = splat(kExp2[0]);
  GZ_UNROLL
  for (int term = 1; term < 6; ++term) GZ_UNROLL
  for (int i = 0; i < N; ++i) power[i] = fma(power[i], fraction[i], splat(kExp2[term]));
  GZ_UNROLL
  for (int i = 0; i < N; ++i) x[i] = apply_exponent(power[i], x[i]);
}

}  // namespace
}  // namespace gzattn
