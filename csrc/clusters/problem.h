// Clusters, which gzattn/attention/clusters defines. Plain data, as in Problem.
#pragma once

#include "../problem.h"

namespace gzattn {

constexpr int kSinks = 4;  // the first keys, which every query sees

// Each sequence is one document without padding. A group is a block or a cluster, and its moments
// are a row of floats: the mean key, the reach, and the mean value. The forward pass adds
// to `out` and `lse`, which hold attention over the mask alone.
struct Clustered : Problem {
  int64_t value_dim, span, open;
  float share;
  bool summaries;
  bool with_mask;  // the pass attends over a mask without links too, and only writes its results
  Tensor members;  // int32 [batch, kv_heads, slots, 1]: each cluster's keys, end to end
  Tensor slots;    // the inverse: each key's place in `members`
  Tensor of_blocks, of_clusters;  // their moments
  Tensor lse;                     // float [batch, heads, queries, 1]
  Tensor tally;  // int32 [batch, heads, queries, tally_width], or null: counts each opened group,
  int64_t tally_width;  // in the column of its number or else in the last
};

// Some positions, in some of the heads that share one head of keys.
struct Range {
  int64_t batch, key_head, first, last, first_head, heads;
};

struct ClusterKernels {
  using Run = void (*)(const Clustered&, const Range&, float* scratch);
  // Fills in the tables for some whole blocks of one span, and for the span if they complete it.
  Run describe;
  Run forward;
  int64_t (*scratch_floats)(const Clustered&, int64_t positions);
};

// std::sort, which must not be instantiated in a build for one instruction set.
void sort_numbers(uint64_t* first, uint64_t* last);

}  // namespace gzattn
