// Cutting a problem into tasks, and dealing them to threads.
//
// The tasks that read one head of keys form a queue, longest first. A thread takes a whole queue,
// which keeps those keys in its cache and spares it any wait for a turn. When no queue is left it
// helps with the others, so even a single head spreads over as many threads as it has tasks.
#include <algorithm>
#include <atomic>
#include <cstdlib>
#include <memory>
#include <numeric>
#include <utility>

#include "host.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace gzattn {
namespace {

constexpr int64_t kMostKeptFloats = 3 << 19;  // 6 MB per thread: 8,192 keys of 64 features

int64_t block_count(const Problem& p) { return (p.length + p.block_size - 1) / p.block_size; }

// Queue n, for sequence n / kv_heads and key head n % kv_heads, is the n-th run of `per_queue`.
struct Plan {
  std::vector<Task> tasks;
  int64_t queues, per_queue;
  Task* begin(int64_t queue) { return tasks.data() + queue * per_queue; }
};

void add_tasks(const Problem& p, int64_t batch, int64_t head, int span, std::vector<Task>& tasks) {
  const int64_t blocks = block_count(p), earliest = p.length - p.queries;
  const int64_t* offsets = p.offsets + (batch * p.groups + p.head_group[head]) * blocks;
  for (int64_t block = earliest / p.block_size; block < blocks; ++block) {
    const int64_t start = block * p.block_size, stop = std::min(start + p.block_size, p.length);
    const int64_t skipped = std::max<int64_t>(earliest - start, 0) / kBand * kBand;
    for (int64_t origin = start + skipped; origin < stop; origin += span) {
      Task t{};
      t.batch = batch, t.head = head, t.origin = origin;
      t.first = std::max(origin, earliest), t.stop = std::min(origin + span, stop);
      t.last = std::clamp(p.lengths[batch], t.first, t.stop);
      t.keys = p.indices + offsets[block];
      t.count = t.last > t.first ? offsets[block + 1] - offsets[block] : 0;
      tasks.push_back(t);
    }
  }
}

// `span` is the most queries in a task.
Plan make_plan(const Problem& p, int span) {
  Plan plan;
  for (int64_t batch = 0; batch < p.batch; ++batch)
    for (int64_t head = 0; head < p.heads; ++head) add_tasks(p, batch, head, span, plan.tasks);
  plan.queues = p.batch * p.kv_heads;
  plan.per_queue = int64_t(plan.tasks.size()) / plan.queues;
  for (int64_t queue = 0; queue < plan.queues; ++queue)
    std::stable_sort(plan.begin(queue), plan.begin(queue + 1),
                     [](const Task& a, const Task& b) { return a.count > b.count; });
  return plan;
}

// Results are fresh memory, and faulting it in 4 KB at a time can take a fifth of a pass.
void prefer_huge_pages([[maybe_unused]] const void* data, [[maybe_unused]] int64_t bytes) {
#ifdef MADV_HUGEPAGE
  constexpr uintptr_t kPage = uintptr_t(1) << 21;
  const uintptr_t start = (uintptr_t(data) + kPage - 1) / kPage * kPage;
  const uintptr_t stop = (uintptr_t(data) + bytes) / kPage * kPage;
  if (start < stop) madvise(reinterpret_cast<void*>(start), stop - start, MADV_HUGEPAGE);
#endif
}

// Kept between calls: fresh pages would cost more than a short sequence's attention.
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

// Tasks leave a queue in order, so whoever holds an earlier ticket is already running.
void execute(const Problem& p, Plan& plan, Kernels::Run run, int64_t floats, int threads) {
  std::vector<int64_t> cost(plan.queues), order(plan.queues);
  for (size_t n = 0; n < plan.tasks.size(); ++n) cost[n / plan.per_queue] += plan.tasks[n].count;
  std::iota(order.begin(), order.end(), 0);
  std::stable_sort(order.begin(), order.end(), [&](auto a, auto b) { return cost[a] > cost[b]; });

  struct alignas(64) Counter {
    std::atomic<int64_t> taken{0};
  };
  std::vector<Counter> counters(plan.queues);
  std::atomic<int64_t> opened{0};
  threads = int(std::clamp<int64_t>(threads, 1, plan.tasks.size()));
  const int64_t tiles = block_count(p) * ((p.block_size + kTile - 1) / kTile);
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
      if (taken >= plan.per_queue) return;
      Workspace space{own, own + floats, slot_of.data() + tiles * thread, 0, slots};
      std::fill_n(space.slot_of, tiles, -1);
      const Task* tasks = plan.begin(queue);
      for (int64_t n; (n = taken++) < plan.per_queue;)
        run(p, tasks[n], n + 1 < plan.per_queue ? tasks + n + 1 : nullptr, space);
    };
    for (int64_t n; (n = opened++) < plan.queues;) drain(order[n]);
    for (int64_t n = 0; n < plan.queues; ++n) drain(order[(n + thread) % plan.queues]);
  });
}

