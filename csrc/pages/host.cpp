// Laying out a page, cutting sequences into jobs, and dealing those to threads.
#include "host.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "../host/schedule.h"

namespace gzattn {
namespace {

constexpr int64_t kFloatsForThreads = 1 << 16;  // less dense attention is not worth waking one
constexpr int64_t kMostOpenings = 1 << 20;      // that a panel has room for, at 150 bytes each

PageLayout layout_of(int64_t dim, int64_t value_dim, int64_t size, int64_t span, bool codes) {
  auto strips = [](int64_t count) { return int((count + kStrip - 1) / kStrip); };
  PageLayout page{};
  page.dim = strips(dim) * kStrip, page.value_dim = strips(value_dim) * kStrip;
  page.clusters = int(span / size), page.strips = strips(size);
  auto add = [&](int64_t bytes) {
    return std::exchange(page.bytes, page.bytes + (bytes + 63) / 64 * 64);
  };
  auto add_moments = [&](int64_t width) { return add((8 + 2 * int64_t(page.clusters)) * width); };
  add(4 * span);
  page.means = add_moments(page.dim), page.reaches = add_moments(page.dim);
  page.values = add_moments(page.value_dim);
  if (!codes) return page;
  page.units = add(4 * page.dim), page.errors = add(4 * int64_t(page.clusters));
  page.strip_bytes = kStrip * (page.dim / 2 + 2);
  page.codes = add(page.strip_bytes * page.clusters * page.strips);
  return page;
}

// A thread's jobs then follow each other in one head of keys, whose pages stay in the cache.
void add_panels(const Rule& rule, const Sequence& s, std::vector<Job>& jobs) {
  const int64_t strips = s.length / std::min<int64_t>(rule.block_size, kStrip) + 1;
  const int64_t rows = std::clamp<int64_t>(kMostOpenings / strips, 1, kPanelRows);
  const int64_t group = s.heads / s.kv_heads, heads = std::min(group, rows);
  const int64_t step = rows / heads, earliest = s.length - s.queries;
  const int64_t shares = std::max<int64_t>(s.gradients.shares, 1);
  for (int64_t key_head = 0; key_head < s.kv_heads; ++key_head)
    for (int64_t share = 0; share < shares; ++share)
      for (int64_t last = s.length - share * step; last > earliest; last -= shares * step)
        for (int64_t head = 0; head < group; head += heads)
          jobs.push_back({&s, key_head, std::max(last - step, earliest), last,
                          key_head * group + head, std::min(heads, group - head), share});
}

// A decoding step has few jobs. Those of the last round are shared out by head, if it would leave
// threads idle.
void share_last_round(std::vector<Job>& jobs, int threads) {
  const int64_t left = jobs.size() % threads;
  const std::vector<Job> last(jobs.end() - left, jobs.end());
  jobs.resize(jobs.size() - left);
  for (Job whole : last)
    for (int64_t parts = std::min(threads / left, whole.heads); parts > 0; --parts) {
      const int64_t heads = (whole.heads + parts - 1) / parts;
      jobs.push_back(whole), jobs.back().heads = heads;
      whole.first_head += heads, whole.heads -= heads;
    }
}

// With `sums`, the jobs that add to the same gradients go to one thread.
void run_jobs(PageKernels::Run run, const Rule& rule, const std::vector<Job>& jobs, int threads,
              bool sums) {
  const PageLayout page =
      layout_of(rule.dim, rule.value_dim, rule.block_size, rule.span, rule.open_share > 0);
  auto owner = [&](size_t n) {
    return std::tuple(jobs[n].sequence, jobs[n].key_head, jobs[n].share);
  };
  std::vector<size_t> firsts;
  int64_t bytes = 0;
  for (size_t n = 0; n < jobs.size(); ++n) {
    bytes = std::max(bytes, run(rule, page, jobs[n], nullptr));
    if (!sums || !n || owner(n) != owner(n - 1)) firsts.push_back(n);
  }
  threads = int(std::min<int64_t>(threads, firsts.size()));
  char* const scratch = reinterpret_cast<char*>(reusable_memory(threads * bytes / sizeof(float)));
  firsts.push_back(jobs.size());
  parallel_for(firsts.size() - 1, threads, [&](int64_t own, int thread) {
    for (size_t n = firsts[own]; n < firsts[own + 1]; ++n)
      run(rule, page, jobs[n], scratch + thread * bytes);
  });
}

}  // namespace

void sort_numbers(uint64_t* first, uint64_t* last) { std::sort(first, last); }

int64_t page_bytes(int64_t dim, int64_t value_dim, int64_t block_size, int64_t span, bool codes) {
  return layout_of(dim, value_dim, block_size, span, codes).bytes;
}

void attend_pages(const Kernels& kernels, int threads, const Rule& rule,
                  const std::vector<Sequence>& sequences) {
  std::vector<Job> spans, panels;
  double floats = 0;
  for (const Sequence& s : sequences) {
    for (int64_t page = s.made; s.pages && page < s.length / rule.span; ++page)
      for (int64_t head = 0; head < s.kv_heads; ++head)
        spans.push_back({&s, head, page, 0, 0, 0, 0});
    if (s.out.data) add_panels(rule, s, panels);
    floats += double(s.kv_heads * s.length) * double(s.queries * rule.dim);
  }
  run_jobs(kernels.pages->make, rule, spans, threads, false);
  if (floats < kFloatsForThreads) threads = 1;
  const bool backward = !sequences.empty() && sequences[0].gradients.shares;
  if (!backward) share_last_round(panels, threads);
  run_jobs(kernels.pages->attend, rule, panels, threads, backward);
}

void attend_batch(const Kernels& kernels, int threads, const PagedBatch& p) {
  Problem mask = p.mask;
  mask.batch = p.batch, mask.heads = p.heads, mask.queries = p.queries, mask.length = p.length;
  mask.block_size = p.block_size;
  if (p.masked) check(mask);
  if (p.out.data && !p.masked)
    prefer_huge_pages(
        p.out.data, p.batch * p.heads * p.queries * p.value_dim * (p.dtype == DType::f32 ? 4 : 2));
  const int64_t spans = p.pages.data ? p.length / p.span : 0;
  std::vector<char*> pages(p.batch * spans);
  std::vector<Sequence> sequences(p.batch);
  for (int64_t row = 0; row < p.batch; ++row) {
    auto strided = [&](const Tensor& x, DType dtype) {
      const int bytes = dtype == DType::f32 ? 4 : dtype == DType::q8 ? 1 : 2;
      char* const data = x.data ? static_cast<char*>(x.data) + row * x.batch * bytes : nullptr;
      return Strided{data, dtype, x.head * bytes, x.row * bytes};
    };
    Sequence& s = sequences[row];
    s.heads = p.heads, s.kv_heads = p.kv_heads, s.queries = p.queries, s.length = p.length;
    s.q = strided(p.q, p.dtype), s.out = strided(p.out, p.shares ? DType::f32 : p.dtype);
    s.k = strided(p.k, p.key_dtype), s.v = strided(p.v, p.key_dtype);
    s.lse = strided(p.lse, DType::f32), s.counts = strided(p.counts, DType::f32);
    s.cells = p.cells ? p.cells + row * p.length : nullptr;
    for (int64_t n = 0; n < spans; ++n)
      pages[row * spans + n] = strided(p.pages, DType::q8).data + n * p.pages.row;
    s.pages = spans ? &pages[row * spans] : nullptr, s.page_stride = p.pages.head, s.made = p.made;
    s.mask = p.masked ? &mask : nullptr, s.batch = row;
    auto floats = [&](const Tensor& x) { return strided(x, DType::f32); };
    s.gradients = {strided(p.grad_out, p.dtype),
                   floats(p.grad_lse),
                   floats(p.grad_q),
                   floats(p.grad_k),
                   floats(p.grad_v),
                   floats(p.grad_moments),
                   p.shares};
  }
  attend_pages(kernels, threads, p, sequences);
}

}  // namespace gzattn
