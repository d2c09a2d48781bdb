// NEON on AArch64: 32 registers of 4 floats. vec.h states the contract.
constexpr int kLanes = 4, kTileVecs = 4, kTileRows = 5;  // a broadcast takes a register per row
using Vec = float32x4_t;
using Bits = uint32x4_t;

GZ_INLINE Vec splat(float x) { return vdupq_n_f32(x); }
GZ_INLINE Vec fma(Vec a, Vec b, Vec c) { return vfmaq_f32(c, a, b); }
GZ_INLINE Vec max(Vec a, Vec b) { return vmaxq_f32(a, b); }
GZ_INLINE Vec sqrt(Vec x) { return vsqrtq_f32(x); }
GZ_INLINE uint32_t reaching(Vec x, Vec floor) {
  return vaddvq_u32(vcgeq_f32(x, floor) & Bits{1, 2, 4, 8});
}

GZ_INLINE void zip(Vec a, Vec b, Vec& low, Vec& high) {
  low = vzip1q_f32(a, b);
  high = vzip2q_f32(a, b);
}

GZ_INLINE Bits load_u16(const void* p) { return vmovl_u16(vld1_u16((const uint16_t*)p)); }
GZ_INLINE void store_u16(void* p, Bits x) { vst1_u16((uint16_t*)p, vmovn_u32(x)); }
GZ_INLINE Vec load_f16(const void* p) {
  return vcvt_f32_f16(vreinterpret_f16_u16(vld1_u16((const uint16_t*)p)));
}
GZ_INLINE void store_f16(void* p, Vec x) {
  vst1_u16((uint16_t*)p, vreinterpret_u16_f16(vcvt_f16_f32(x)));
}

GZ_INLINE Bits load_i8(const void* p) {
  uint32_t bytes;
  memcpy(&bytes, p, 4);
  return (Bits)vmovl_s16(vget_low_s16(vmovl_s8((int8x8_t)vdup_n_u32(bytes))));
}
GZ_INLINE void store_i8(void* p, Bits x) {
  const int16x4_t halves = vmovn_s32((int32x4_t)x);
  const int8x8_t bytes = vmovn_s16(vcombine_s16(halves, halves));
  memcpy(p, &bytes, 4);
}
#ifdef GZ_BYTE_DOT
GZ_INLINE Bits dot_bytes(Bits a, Bits b, Bits sum) {
  return (Bits)vdotq_s32((int32x4_t)sum, (int8x16_t)a, (int8x16_t)b);
}
GZ_INLINE Bits finish_dot(Bits sum) { return sum; }
#else
GZ_INLINE Bits dot_bytes(Bits a, Bits b, Bits sum) {
  const int16x8_t low = vmull_s8(vget_low_s8((int8x16_t)a), vget_low_s8((int8x16_t)b));
  const int16x8_t high = vmull_high_s8((int8x16_t)a, (int8x16_t)b);
  return (Bits)vaddq_s16((int16x8_t)sum, vpaddq_s16(low, high));
}
GZ_INLINE Bits finish_dot(Bits sum) { return (Bits)vpaddlq_s16((int16x8_t)sum); }
#endif
