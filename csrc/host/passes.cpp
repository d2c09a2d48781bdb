// The steps of each pass, around the kernel's tasks.
#include <algorithm>
#include <memory>
#include <utility>

#include "schedule.h"

namespace gzattn {
namespace {

constexpr int64_t kKeyFloatsPerThread = 1 << 15;  // in decoding, less is not worth waking a thread
constexpr int64_t kJobPieces = 4;  // in a row, since each one requests the next one's first keys

int64_t queues_of(const Problem& p) { return p.batch * p.kv_heads; }
int64_t query_bytes(const Problem& p) {
  return p.batch * p.heads * p.queries * p.dim * (p.dtype == DType::f32 ? 4 : 2);
}

void run_forward(const Problem& p, const Kernels& kernels, int threads) {
  prefer_huge_pages(p.out.data, query_bytes(p));
  // Smaller tasks give the same bits here, and even out the load when there are few.
  const bool few = p.batch * p.heads * p.queries < int64_t(4) * threads * kTaskQueries;
  Plan plan = make_plan(p, few && threads > 1 ? kTaskQueries / 2 : kTaskQueries, 0, queues_of(p));
  sort_queues(plan);
  execute(p, plan, kernels.forward, kernels.scratch_floats(p), threads);
}

bool see_alike(const Task& a, const Task& b) {
  return a.keys == b.keys && a.count == b.count && a.first == b.first && !a.linked && !b.linked;
}

void run_decode(const Problem& p, const Kernels& kernels, int threads) {
  Plan plan = make_plan(p, 1, 0, queues_of(p));
  std::vector<int64_t> firsts{0};  // of each task's pieces
  int64_t all_keys = 0;
  for (const Task& t : plan.tasks) {
    const int64_t keys = t.block_keys + t.linked * p.link_width;
    firsts.push_back(firsts.back() + (keys + kPieceKeys - 1) / kPieceKeys), all_keys += keys;
  }
  struct Job {
    int64_t task, heads, piece, stop;
  };
  std::vector<Job> jobs;
  for (int64_t queue = 0; queue < plan.queues(); ++queue)
    for (int64_t n = plan.firsts[queue], heads; n < plan.firsts[queue + 1]; n += heads) {
      const int64_t most = std::min<int64_t>(plan.firsts[queue + 1] - n, kAlikeHeads);
      for (heads = 1; heads < most && see_alike(plan.tasks[n], plan.tasks[n + heads]);) ++heads;
      for (int64_t piece = 0, all = firsts[n + 1] - firsts[n]; piece < all; piece += kJobPieces)
        jobs.push_back({n, heads, piece, std::min(piece + kJobPieces, all)});
    }
  threads = int(std::clamp<int64_t>(all_keys * p.dim / kKeyFloatsPerThread, 1, threads));
  const int64_t floats = kernels.scratch_floats(p),
                stride = (p.dim + 2 * kBand - 1) / kBand * kBand;
  float* const scratch = reusable_memory(threads * floats + (firsts.back() + 1) * stride);
  float* const results = scratch + threads * floats;
  parallel_for(jobs.size(), threads, [&](int64_t job, int thread) {
    const auto [n, heads, first, stop] = jobs[job];
    for (int64_t piece = first; piece < stop; ++piece)
      kernels.decode_piece(p, &plan.tasks[n], int(heads), piece,
                           results + (firsts[n] + piece) * stride,
                           (firsts[n + 1] - firsts[n]) * stride, scratch + thread * floats);
  });
  for (size_t n = 0; n < plan.tasks.size(); ++n)
    kernels.decode_finish(p, plan.tasks[n], results + firsts[n] * stride, firsts[n + 1] - firsts[n],
                          stride);
}

// Sets the gradients of a block of keys and values to zero. They are contiguous.
void clear_block(const Problem& p, int64_t queue, int64_t block) {
  const int64_t* start = p.starts + queue / p.kv_heads * (p.blocks + 1) + block;
  for (const Tensor* x : {&p.grad_k, &p.grad_v})
    std::fill_n(static_cast<float*>(x->data) + (queue * p.length + start[0]) * x->row,
                (start[1] - start[0]) * x->row, 0.0f);
}

void scatter_links(const Problem& p, const Kernels& kernels, int threads, int64_t first,
                   int64_t stop) {
  const int64_t shared = p.heads / p.kv_heads, first_head = p.heads - p.link_heads;
  std::vector<int64_t> linked;
  for (int64_t queue = first; queue < stop; ++queue)
    if ((queue % p.kv_heads + 1) * shared > first_head) linked.push_back(queue);
  const int64_t queues = linked.size(), floats = kernels.scratch_floats(p);
  int parts = 1;  // each part reads all the links, so there are only as many as even out the load
  while (parts < 16 && queues * parts % threads && queues * parts < 3 * threads) parts *= 2;
  float* const scratch = reusable_memory(threads * floats);
  parallel_for(queues * parts, threads, [&](int64_t job, int thread) {
    const int64_t queue = linked[job / parts], own = queue % p.kv_heads * shared;
    for (int64_t head = std::max(own, first_head); head < own + shared; ++head)
      kernels.scatter(p, queue / p.kv_heads, head, job % parts, parts, scratch + thread * floats);
  });
}

// The backward pass of the queues from `first` to `stop`.
void sum_gradients(const Problem& p, const Kernels& kernels, int threads, int64_t first,
                   int64_t stop) {
  Plan plan = make_plan(p, kTaskQueries, first, stop);
  sort_queues(plan);
  int64_t visits = 0;
  for (const Task& t : plan.tasks) visits += t.count;
  std::vector<int32_t> tickets(visits), turns(plan.queues() * p.blocks);
  int32_t* ticket = tickets.data();
  for (int64_t queue = 0; queue < plan.queues(); ++queue)
    for (Task* t = plan.begin(queue); t < plan.begin(queue + 1); ++t) {
      t->tickets = ticket, t->turns = turns.data() + queue * p.blocks;
      for (int64_t n = 0; n < t->count; ++n) *ticket++ = t->turns[t->keys[n]]++;
    }
  constexpr int64_t kRun = 32;  // blocks per job, so that threads seldom fault in the same page
  std::vector<int64_t> unvisited;
  for (size_t n = 0; n < turns.size(); ++n)
    if (!std::exchange(turns[n], 0)) unvisited.push_back(n);
  parallel_runs(unvisited.size(), kRun, threads, [&](int64_t n, int64_t end) {
    for (; n < end; ++n) clear_block(p, first + unvisited[n] / p.blocks, unvisited[n] % p.blocks);
  });
  execute(p, plan, kernels.backward, kernels.scratch_floats(p), threads);
  scatter_links(p, kernels, threads, first, stop);
}

void run_backward(Attention p, const Kernels& kernels, int threads) {
  const int64_t queues = queues_of(p), held = p.rounded_k ? p.held_queues : queues;
  const int64_t row = p.grad_k.row, head = p.length * row;
  float* const sums[] = {static_cast<float*>(p.grad_k.data), static_cast<float*>(p.grad_v.data)};
  uint16_t* const rounded[] = {p.rounded_k, p.rounded_v};
  prefer_huge_pages(p.grad_q.data, query_bytes(p));
  for (float* x : sums) prefer_huge_pages(x, held * head * sizeof *x);
  for (uint16_t* x : rounded) prefer_huge_pages(x, x ? queues * p.length * p.dim * sizeof *x : 0);
  const int64_t links = p.batch * p.link_heads * p.queries * p.link_width;
  const std::unique_ptr<LinkGrad[]> link_grads(new LinkGrad[links]);
  prefer_huge_pages(p.link_grads = link_grads.get(), links * sizeof(LinkGrad));

  for (int64_t first = 0, stop; first < queues; first = stop) {
    stop = std::min(first + held, queues);
    // As if the sums of the earlier queues lay before these.
    auto shifted = [&](float* x) {
      return Tensor{(void*)(uintptr_t(x) - first * head * sizeof *x), p.kv_heads * head, head, row};
    };
    p.grad_k = shifted(sums[0]), p.grad_v = shifted(sums[1]);
    sum_gradients(p, kernels, threads, first, stop);
    if (!p.rounded_k) return;
    parallel_runs((stop - first) * p.length, 2048, threads, [&](int64_t n, int64_t end) {
      for (int x : {0, 1})
        kernels.round(p, sums[x] + n * row, rounded[x] + (first * p.length + n) * p.dim, end - n);
    });
  }
}

}  // namespace

void attend(const Kernels& kernels, int threads, const Attention& p) {
  check(p);
  if (p.grad_out.data) return run_backward(p, kernels, threads);
  (p.decodes ? run_decode : run_forward)(p, kernels, threads);
}

}  // namespace gzattn
