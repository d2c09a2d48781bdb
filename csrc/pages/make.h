// Making one page: its clusters, their moments, and a code for each key.
#pragma once

#include "cut.h"
#include "moments.h"

namespace gzattn {
namespace {

class PageMaker {
 public:
  PageMaker(const Rule& rule, const PageLayout& layout, const Job& job, Scratch& scratch)
      : rule_(rule),
        layout_(layout),
        job_(job),
        size_(int(rule.block_size)),
        first_(int(job.first * rule.span)),
        page_(job.sequence->pages[job.first] + job.key_head * job.sequence->page_stride),
        cut_(scratch, int(rule.span), layout.dim, size_),
        keys_(scratch, rule.span, layout.dim),
        means_(scratch, layout.clusters, layout.dim),
        reaches_(scratch, layout.clusters, layout.dim),
        values_(scratch, layout.clusters, layout.value_dim),
        cluster_values_(scratch, size_, layout.value_dim),
        squares_(scratch.take<float>(layout.dim)),
        bytes_(scratch.take<uint32_t>(layout.dim / 4)) {}

  void run() const {
    const Head keys(job_, job_.sequence->k, rule_.dim);
    const int span = int(rule_.span);
    for (int n = 0; n < span; ++n)  // in the cut, copies of the last key stand for the sinks
      widen(keys.dtype, keys.at(first_ + (first_ + n < kSinks ? span - 1 : n)), keys.width,
            keys_[n]);
    cut_.run(keys_, members(0));
    memset(squares_, 0, layout_.dim * sizeof(float));
    for (int cluster = 0; cluster < layout_.clusters; ++cluster) describe(cluster);
    Moments{page_ + layout_.means, layout_.dim}.write(means_, layout_.clusters);
    Moments{page_ + layout_.reaches, layout_.dim}.write(reaches_, layout_.clusters);
    Moments{page_ + layout_.values, layout_.value_dim}.write(values_, layout_.clusters);
    if (!layout_.codes) return;
    for (int column = 0; column < layout_.dim; column += kLanes) {
      const Vec unit = sqrt(load(squares_ + column) / float(span));
      store((float*)(page_ + layout_.units) + column, unit);
      store(squares_ + column, unit > 0 ? 1 / unit : Vec{});
    }
    for (int cluster = 0; cluster < layout_.clusters; ++cluster) encode(cluster, squares_);
  }

 private:
  int32_t* members(int cluster) const { return (int32_t*)page_ + int64_t(cluster) * size_; }
  bool is_sink(int cluster, int n) const { return first_ + members(cluster)[n] < kSinks; }

  // Of row(0) to row(size - 1), without the sinks.
  template <class Row>
  void average(int cluster, Row row, int width, float* to) const {
    constexpr int kRun = 8;  // terms of a sum before it joins the total, to limit rounding
    for (int column = 0; column < width; column += kLanes) {
      Vec total = {}, sum = {};
      int count = 0;
      for (int n = 0; n < size_; ++n) {
        if (is_sink(cluster, n)) continue;
        sum += load(row(n) + column);
        if (++count % kRun == 0) total += sum, sum = Vec{};
      }
      store(to + column, (total + sum) / float(count ? count : 1));
    }
  }

  // Finds its moments, takes the mean from its keys, and adds their squares to `squares_`.
  void describe(int cluster) const {
    const Head values(job_, job_.sequence->v, rule_.value_dim);
    const int32_t* const own = members(cluster);
    for (int n = 0; n < size_; ++n) values.request(first_ + own[n]);
    average(cluster, [&](int n) { return keys_[own[n]]; }, layout_.dim, means_[cluster]);
    for (int column = 0; column < layout_.dim; column += kLanes) {
      const Vec mean = load(means_[cluster] + column);
      Vec reach = {}, squares = load(squares_ + column);
      for (int n = 0; n < size_; ++n) {
        const Vec x = is_sink(cluster, n) ? Vec{} : load(keys_[own[n]] + column) - mean;
        store(keys_[own[n]] + column, x), reach = max(reach, x * x), squares += x * x;
      }
      store(reaches_[cluster] + column, reach), store(squares_ + column, squares);
    }
    for (int n = 0; n < size_; ++n)
      widen(values.dtype, values.at(first_ + own[n]), values.width, cluster_values_[n]);
    average(
        cluster, [&](int n) { return cluster_values_[n]; }, layout_.value_dim, values_[cluster]);
  }

  void encode(int cluster, const float* inverse_units) const {
    const int dim = layout_.dim;
    float error = 0;
    int count = 0;
    for (int strip = 0; strip < layout_.strips; ++strip) {
      char* const to =
          page_ + layout_.codes + (int64_t(cluster) * layout_.strips + strip) * layout_.strip_bytes;
      memset(to, 0, layout_.strip_bytes);
      float sizes[kStrip] = {};
      for (int key = 0, n = strip * kStrip; key < kStrip && n < size_; ++key, ++n) {
        float* const x = keys_[members(cluster)[n]];
        Vec largest = {}, squares = {}, dots = {}, code_squares = {};
        for (int d = 0; d < dim; d += kLanes) {
          store(x + d, load(x + d) * load(inverse_units + d));
          largest = max(abs(load(x + d)), largest);
        }
        const float factor = 8 / __builtin_fmaxf(max_lanes(largest), 1e-20f);
        for (int d = 0; d < dim; d += kLanes) {
          const Vec own = load(x + d);
          const Bits nibble = to_ints(min(fma(own, splat(factor), splat(8)), splat(15)));
          const Vec code = to_floats(nibble) - 7.5f;
          store_i8((char*)bytes_ + d, nibble);
          squares += own * own, dots += own * code, code_squares += code * code;
        }
        for (int word = 0; word < dim / 8; ++word) {
          uint32_t halves[2];
          memcpy(halves, bytes_ + 2 * word, sizeof halves);
          ((uint32_t*)to)[word * kStrip + key] = halves[0] | halves[1] << 4;
        }
        const float square = sum_lanes(squares), padding = 0.25f * float(dim - rule_.dim);
        const float size = sizes[key] = square / __builtin_fmaxf(sum_lanes(dots), 1e-20f);
        // The size makes x . (x - size * code) zero, so the error follows from two lengths.
        error += size * size * (sum_lanes(code_squares) - padding) - square;
        count += !is_sink(cluster, n);
      }
      for (int key = 0; key < kStrip; key += kLanes)
        store((F16*)(to + kStrip * dim / 2) + key, load(sizes + key));
    }
    ((float*)(page_ + layout_.errors))[cluster] =
        error > 0 ? __builtin_sqrtf(error / float(count * rule_.dim)) : 0;
  }

  const Rule& rule_;
  const PageLayout& layout_;
  const Job& job_;
  const int size_, first_;
  char* const page_;
  const MedianCut cut_;
  const Table keys_, means_, reaches_, values_, cluster_values_;
  float* const squares_;
  uint32_t* const bytes_;  // one key's codes
};

}  // namespace
}  // namespace gzattn
