// Cutting the keys and the queries into ranges, and dealing them to threads.
#include "host.h"

#include <algorithm>

#include "../host/schedule.h"

namespace gzattn {
namespace {

// A longer range has more queries to each opened group, until its rows outgrow the cache.
constexpr int64_t kRangeFloats = 1 << 18;
constexpr int64_t kFloatsPerThread = 1 << 15;  // less is not worth waking a thread

// Runs the positions from `first` to `last` in ranges that end at multiples of `step`.
void run(const Clustered& p, ClusterKernels::Run kernel, int64_t first, int64_t last, int64_t step,
         int64_t floats, int threads) {
  std::vector<Range> ranges;
  for (int64_t batch = 0; batch < p.batch; ++batch)
    for (int64_t head = 0; head < p.kv_heads; ++head)
      for (int64_t stop = last; stop > first; stop = ranges.back().first)  // the longest work first
        ranges.push_back({batch, head, std::max((stop - 1) / step * step, first), stop});
  threads = int(std::min<int64_t>(threads, ranges.size()));
  float* const scratch = reusable_memory(threads * floats);
  parallel_for(ranges.size(), threads,
               [&](int64_t n, int thread) { kernel(p, ranges[n], scratch + thread * floats); });
}

}  // namespace

void sort_numbers(uint64_t* first, uint64_t* last) { std::sort(first, last); }

void attend_clusters(const Kernels& kernels, int threads, const ClusteredCall& call) {
  Clustered p = call;
  check(p);
  const ClusterKernels& own = *kernels.clusters;
  const int64_t group = p.heads / p.kv_heads, queues = p.batch * p.kv_heads, size = p.block_size;
  const int64_t read = queues * p.queries * (3 * p.blocks + group * p.open * size) * p.dim;
  threads = int(std::clamp<int64_t>(read / kFloatsPerThread, 1, threads));
  run(p, own.describe, call.known * size, p.length / size * size, p.span, own.scratch_floats(p, 0),
      threads);
  if (!p.out.data) return;
  int64_t step = kRangeFloats / (group * (p.dim + p.value_dim));
  if (threads > 1)
    step = std::min(step, std::max<int64_t>(queues * p.queries / (4 * threads), kTile));
  step = std::max<int64_t>(step, 1);
  run(p, own.forward, p.length - p.queries, p.length, step,
      own.scratch_floats(p, std::min(step, p.queries)), threads);
}

}  // namespace gzattn
