// Summaries and opened blocks, which gzattn/attention/skipped defines. Plain data, as in Problem.
#pragma once

#include "../problem.h"

namespace gzattn {

// The forward pass adds to `out` and `lse`, which hold attention over the mask alone. The backward
// pass adds to grad_q, grad_k and grad_v: zeros in float, of any strides.
// `stats`, which a forward pass may do without, is float [batch, heads, queries, 3]: the share of
// the listed keys, the largest unscaled logit of the others, and the weight of a key with that
// logit.
struct Skipped : Problem {
  int64_t value_dim, open;
  bool summaries;
  Tensor mean_k, mean_v;  // float, with a row for each block
  Tensor lse;             // float [batch, heads, queries, 1]
  Tensor chosen;          // int32 [batch, heads, queries, open]: blocks, best first, then -1
  Tensor delta;           // like lse: grad_out . out, less the gradient of lse
};

// Real queries of one document, in all the heads that share one head of keys.
struct Stretch {
  int64_t batch, key_head;
  int64_t origin;       // the document's first block
  int64_t first, last;  // positions
};

struct SkippedKernels {
  using Run = void (*)(const Skipped&, const Stretch&, float* scratch);
  Run summarise;  // fills in the means of the whole blocks from position `first` to `last`
  Run forward, backward;
  int64_t (*scratch_floats)(const Skipped&, int64_t positions);
};

}  // namespace gzattn
