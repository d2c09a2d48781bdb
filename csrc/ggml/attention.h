// The attention nodes of one llama.cpp context, as calls of the core. The mask is read once for
// each graph, and the runs that it gives then serve each layer.
#pragma once

#include <map>
#include <optional>
#include <set>

#include "../pages/host.h"
#include "abi.h"
#include "sequences.h"

namespace gzattn::ggml {

struct Settings {
  int64_t block_size, span, window, dense_start;
  float open_share;
};

// For counting work. Each query of each layer adds a row, while there is room.
struct Log {
  struct Row {
    double position, dim, value_dim, row_bytes, group;
    double looked, read;  // keys of its clusters, as a mean over the heads; -1 if it was dense
  };
  Row* rows;
  int64_t room, used, spans;  // the last counts those whose pages were made

  void add(const Rule& rule, const Sequence& s) {
    spans += s.pages ? s.length / rule.span - s.made : 0;
    for (int64_t n = 0; n < s.queries && used < room; ++n) {
      double means[2] = {s.pages ? 0. : -1, 0};
      for (int64_t head = 0; s.pages && head < s.heads; ++head)
        for (int i : {0, 1})
          means[i] += ((int32_t*)s.counts.data)[(head * s.queries + n) * 2 + i] / double(s.heads);
      rows[used++] = {double(s.length - s.queries + n),
                      double(rule.dim),
                      double(rule.value_dim),
                      double(s.k.head + s.v.head),
                      double(s.heads / s.kv_heads),
                      means[0],
                      means[1]};
    }
  }
};

class Context {
 public:
  int threads = 1;

  Context(const Settings& settings, const Kernels& kernels)
      : settings_(settings), kernels_(kernels) {}

  void begin_graph() { plans_.clear(), served_.clear(); }
  void forget() { begin_graph(), caches_.clear(); }

  // False if the mask is one for stock attention.
  bool attend(const Tensor& node, DType key_type, DType value_type, Log* log) {
    if (served_.count(&node)) begin_graph();
    served_.insert(&node);
    const Tensor &q = *node.src[0], &k = *node.src[1], &v = *node.src[2];
    const auto [found, is_new] = plans_.try_emplace(node.src[3]);
    if (is_new) found->second = plan(node);
    if (!found->second) return false;

    const Settings& own = settings_;
    const Rule rule{k.ne[0],        v.ne[0],    own.block_size, own.span, own.window, 0,
                    own.open_share, node.scale, node.cap,       true,     false};
    const int64_t bytes =
        page_bytes(rule.dim, rule.value_dim, rule.block_size, rule.span, rule.open_share > 0);
    std::vector<Sequence> sequences;
    std::vector<std::vector<char*>> pages;
    std::vector<Cells> counts;
    for (const Run& run : *found->second) {
      const Rows keys = rows(k, run.slice), values = rows(v, run.slice);
      // Appends the run's queries from `first` to `stop`.
      auto add = [&](int64_t first, int64_t stop) -> Sequence& {
        Sequence& s = sequences.emplace_back();
        s.heads = q.ne[2], s.kv_heads = k.ne[2], s.cells = run.history->cells.data();
        s.queries = stop - first, s.length = run.length - run.queries + stop, first += run.first;
        s.q = {q.data + run.slice * q.nb[3] + first * q.nb[1], DType::f32, q.nb[2], q.nb[1]};
        s.k = {const_cast<char*>(keys.data), key_type, k.nb[2], k.nb[1]};
        s.v = {const_cast<char*>(values.data), value_type, v.nb[2], v.nb[1]};
        s.out = {node.data + run.slice * node.nb[3] + first * node.nb[2], DType::f32, node.nb[1],
                 node.nb[2]};
        return s;
      };
      const int64_t start = run.history->spans.empty() ? run.length : own.dense_start;
      const int64_t dense = std::clamp<int64_t>(start - run.length + run.queries, 0, run.queries);
      if (dense) add(0, dense);
      if (dense == run.queries) continue;
      Sequence& s = add(dense, run.queries);
      std::vector<char*>& listed = pages.emplace_back();
      const size_t layer = layers_.try_emplace(keys.data, layers_.size()).first->second;
      for (int64_t n = 0; n < run.length / rule.span; ++n) {
        Span& all = *run.history->spans[n];
        all.resize(std::max(all.size(), layer + 1));
        Pages& span = all[layer];
        const int32_t last = s.cells[(n + 1) * rule.span - 1];
        const uint64_t fingerprint = keys.fingerprint(last) * 3 + values.fingerprint(last);
        // Pages that an earlier run of this call shares count as made, since making comes first.
        s.made += s.made == n && !span.lines.empty() && span.fingerprint == fingerprint;
        span.lines.resize(s.kv_heads * bytes / sizeof(Pages::Line)), span.fingerprint = fingerprint;
        listed.push_back(span.lines[0].bytes);
      }
      s.pages = listed.data(), s.page_stride = bytes;
      if (!log) continue;
      s.counts = {(char*)counts.emplace_back(2 * s.heads * s.queries).data(), DType::f32,
                  8 * s.queries, 8};
    }
    attend_pages(kernels_, threads, rule, sequences);
    for (const Sequence& s : sequences)
      if (log) log->add(rule, s);
    return true;
  }

 private:
  using Plan = std::optional<std::vector<Run>>;

  // The slices of a batch have a cache each, or share one.
  static Rows rows(const Tensor& x, int64_t slice) {
    return {x.data + slice % x.ne[3] * x.nb[3], x.nb[1], x.nb[2]};
  }

  Plan plan(const Tensor& node) {
    const Tensor &q = *node.src[0], &k = *node.src[1], &mask = *node.src[3];
    const int64_t columns = mask.ne[0];
    auto row = [&](int64_t slice, int64_t query) {
      return (uint16_t*)(mask.data + slice % mask.ne[3] * mask.nb[3] + query * mask.nb[1]);
    };
    std::vector<Run> runs;
    for (int64_t slice = 0; slice < q.ne[3]; ++slice) {
      size_t& window = caches_[rows(k, slice).data].window;
      if (!find_runs(row(slice, 0), q.ne[1], columns, slice, runs, window)) return {};
    }
    for (Run& run : runs) {
      // If the node lists cells, the mask has a column for each of those.
      const int32_t* const listed =
          node.src[5] ? (int32_t*)node.src[5]->data + run.slice * columns : nullptr;
      const uint16_t* const first = row(run.slice, run.first);
      std::vector<char> seen(k.ne[1]);
      for (int64_t n = 0; n < columns; ++n)
        if (!first[n]) seen[listed ? listed[n] : n] = true;
      for (int32_t& cell : run.added) cell = listed ? listed[cell] : cell;
      const Rows keys = rows(k, run.slice);
      run.history = caches_[keys.data].follow(keys, settings_.span, std::move(seen),
                                              run.length - run.added.size(), run.added);
    }
    return runs;
  }

  const Settings settings_;
  const Kernels& kernels_;
  std::map<const char*, Histories> caches_;  // by the address of the first layer's keys
  std::map<const char*, size_t> layers_;     // a number for each such address
  std::map<const Tensor*, Plan> plans_;      // by mask
  std::set<const Tensor*> served_;           // the nodes of this graph
};

}  // namespace gzattn::ggml
