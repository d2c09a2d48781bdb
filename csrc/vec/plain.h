// No intrinsics: the compiler maps 4 floats to whatever the target has. vec.h states the contract.
constexpr int kLanes = 4, kTileVecs = 2, kTileRows = 4;
using Vec = float __attribute__((vector_size(16)));
using Bits = uint32_t __attribute__((vector_size(16)));

GZ_INLINE Vec splat(float x) { return Vec{x, x, x, x}; }
GZ_INLINE Vec fma(Vec a, Vec b, Vec c) { return a * b + c; }
GZ_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
GZ_INLINE Vec sqrt(Vec x) {
  for (int i = 0; i < kLanes; ++i) x[i] = __builtin_sqrtf(x[i]);
  return x;
}
GZ_INLINE uint32_t reaching(Vec x, Vec floor) {
  const Bits bits = (Bits)(x >= floor) & Bits{1, 2, 4, 8};
  return bits[0] | bits[1] | bits[2] | bits[3];
}

GZ_INLINE void zip(Vec a, Vec b, Vec& low, Vec& high) {
  low = Vec{a[0], b[0], a[1], b[1]};
  high = Vec{a[2], b[2], a[3], b[3]};
}

GZ_INLINE Bits load_u16(const void* p) {
  const uint16_t* x = (const uint16_t*)p;
  return Bits{x[0], x[1], x[2], x[3]};
}
GZ_INLINE void store_u16(void* p, Bits x) {
  for (int i = 0; i < kLanes; ++i) ((uint16_t*)p)[i] = uint16_t(x[i]);
}

GZ_INLINE Bits load_i8(const void* p) {
  const int8_t* x = (const int8_t*)p;
  return Bits{uint32_t(x[0]), uint32_t(x[1]), uint32_t(x[2]), uint32_t(x[3])};
}
GZ_INLINE void store_i8(void* p, Bits x) {
  for (int i = 0; i < kLanes; ++i) ((uint8_t*)p)[i] = uint8_t(x[i]);
}
using Shorts = int16_t __attribute__((vector_size(16)));
GZ_INLINE Bits dot_bytes(Bits a, Bits b, Bits sum) {
  const Shorts even = ((Shorts)a & 255) * ((Shorts)(b << 8) >> 8);
  return (Bits)((Shorts)sum + even + ((Shorts)a >> 8) * ((Shorts)b >> 8));
}
GZ_INLINE Bits finish_dot(Bits sum) {
  for (int i = 0; i < kLanes; ++i) sum[i] = int16_t(sum[i]) + int16_t(sum[i] >> 16);
  return sum;
}

// fp16 has 5 exponent bits, biased by 112 less than a float's, and 13 fewer mantissa bits. Its
// subnormals are the multiples of 2^-24, which is the last place of the floats from 0.5 to 1.
constexpr uint32_t kRebias = 112 << 23, kBitsOfHalf = 0x3f000000;

GZ_INLINE Vec load_f16(const void* p) {
  const Bits x = load_u16(p), size = x & 0x7fff;
  Bits wide = (size << 13) + kRebias;
  wide = size >= 0x7c00 ? wide + kRebias : wide;  // inf and NaN
  wide = size < 0x400 ? (Bits)((Vec)(size + kBitsOfHalf) - 0.5f) : wide;
  return (Vec)(wide | (x & 0x8000) << 16);
}
GZ_INLINE void store_f16(void* p, Vec x) {
  const Bits size = (Bits)x & 0x7fffffff;
  Bits narrow = (size - kRebias + 0xfff + (size >> 13 & 1)) >> 13;  // ties go to even
  narrow = size < kRebias + (1 << 23) ? (Bits)((Vec)size + 0.5f) - kBitsOfHalf : narrow;
  narrow = narrow > 0x7c00 ? Bits{} + 0x7c00 : narrow;
  narrow = size > 0x7f800000 ? Bits{} + 0x7e00 : narrow;
  store_u16(p, narrow | ((Bits)x >> 16 & 0x8000));
}
