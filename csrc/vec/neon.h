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
