// The two AVX512-BF16 instructions that the kernel uses, in plain AVX-512, so that everything
// around them can be tested on a processor that lacks them.
#include <immintrin.h>

using Words = unsigned __attribute__((vector_size(64)));

static inline __m512 emulated_dot(__m512 sum, Words a, Words b) {
  sum = _mm512_fmadd_ps((__m512)(a & 0xffff0000), (__m512)(b & 0xffff0000), sum);
  return _mm512_fmadd_ps((__m512)(a << 16), (__m512)(b << 16), sum);
}

static inline __m256i emulated_narrow(Words x) {
  return _mm512_cvtepi32_epi16((__m512i)((x + 0x7fff + (x >> 16 & 1)) >> 16));
}

#define _mm512_dpbf16_ps(sum, a, b) emulated_dot(sum, (Words)(a), (Words)(b))
#define _mm512_cvtne2ps_pbh(high, low)                                      \
  _mm512_inserti64x4(_mm512_castsi256_si512(emulated_narrow((Words)(low))), \
                     emulated_narrow((Words)(high)), 1)
#define __m512bh Words
