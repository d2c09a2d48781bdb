// The table of one instruction set's build.
#pragma once

#include "backward.h"
#include "forward.h"

namespace gzattn {
namespace {

template <SkippedKernels::Run... ByType>
void typed(const Skipped& p, const Stretch& s, float* scratch) {
  constexpr SkippedKernels::Run runs[] = {ByType...};
  runs[int(p.dtype)](p, s, scratch);
}

constexpr SkippedKernels kSkippedKernels = {
    typed<summarise<float>, summarise<BF16>, summarise<F16>>,
    typed<skipped_forward<float>, skipped_forward<BF16>, skipped_forward<F16>>,
    typed<skipped_backward<float>, skipped_backward<BF16>, skipped_backward<F16>>,
    skipped_floats,
};

}  // namespace
}  // namespace gzattn
