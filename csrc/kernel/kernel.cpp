// Compiled once per instruction set. GZ_NAME names the table that this build exports.
#include "backward.h"
#include "forward.h"

namespace gzattn {
namespace {

template <Kernels::Run... ByDType>
void dispatch(const Problem& p, const Task& t, const Task* next, Workspace& space) {
  static constexpr Kernels::Run runs[] = {ByDType...};
  runs[int(p.dtype)](p, t, next, space);
}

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

}  // namespace

extern const Kernels GZ_NAME = {
    dispatch<forward<float>, forward<BF16>, forward<F16>>,
    dispatch<backward<float>, backward<BF16>, backward<F16>>,
    Arena::floats,
    burn,
};

}  // namespace gzattn
