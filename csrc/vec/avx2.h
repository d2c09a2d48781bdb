// AVX2 with FMA and F16C: 16 registers of 8 floats. vec.h states the contract.
constexpr int kLanes = 8, kTileVecs = 2, kTileRows = 6;
using Vec = float __attribute__((vector_size(32)));
using Bits = uint32_t __attribute__((vector_size(32)));

GZ_INLINE Vec splat(float x) { return _mm256_set1_ps(x); }
GZ_INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm256_fmadd_ps(a, b, c); }
GZ_INLINE Vec max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
GZ_INLINE Vec sqrt(Vec x) { return _mm256_sqrt_ps(x); }
GZ_INLINE uint32_t reaching(Vec x, Vec floor) { return _mm256_movemask_ps((Vec)(x >= floor)); }

GZ_INLINE void zip(Vec a, Vec b, Vec& low, Vec& high) {
  const Vec even = _mm256_unpacklo_ps(a, b), odd = _mm256_unpackhi_ps(a, b);  // by halves
  low = _mm256_permute2f128_ps(even, odd, 0x20);
  high = _mm256_permute2f128_ps(even, odd, 0x31);
}

GZ_INLINE Bits load_u16(const void* p) {
  return (Bits)_mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i_u*)p));
}
GZ_INLINE void store_u16(void* p, Bits x) {
  const __m128i low = _mm256_castsi256_si128((__m256i)x);
  _mm_storeu_si128((__m128i_u*)p, _mm_packus_epi32(low, _mm256_extracti128_si256((__m256i)x, 1)));
}
GZ_INLINE Vec load_f16(const void* p) {
  return _mm256_cvtph_ps(_mm_loadu_si128((const __m128i_u*)p));
}
GZ_INLINE void store_f16(void* p, Vec x) {
  _mm_storeu_si128((__m128i_u*)p, _mm256_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT));
}

GZ_INLINE Bits load_i8(const void* p) {
  return (Bits)_mm256_cvtepi8_epi32(_mm_loadl_epi64((const __m128i_u*)p));
}
GZ_INLINE void store_i8(void* p, Bits x) {
  const __m128i low = _mm256_castsi256_si128((__m256i)x);
  const __m128i both = _mm_packs_epi32(low, _mm256_extracti128_si256((__m256i)x, 1));
  _mm_storel_epi64((__m128i_u*)p, _mm_packs_epi16(both, both));
}
GZ_INLINE Bits dot_bytes(Bits a, Bits b, Bits sum) {
  return (Bits)_mm256_add_epi16((__m256i)sum, _mm256_maddubs_epi16((__m256i)a, (__m256i)b));
}
GZ_INLINE Bits finish_dot(Bits sum) {
  return (Bits)_mm256_madd_epi16((__m256i)sum, _mm256_set1_epi16(1));
}
