// AVX-512: 32 registers of 16 floats. vec.h states the contract.
constexpr int kLanes = 16, kTileVecs = 4, kTileRows = 6;
using Vec = float __attribute__((vector_size(64)));
using Bits = uint32_t __attribute__((vector_size(64)));

GZ_INLINE Vec splat(float x) { return _mm512_set1_ps(x); }
GZ_INLINE Vec fma(Vec a, Vec b, Vec c) { return _mm512_fmadd_ps(a, b, c); }
GZ_INLINE Vec max(Vec a, Vec b) { return _mm512_max_ps(a, b); }
GZ_INLINE Vec sqrt(Vec x) { return _mm512_sqrt_ps(x); }
GZ_INLINE uint32_t reaching(Vec x, Vec floor) { return _mm512_cmp_ps_mask(x, floor, _CMP_GE_OQ); }

GZ_INLINE void zip(Vec a, Vec b, Vec& low, Vec& high) {
  const Bits order = {0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23};
  low = _mm512_permutex2var_ps(a, (__m512i)order, b);
  high = _mm512_permutex2var_ps(a, (__m512i)(order + 8), b);
}

GZ_INLINE Bits load_u16(const void* p) {
  return (Bits)_mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i_u*)p));
}
GZ_INLINE void store_u16(void* p, Bits x) {
  _mm256_storeu_si256((__m256i_u*)p, _mm512_cvtepi32_epi16((__m512i)x));
}
GZ_INLINE Vec load_f16(const void* p) {
  return _mm512_cvtph_ps(_mm256_loadu_si256((const __m256i_u*)p));
}
GZ_INLINE void store_f16(void* p, Vec x) {
  _mm256_storeu_si256((__m256i_u*)p, _mm512_cvtps_ph(x, _MM_FROUND_TO_NEAREST_INT));
}

GZ_INLINE Bits load_i8(const void* p) {
  return (Bits)_mm512_cvtepi8_epi32(_mm_loadu_si128((const __m128i_u*)p));
}
GZ_INLINE void store_i8(void* p, Bits x) {
  _mm_storeu_si128((__m128i_u*)p, _mm512_cvtsepi32_epi8((__m512i)x));
}
#ifdef GZ_BYTE_DOT
GZ_INLINE Bits dot_bytes(Bits a, Bits b, Bits sum) {
  return (Bits)_mm512_dpbusd_epi32((__m512i)sum, (__m512i)a, (__m512i)b);
}
GZ_INLINE Bits finish_dot(Bits sum) { return sum; }
#else
GZ_INLINE Bits dot_bytes(Bits a, Bits b, Bits sum) {
  return (Bits)_mm512_add_epi16((__m512i)sum, _mm512_maddubs_epi16((__m512i)a, (__m512i)b));
}
GZ_INLINE Bits finish_dot(Bits sum) {
  return (Bits)_mm512_madd_epi16((__m512i)sum, _mm512_set1_epi16(1));
}
#endif

// One instruction each, and both take -inf. They round down, so the polynomial is for [0, 1].
#define GZ_OWN_EXPONENT
constexpr float kExp2[] = {0.0018671304f, 0.00901702978f, 0.0557999127f,
                           0.240164444f,  0.693151295f,   1};
GZ_INLINE Vec split_exponent(Vec x) {
  return _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
}
GZ_INLINE Vec apply_exponent(Vec power, Vec x) { return _mm512_scalef_ps(power, x); }

#ifdef GZ_BF16_DOT
// A word is a lane that holds two bf16 values. Adds both products of each word to sum.
GZ_INLINE Vec dot_words(Vec a, Vec b, Vec sum) {
  return _mm512_dpbf16_ps(sum, (__m512bh)a, (__m512bh)b);
}
// The 32 values of a and then b, as 16 words.
GZ_INLINE Vec join_words(Vec a, Vec b) { return (Vec)_mm512_cvtne2ps_pbh(b, a); }
// Word i is (a[i], b[i]).
GZ_INLINE Vec zip_words(Vec a, Vec b) {
  const Bits lane = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
  const Bits order = lane | (lane + 16) << 16;
  return (Vec)_mm512_permutexvar_epi16((__m512i)order, (__m512i)join_words(a, b));
}
#endif