int64_t query_bytes(const Problem& p) {
  return p.batch * p.heads * p.queries * p.dim * (p.dtype == DType::f32 ? 4 : 2);
}

void run_forward(const Problem& p, const Kernels& kernels, int threads) {
  prefer_huge_pages(p.out.data, query_bytes(p));
  // Smaller tasks give the same bits here, and even out the load when there are few.
  const bool few = p.batch * p.heads * p.queries < int64_t(4) * threads * kTaskQueries;
  Plan plan = make_plan(p, few && threads > 1 ? kTaskQueries / 2 : kTaskQueries);
  execute(p, plan, kernels.forward, kernels.scratch_floats(p.dim), threads);
}

void run_backward(const Problem& p, const Kernels& kernels, int threads) {
  prefer_huge_pages(p.grad_q.data, query_bytes(p));
  for (const Tensor* sums : {&p.grad_k, &p.grad_v})
    prefer_huge_pages(sums->data, p.batch * sums->batch * int64_t(sizeof(float)));

  Plan plan = make_plan(p, kTaskQueries);
  const int64_t blocks = block_count(p);
  int64_t visits = 0;
  for (const Task& t : plan.tasks) visits += t.count;
  std::vector<int32_t> tickets(visits), turns(plan.queues * blocks);
  int32_t* ticket = tickets.data();
  for (int64_t queue = 0; queue < plan.queues; ++queue) {
    int32_t* issued = turns.data() + queue * blocks;
    for (Task* t = plan.begin(queue); t < plan.begin(queue + 1); ++t) {
      t->tickets = ticket, t->turns = issued;
      for (int64_t n = 0; n < t->count; ++n) *ticket++ = issued[t->keys[n]]++;
    }
    for (int64_t block = 0; block < blocks; ++block) {
      if (std::exchange(issued[block], 0)) continue;
      const int64_t first = block * p.block_size, rows = std::min(p.block_size, p.length - first);
      for (const Tensor* x : {&p.grad_k, &p.grad_v})  // contiguous, and no task visits this block
        std::fill_n(static_cast<float*>(x->data) + (queue * p.length + first) * x->row,
                    rows * x->row, 0.0f);
    }
  }
  execute(p, plan, kernels.backward, kernels.scratch_floats(p.dim), threads);
}

}  // namespace

void attend(const Kernels& kernels, int threads, DType dtype, const Sizes& sizes, float scale,
            const Lists& lists, const std::vector<Strided>& tensors) {
  Problem p{};
  p.dtype = dtype, p.scale = scale;
  p.batch = sizes[0], p.heads = sizes[1], p.queries = sizes[2], p.dim = sizes[3];
  p.kv_heads = sizes[4], p.length = sizes[5], p.block_size = sizes[6], p.groups = sizes[7];
  p.offsets = reinterpret_cast<const int64_t*>(lists[0]);
  p.indices = reinterpret_cast<const int32_t*>(lists[1]);
  p.head_group = reinterpret_cast<const int32_t*>(lists[2]);
  p.lengths = reinterpret_cast<const int64_t*>(lists[3]);
  const std::array slots = {&p.q,        &p.k,      &p.v,      &p.out,   &p.stats,
                            &p.grad_out, &p.grad_q, &p.grad_k, &p.grad_v};
  for (size_t n = 0; n < tensors.size(); ++n) {
    const Strided& x = tensors[n];
    *slots.at(n) = {reinterpret_cast<void*>(x[0]), x[1], x[2], x[3]};
  }
  (p.grad_out.data ? run_backward : run_forward)(p, kernels, threads);
}

}  // namespace gzattn
