#pragma once

#include "../host/host.h"
#include "problem.h"

namespace gzattn {

struct ClusteredCall : Clustered {
  int64_t known;  // how many blocks are in the tables already
};

// Brings the tables up to date, and then runs the forward pass if there is an `out`. Throws as
// `attend` does.
void attend_clusters(const Kernels& kernels, int threads, const ClusteredCall& call);

}  // namespace gzattn
