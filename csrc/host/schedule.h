// Cutting a problem into tasks, and dealing them to threads.
#pragma once

#include <atomic>

#include "host.h"

namespace gzattn {

// The tasks that read one head of keys form a queue. Queue n is for sequence n / kv_heads and key
// head n % kv_heads.
struct Plan {
  std::vector<Task> tasks;
  std::vector<int64_t> firsts;  // of each queue, and then the end
  int64_t queues() const { return int64_t(firsts.size()) - 1; }
  Task* begin(int64_t queue) { return tasks.data() + firsts[queue]; }
};

int64_t first_query_block(const Problem& p, int64_t batch);
// `span` is the most queries in a task.
Plan make_plan(const Problem& p, int span);
// Puts the longest tasks of each queue first.
void sort_queues(Plan& plan);
// Tasks leave a queue in order, so whoever holds an earlier ticket is already running.
void execute(const Problem& p, Plan& plan, Kernels::Run run, int64_t scratch_floats, int threads);

// Calls work(n, thread) for each n below `count`.
template <class Work>
void parallel_for(int64_t count, int threads, Work work) {
  std::atomic<int64_t> taken{0};
  if (count > 0)
    parallel(count < threads ? int(count) : threads, [&](int thread) {
      for (int64_t n; (n = taken++) < count;) work(n, thread);
    });
}

// Aligned, and this thread's until its next call. Kept between calls, since fresh pages would cost
// more than a short sequence's attention.
float* reusable_memory(int64_t floats);
// Results are fresh memory, and faulting it in 4 KB at a time can take a fifth of a pass.
void prefer_huge_pages(const void* data, int64_t bytes);

// Throws std::invalid_argument if the lists of `p` are not those of a mask of its sizes.
void check(const Problem& p);

}  // namespace gzattn
