// Cutting the queries into stretches, and dealing them to threads.
#include "host.h"

#include <algorithm>

#include "../host/schedule.h"

namespace gzattn {
namespace {

// A longer stretch has more queries to each opened block, until its rows outgrow the cache.
constexpr int64_t kStretchFloats = 1 << 20;
constexpr int64_t kFloatsPerThread = 1 << 15;  // less is not worth waking a thread

constexpr int64_t kBackwardJobs = 4;  // at least, however few heads of keys there are
constexpr int64_t kLeastSpan = 256;   // of a stretch that is cut for that reason

// Calls visit(batch, origin, start, stop) for the real positions of each document that has queries.
// A block that is not whole ends its document.
template <class Visit>
void each_document(const Skipped& p, Visit visit) {
  for (int64_t batch = 0; batch < p.batch; ++batch) {
    const int64_t* starts = p.starts + batch * (p.blocks + 1);
    for (int64_t origin = 0, block = 0; block < p.blocks; ++block) {
      if (starts[block + 1] - starts[block] == p.block_size && block + 1 < p.blocks) continue;
      const int64_t stop = std::min(starts[block + 1], p.lengths[batch]);
      if (stop > std::max(starts[origin], p.length - p.queries))
        visit(batch, origin, starts[origin], stop);
      origin = block + 1;
    }
  }
}

void add_stretches(const Skipped& p, Stretch whole, int64_t span, std::vector<Stretch>& to) {
  for (int64_t first = whole.first; first < whole.last; first += span)
    for (int64_t head = 0; head < p.kv_heads; ++head)
      to.push_back({whole.batch, head, whole.origin, first, std::min(first + span, whole.last)});
}

void run(const Skipped& p, const SkippedKernels& kernels, int64_t known, int threads) {
  const int64_t group = p.heads / p.kv_heads, queues = p.batch * p.kv_heads, size = p.block_size;
  const int64_t read = queues * p.queries * (p.blocks + group * p.open * size) * p.dim;
  threads = int(std::clamp<int64_t>(read / kFloatsPerThread, 1, threads));
  const bool backward = p.delta.data;
  int64_t span = kStretchFloats / (group * (p.dim + p.value_dim + p.open));
  if (!backward && threads > 1)  // the bits of the forward pass do not depend on the span
    span = std::min(span, std::max<int64_t>(queues * p.queries / (4 * threads), kTile));
  const int64_t shares =
      std::clamp<int64_t>(p.queries / kLeastSpan, 1, (kBackwardJobs - 1) / queues + 1);
  if (backward) span = std::min(span, (p.queries + shares - 1) / shares);
  span = std::clamp<int64_t>(span, 1, p.queries);

  std::vector<Stretch> means, stretches;
  each_document(p, [&](int64_t batch, int64_t origin, int64_t start, int64_t stop) {
    const int64_t unknown = start + std::max<int64_t>(known - origin, 0) * size;
    const int64_t first = std::max(start + size, p.length - p.queries);
    add_stretches(p, {batch, 0, origin, unknown, stop - (stop - start) % size}, kTile * size,
                  means);
    add_stretches(p, {batch, 0, origin, first, stop}, span, stretches);
  });
  parallel_for(means.size(), threads,
               [&](int64_t n, int) { kernels.summarise(p, means[n], nullptr); });

  const int64_t floats = kernels.scratch_floats(p, span), count = stretches.size();
  threads = int(std::min<int64_t>(threads, backward ? queues * shares : count));
  float* const scratch = reusable_memory(threads * floats);
  if (!backward)
    return parallel_for(count, threads, [&](int64_t n, int thread) {
      kernels.forward(p, stretches[count - 1 - n], scratch + thread * floats);  // longest first
    });
  // A head's stretches are dealt into shares, each with sums of its own, which are added in order.
  const int64_t of_k = p.batch * p.grad_k.batch, of_v = p.batch * p.grad_v.batch;
  std::vector<float> sums((shares - 1) * (of_k + of_v));
  parallel_for(queues * shares, threads, [&](int64_t job, int thread) {
    Skipped own = p;
    const int64_t share = job / queues;
    if (share) {
      float* const first = sums.data() + (share - 1) * (of_k + of_v);
      own.grad_k.data = first, own.grad_v.data = first + of_k;
    }
    int64_t dealt = 0;
    for (const Stretch& s : stretches)
      if (s.batch * p.kv_heads + s.key_head == job % queues &&
          dealt++ % shares == shares - 1 - share)
        kernels.backward(own, s, scratch + thread * floats);
  });
  parallel_for(shares > 1 ? 2 : 0, threads, [&](int64_t values, int) {
    float* const to = static_cast<float*>((values ? p.grad_v : p.grad_k).data);
    for (size_t first = values * of_k; first < sums.size(); first += of_k + of_v)
      std::transform(to, to + (values ? of_v : of_k), sums.data() + first, to, std::plus());
  });
}

}  // namespace

void attend_skipped(const Kernels& kernels, int threads, const SkippedCall& call) {
  Skipped p = call;
  if (!p.link_heads) p.link_width = 0;
  check(p);
  run(p, *kernels.skipped, call.known, threads);
}

}  // namespace gzattn
