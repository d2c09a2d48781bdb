// Compiled once per instruction set. GZ_NAME names the table that this build exports.
#include "backward.h"
#include "forward.h"
#ifndef GZ_BF16_DOT
#include "../layers/linear.h"
#include "decode.h"
#endif

namespace gzattn {
namespace {

// The register tile of gemm with nothing to load.
template <int PerWord>
double burn_with(int64_t rounds) {
  constexpr int kSums = kTileRows * kTileVecs;
  volatile float opaque = 0;
  Vec sums[kSums];
  GZ_UNROLL
  for (Vec& sum : sums) sum = splat(opaque);
  const Vec factor = splat(opaque);
  for (int64_t round = 0; round < rounds; ++round) {
    GZ_UNROLL
    for (Vec& sum : sums) sum = dot<PerWord>(sum, factor, sum);
  }
  GZ_UNROLL
  for (Vec sum : sums) opaque = sum[int(opaque)];
  return 2.0 * PerWord * kLanes * kSums * double(rounds);
}

double burn(DType dtype, int64_t rounds) {
  return dtype == DType::bf16 ? burn_with<kPerWord<BF16>>(rounds) : burn_with<1>(rounds);
}

#ifdef GZ_BF16_DOT
template <Kernels::Run Own, Kernels::Run Kernels::* Other>
void on_bf16(const Problem& p, const Task& t, const Task* next, Workspace& space) {
  (p.dtype == DType::bf16 ? Own : kernels_avx512.*Other)(p, t, next, space);
}

}  // namespace

// Only the tiles gain from these instructions, so the rest is not compiled again.
extern const Bf16Kernels GZ_NAME = {on_bf16<forward<BF16>, &Kernels::forward>,
                                    on_bf16<backward<BF16>, &Kernels::backward>, burn};
#else
template <auto F32, auto Bf16, auto Half, class... Arguments>
void dispatch(const Problem& p, Arguments... arguments) {
  (p.dtype == DType::f32 ? F32 : p.dtype == DType::bf16 ? Bf16 : Half)(p, arguments...);
}
#define GZ_BY_DTYPE(function) dispatch<function<float>, function<BF16>, function<F16>>

int64_t scratch_floats(const Problem& p) {
  return Arena::floats(p.dim) + Links::floats(p) + piece_floats(p);
}

}  // namespace

extern const Kernels GZ_NAME = {
    GZ_BY_DTYPE(forward),
    GZ_BY_DTYPE(backward),
    GZ_BY_DTYPE(scatter),
    GZ_BY_DTYPE(round_sums),
    GZ_BY_DTYPE(decode_piece),
    GZ_BY_DTYPE(decode_finish),
    scratch_floats,
    burn,
    kLayerKernels,
    nullptr,
};
#endif

}  // namespace gzattn
