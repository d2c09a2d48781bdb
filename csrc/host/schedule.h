// Cutting a problem into tasks, and dealing them to threads.
#pragma once

#include <algorithm>
#include <atomic>

#include "host.h"

namespace gzattn {

// The tasks that read one head of keys form a queue. Queue n of a problem is for sequence
// n / kv_heads and key head n % kv_heads.
struct Plan {
  std::vector<Task> tasks;
  std::vector<int64_t> firsts;  // of each queue, and then the end
  int64_t queues() const { return int64_t(firsts.size()) - 1; }
  Task* begin(int64_t queue) { return tasks.data() + firsts[queue]; }
};

int64_t first_query_block(const Problem& p, int64_t batch);
// For the problem's queues from `first` to `stop`. `span` is the most queries in a task.
Plan make_plan(const Problem& p, int span, int64_t first, int64_t stop);
// Puts the longest tasks of each queue first, and of equal ones the later. A task then leaves the
// blocks of a window before the next task needs them, so the backward pass seldom waits for a turn.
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

// Calls work(first, stop) for runs of up to `run` numbers, which cover those below `count`.
template <class Work>
void parallel_runs(int64_t count, int64_t run, int threads, Work work) {
  parallel_for((count + run - 1) / run, threads,
               [&](int64_t n, int) { work(n * run, std::min((n + 1) * run, count)); });
}

// Aligned, and this thread's until its next call. Kept between calls, since fresh pages would cost
// more than a short sequence's attention.
float* reusable_memory(int64_t floats);
// Results are fresh memory, and faulting it in 4 KB at a time can take a fifth of a pass.
void prefer_huge_pages(const void* data, int64_t bytes);

// Throws std::invalid_argument if the lists of `p` are not those of a mask of its sizes.
void check(const Problem& p);

}  // namespace gzattn
