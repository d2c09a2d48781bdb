// Cutting the keys and the queries into ranges, and dealing them to threads.
#include "host.h"

#include <algorithm>

#include "../host/schedule.h"

namespace gzattn {
namespace {

// A longer range has more queries to each opened group, until its rows outgrow the cache.
constexpr int64_t kRangeFloats = 1 << 18;
constexpr int64_t kFloatsForThreads = 1 << 16;  // less dense attention is not worth waking one

// The positions from `first` to `last`, in ranges that end at multiples of `step`.
std::vector<Range> cut(const Clustered& p, int64_t first, int64_t last, int64_t step) {
  const int64_t group = p.heads / p.kv_heads;
  std::vector<Range> ranges;
  for (int64_t batch = 0; batch < p.batch; ++batch)
    for (int64_t head = 0; head < p.kv_heads; ++head)
      for (int64_t stop = last; stop > first; stop = ranges.back().first) {  // longest work first
        const int64_t start = std::max((stop - 1) / step * step, first);
        ranges.push_back({batch, head, start, stop, head * group, group});
      }
  return ranges;
}

// A decoding step has few ranges. Those of the last round are shared out by head, if it would leave
// threads idle.
void share_last_round(std::vector<Range>& ranges, int threads) {
  const int64_t left = ranges.size() % threads;
  const std::vector<Range> last(ranges.end() - left, ranges.end());
  ranges.resize(ranges.size() - left);
  for (Range whole : last)
    for (int64_t parts = std::min(threads / left, whole.heads); parts > 0; --parts) {
      const int64_t heads = (whole.heads + parts - 1) / parts;
      ranges.push_back(whole), ranges.back().heads = heads;
      whole.first_head += heads, whole.heads -= heads;
    }
}

void run(const Clustered& p, ClusterKernels::Run kernel, const std::vector<Range>& ranges,
         int64_t floats, int threads) {
  threads = int(std::min<int64_t>(threads, ranges.size()));
  float* const scratch = reusable_memory(threads * floats);
  parallel_for(ranges.size(), threads,
               [&](int64_t n, int thread) { kernel(p, ranges[n], scratch + thread * floats); });
}

}  // namespace

void sort_numbers(uint64_t* first, uint64_t* last) { std::sort(first, last); }

void attend_clusters(const Kernels& kernels, int threads, const ClusteredCall& p) {
  check(p);
  const ClusterKernels& own = *kernels.clusters;
  const int64_t group = p.heads / p.kv_heads, queues = p.batch * p.kv_heads, size = p.block_size;
  if (queues * p.length * p.queries * p.dim < kFloatsForThreads) threads = 1;
  run(p, own.describe, cut(p, p.known * size, p.length / size * size, p.span),
      own.scratch_floats(p, 0), threads);
  if (!p.out.data) return;
  int64_t step = std::max<int64_t>(kRangeFloats / (group * (p.dim + p.value_dim)), 1);
  if (threads > 1)
    step = std::min(step, std::max<int64_t>(queues * p.queries / (4 * threads), kTile));
  std::vector<Range> ranges = cut(p, p.length - p.queries, p.length, step);
  share_last_round(ranges, threads);
  run(p, own.forward, ranges, own.scratch_floats(p, std::min(step, p.queries)), threads);
}

}  // namespace gzattn
