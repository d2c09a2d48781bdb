#pragma once

#include "../host/host.h"
#include "problem.h"

namespace gzattn {

struct SkippedCall : Skipped {
  int64_t known;  // how many blocks have their means already
};

// The backward pass if there is a `delta`, and else the forward pass. Throws as `attend` does.
void attend_skipped(const Kernels& kernels, int threads, const SkippedCall& call);

}  // namespace gzattn
