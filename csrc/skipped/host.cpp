// Cutting the queries into stretches, and dealing them to threads.
#include "host.h"

#include <algorithm>

#include "../host/schedule.h"
#include "problem.h"

namespace gzattn {
namespace {

// A longer stretch has more queries to each opened block, until its rows outgrow the cache.
constexpr int64_t kStretchFloats = 1 << 20;
constexpr int64_t kFloatsPerThread = 1 << 15;  // less is not worth waking a thread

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
  threads = int(std::min<int64_t>(threads, backward ? queues : count));
  float* const scratch = reusable_memory(threads * floats);
  if (!backward)
    return parallel_for(count, threads, [&](int64_t n, int thread) {
      kernels.forward(p, stretches[count - 1 - n], scratch + thread * floats);  // longest first
    });
  // One thread adds to a head of keys, in order.
  parallel_for(queues, threads, [&](int64_t queue, int thread) {
    for (const Stretch& s : stretches)
      if (s.batch * p.kv_heads + s.key_head == queue)
        kernels.backward(p, s, scratch + thread * floats);
  });
}

template <class T>
void point(const T*& pointer, uintptr_t address) {
  pointer = reinterpret_cast<const T*>(address);
}

}  // namespace

void attend_skipped(const std::string& isa, int threads, int dtype, const SkippedSizes& sizes,
                    float scale, const std::vector<uintptr_t>& lists,
                    const std::vector<Strided>& tensors) {
  Skipped p{};
  int64_t summaries, known;
  const std::array counts = {&p.batch,   &p.heads,      &p.queries,    &p.dim,        &p.kv_heads,
                             &p.length,  &p.value_dim,  &p.block_size, &p.blocks,     &p.groups,
                             &p.listed,  &p.link_heads, &p.link_rows,  &p.link_width, &p.open,
                             &summaries, &known};
  for (size_t n = 0; n < sizes.size(); ++n) *counts.at(n) = sizes[n];
  if (!p.link_heads) p.link_width = 0;
  p.dtype = DType(dtype), p.scale = scale, p.summaries = summaries;
  point(p.offsets, lists.at(0)), point(p.indices, lists.at(1)), point(p.head_group, lists.at(2));
  point(p.lengths, lists.at(3)), point(p.starts, lists.at(4));
  point(p.links, lists.at(5)), point(p.priors, lists.at(6));
  const std::array slots = {
      &p.q,        &p.k,      &p.v,      &p.mean_k,
      &p.mean_v,   &p.lse,    &p.chosen, tensors.size() > 8 ? &p.delta : &p.out,
      &p.grad_out, &p.grad_q, &p.grad_k, &p.grad_v};
  for (size_t n = 0; n < tensors.size(); ++n) {
    const Strided& x = tensors[n];
    *slots.at(n) = {reinterpret_cast<void*>(x[0]), x[1], x[2], x[3]};
  }
  check(p);
  run(p, *kernels_for(isa).skipped, known, threads);
}

}  // namespace gzattn
