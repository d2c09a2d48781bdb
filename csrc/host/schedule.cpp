// A thread takes a whole queue, which keeps its keys in that thread's cache and spares it any wait
// for a turn. When no queue is left it helps with the others, so even a single head spreads over as
// many threads as it has tasks.
#include "schedule.h"

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <numeric>

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace gzattn {
namespace {

constexpr int64_t kMostKeptFloats = 3 << 19;  // 6 MB per thread: 8,192 keys of 64 features

void add_tasks(const Problem& p, int64_t batch, int64_t head, int span, std::vector<Task>& tasks) {
  const int64_t earliest = p.length - p.queries;
  const int64_t* offsets = p.offsets + (batch * p.groups + p.head_group[head]) * p.blocks;
  Task t{};
  t.batch = batch, t.head = head, t.starts = p.starts + batch * (p.blocks + 1);
  for (int64_t block = first_query_block(p, batch); block < p.blocks; ++block) {
    const int64_t start = t.starts[block], stop = t.starts[block + 1];
    const int64_t listed = offsets[block + 1] - offsets[block];
    const bool linked = head >= p.heads - p.link_heads;
    const int64_t near = (p.window_tokens + p.block_size - 2) / p.block_size + 1;
    t.whole = p.window_tokens ? std::max(p.sinks, listed - near) : listed;
    const int step = std::min(span, kBand);
    const int64_t skipped = std::max<int64_t>(earliest - start, 0) / step * step;
    for (t.origin = start + skipped; t.origin < stop; t.origin += span) {
      t.first = std::max(t.origin, earliest), t.stop = std::min(t.origin + span, stop);
      t.last = listed || linked ? std::clamp(p.lengths[batch], t.first, t.stop) : t.first;
      t.keys = p.indices + offsets[block];
      t.count = t.last > t.first ? listed : 0;
      t.linked = t.last > t.first && linked;
      t.block_keys = t.count ? (t.count - 1) * p.block_size + t.last - start : 0;
      tasks.push_back(t);
    }
  }
}

}  // namespace

int64_t first_query_block(const Problem& p, int64_t batch) {
  const int64_t* starts = p.starts + batch * (p.blocks + 1);
  return std::upper_bound(starts, starts + p.blocks, p.length - p.queries) - starts - 1;
}

Plan make_plan(const Problem& p, int span, int64_t first, int64_t stop) {
  const int64_t shared = p.heads / p.kv_heads;
  Plan plan;
  for (int64_t n = first * shared; n < stop * shared; ++n) {
    if (n % shared == 0) plan.firsts.push_back(plan.tasks.size());
    add_tasks(p, n / p.heads, n % p.heads, span, plan.tasks);
  }
  plan.firsts.push_back(plan.tasks.size());
  return plan;
}

void sort_queues(Plan& plan) {
  for (int64_t queue = 0; queue < plan.queues(); ++queue) {
    std::reverse(plan.begin(queue), plan.begin(queue + 1));
    std::stable_sort(plan.begin(queue), plan.begin(queue + 1),
                     [](const Task& a, const Task& b) { return a.count > b.count; });
  }
}

void prefer_huge_pages([[maybe_unused]] const void* data, [[maybe_unused]] int64_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = uintptr_t(1) << 21;
  const uintptr_t start = (uintptr_t(data) + kPage - 1) / kPage * kPage;
  const uintptr_t stop = (uintptr_t(data) + bytes) / kPage * kPage;
  if (start < stop) madvise(reinterpret_cast<void*>(start), stop - start, MADV_HUGEPAGE);
#endif
}

float* reusable_memory(int64_t floats) {
  thread_local std::unique_ptr<float, void (*)(void*)> memory(nullptr, std::free);
  thread_local int64_t held = 0;
  if (floats > held) {
    void* fresh = nullptr;
    if (posix_memalign(&fresh, 64, floats * sizeof(float))) throw std::bad_alloc();
    prefer_huge_pages(fresh, floats * sizeof(float));
    memory.reset(static_cast<float*>(fresh));
    held = floats;
  }
  return memory.get();
}

void execute(const Problem& p, Plan& plan, Kernels::Run run, int64_t floats, int threads) {
  const int64_t queues = plan.queues();
  std::vector<int64_t> cost(queues), order(queues);
  for (int64_t queue = 0; queue < queues; ++queue)
    for (const Task* t = plan.begin(queue); t < plan.begin(queue + 1); ++t)
      cost[queue] += t->count + t->linked;
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](auto a, auto b) { return cost[a] > cost[b]; });

  struct alignas(64) Counter {
    std::atomic<int64_t> taken{0};
  };
  std::vector<Counter> counters(queues);
  std::atomic<int64_t> opened{0};
  threads = int(std::clamp<int64_t>(threads, 1, plan.tasks.size()));
  const int64_t tiles = p.blocks * ((p.block_size + kTile - 1) / kTile);
  const int64_t slot_floats = kSlotMatrices * kTile * ((p.dim + kTile - 1) / kTile * kTile);
  const bool reused = p.queries > kTaskQueries;
  const int32_t slots = reused ? int32_t(std::min(tiles, kMostKeptFloats / slot_floats)) : 0;
  const int64_t per_thread = floats + slots * slot_floats;
  float* memory = reusable_memory(per_thread * threads);
  std::vector<int32_t> slot_of(tiles * threads);

  parallel(threads, [&](int thread) {
    float* own = memory + per_thread * thread;
    auto drain = [&](int64_t queue) {
      std::atomic<int64_t>& taken = counters[queue].taken;
      const int64_t size = plan.firsts[queue + 1] - plan.firsts[queue];
      if (taken >= size) return;
      Workspace space{own, own + floats, slot_of.data() + tiles * thread, 0, slots};
      std::fill_n(space.slot_of, tiles, -1);
      const Task* tasks = plan.begin(queue);
      for (int64_t n; (n = taken++) < size;)
        run(p, tasks[n], n + 1 < size ? tasks + n + 1 : nullptr, space);
    };
    for (int64_t n; (n = opened++) < queues;) drain(order[n]);
    for (int64_t n = 0; n < queues; ++n) drain(order[(n + thread) % queues]);
  });
}

}  // namespace gzattn
