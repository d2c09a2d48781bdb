// The queries of one job, each with a softmax under way, and exact attention for them. All
// logarithms from here on are to the base 2, and the queries are scaled to give such logits.
#pragma once

#include "strip.h"

namespace gzattn {
namespace {

constexpr float kLowest = -__FLT_MAX__;  // as a maximum it leaves -inf at -inf, and gives no NaN

// `count` is a multiple of kStrip, here and below.
GZ_INLINE float largest(const float* x, int64_t count) {
  Vec tops[2] = {splat(kLowest), splat(kLowest)};
  for (int64_t n = 0; n < count; n += 2 * kLanes)
    tops[0] = max(load(x + n), tops[0]), tops[1] = max(load(x + n + kLanes), tops[1]);
  return max_lanes(max(tops[0], tops[1]));
}

// Replaces x by 2^(x - top), and gives the sum of those by lane.
GZ_INLINE Vec exponentiate(float* x, int64_t count, float top) {
  constexpr int kVecs = smaller(kStripVecs, 4);
  Vec total = {};
  for (int64_t n = 0; n < count; n += kVecs * kLanes) {
    Vec weights[kVecs], sum = {};
    GZ_UNROLL
    for (int v = 0; v < kVecs; ++v) weights[v] = load(x + n + v * kLanes) - top;
    exp2(weights);
    GZ_UNROLL
    for (int v = 0; v < kVecs; ++v)
      store(x + n + v * kLanes, weights[v]), sum = v ? sum + weights[v] : weights[v];
    total += sum;
  }
  return total;
}

GZ_INLINE Vec power_of_two(Vec x) {
  Vec one[] = {x};
  return exp2(one), one[0];
}

// Gives their new sum by lane.
inline Vec scale(float* weights, int64_t count, float factor) {
  Vec sums[2] = {};
  for (float* x = weights; x < weights + count; x += 2 * kLanes) GZ_UNROLL
  for (int v = 0; v < 2; ++v) {
    const Vec weight = load(x + v * kLanes) * factor;
    store(x + v * kLanes, weight), sums[v] += weight;
  }
  return sums[0] + sums[1];
}

GZ_INLINE void hide_bits(float* logits, uint32_t hidden) {
  for (; hidden; hidden &= hidden - 1) logits[__builtin_ctz(hidden)] = kMinusInf;
}

// The soft limit on logits: cap * tanh(x / cap).
struct Cap {
  float cap;  // or 0 for none

  GZ_INLINE Vec operator()(Vec x) const {
    if (!cap) return x;
    const Vec e = power_of_two(abs(x) * (-2 * kLog2E / cap));
    return (Vec)((Bits)(cap * (1 - e) / (1 + e)) | ((Bits)x & 0x80000000));
  }
  void apply(float* x, int64_t count) const {
    for (int64_t n = 0; cap && n < count; n += kLanes) store(x + n, (*this)(load(x + n)));
  }
  float undo(float x) const {
    return !cap ? x : __builtin_fabsf(x) < cap ? cap * __builtin_atanhf(x / cap) : x * -kMinusInf;
  }
};

// Some keys of one strip of a cluster, for one row.
struct Keys {
  int32_t strip, row;
  uint32_t bits;
};
struct Chosen {
  const Keys *first, *stop;  // in the order of the strips
};

// Rows go head by head, since neighbouring queries of a head open much the same clusters.
class Panel {
 public:
  static constexpr int kChunk = 256;  // keys whose logits are held at once

  const Rule& rule;
  const PageLayout& layout;
  const Job& job;
  const Sequence& sequence;
  const int rows;
  const bool looks;  // at codes, or else it reads all keys of an open cluster
  const Cap cap;
  const Head keys, values;
  const Table queries, sums;  // the latter of weighted values
  const Table space;          // for a strip of widened rows

  Panel(const Rule& rule, const PageLayout& layout, const Job& job, Scratch& scratch)
      : rule(rule),
        layout(layout),
        job(job),
        sequence(*job.sequence),
        rows(int((job.last - job.first) * job.heads)),
        looks(layout.codes && !rule.whole),
        cap{rule.cap * kLog2E},
        keys(job, sequence.k, rule.dim),
        values(job, sequence.v, rule.value_dim),
        queries(scratch, rows, layout.dim),
        sums(scratch, rows, layout.value_dim),
        space(scratch, kStrip, layout.dim > layout.value_dim ? layout.dim : layout.value_dim),
        positions_(int(job.last - job.first)),
        // It must not depend on the job, or the bits would depend on the threads.
        packs_(sequence.heads / sequence.kv_heads * sequence.queries > 16),
        packed_(scratch, space.stride, kStrip),
        logits_(scratch, rows, kChunk + kBand),
        totals_(scratch, rows, kLanes),
        tops_(scratch.take<float>(rows)) {}

  int position(int row) const { return int(job.first) + row % positions_; }
  int64_t head(int row) const { return job.first_head + row / positions_; }
  char* of(const Strided& x, int row) const {
    return x.data + head(row) * x.head +
           (position(row) - (sequence.length - sequence.queries)) * x.row;
  }
  GZ_INLINE int cluster_of(int strip) const {
    return __builtin_expect(layout.strips > 1, 0) ? strip / layout.strips : strip;
  }
  int page_of(int cluster) const { return cluster >> __builtin_ctz(layout.clusters); }
  char* page(int number) const {
    return sequence.pages[number] + job.key_head * sequence.page_stride;
  }

  struct Members {
    const int32_t* places;  // in their span,
    int first;              // which begins here
  };
  GZ_INLINE Members members(int strip) const {
    const int cluster = cluster_of(strip), first = page_of(cluster) * int(rule.span);
    const int64_t place = cluster * rule.block_size + (strip - cluster * layout.strips) * kStrip;
    return {(int32_t*)page(page_of(cluster)) + (place - first), first};
  }

  // Adds to one of the row's `counts`, if anybody wants them.
  GZ_INLINE void count(int row, int which, int keys) const {
    if (__builtin_expect(sequence.counts.data != nullptr, 0))
      ((int32_t*)of(sequence.counts, row))[which] += keys;
  }

  void start() const {
    for (int row = 0; row < rows; ++row) prefetch(of(sequence.q, row), 4 * rule.dim);
    for (int row = 0; row < rows; ++row) {
      widen(sequence.q.dtype, of(sequence.q, row), int(rule.dim), queries[row]);
      for (float* x = queries[row]; x < queries[row + 1]; x += kLanes)
        store(x, load(x) * (rule.scale * kLog2E));
      memset(sums[row], 0, layout.value_dim * sizeof(float));
      store(totals_[row], Vec{}), tops_[row] = kLowest;
      if (!sequence.mask) continue;
      widen(sequence.out.dtype, of(sequence.out, row), int(rule.value_dim), sums[row]);
      *totals_[row] = 1, tops_[row] = *(float*)of(sequence.lse, row) * kLog2E;
    }
  }

  void finish() const {
    for (int row = 0; row < rows; ++row) {
      const float total = sum_lanes(load(totals_[row])), inverse = total == 0 ? 0 : 1 / total;
      narrow(sequence.out.dtype, sums[row], inverse, int(rule.value_dim), of(sequence.out, row));
      if (sequence.lse.data)
        *(float*)of(sequence.lse, row) = float(tops_[row] / double(kLog2E) + __builtin_logf(total));
    }
  }

  float top(int row) const { return tops_[row]; }  // the logit that has a weight of 1
  // The sum of its weights so far, if that logit were `top`, which is no lower.
  float total(int row, float top) const {
    return sum_lanes(load(totals_[row])) * power_of_two(splat(tops_[row] - top))[0];
  }
  void raise_top(int row, float to) const {
    if (!(to > tops_[row])) return;
    const Vec factor = power_of_two(splat(tops_[row] - to));
    for (float* x = sums[row]; x < sums[row + 1]; x += kLanes) store(x, load(x) * factor);
    store(totals_[row], load(totals_[row]) * factor), tops_[row] = to;
  }
  // The caller must add the values that these weights belong to.
  void add_weights(int row, Vec weights) const {
    store(totals_[row], load(totals_[row]) + weights);
  }

  void add_weight(int row, float weight) const { *totals_[row] += weight; }

  // Turns logits into such weights.
  GZ_INLINE void weigh(int row, float* logits, int count) const {
    raise_top(row, largest(logits, count));
    add_weights(row, exponentiate(logits, count, tops_[row]));
  }

  // logits[row][n] = left[row] . strip[n]
  void score(Table left, int height, const Strip& strip, Table logits) const {
    packs_ ? score_packed(left, height, strip, packed_, logits)
           : score_in_place(left, height, strip, logits);
  }

  // The logits of all rows for `count` keys from `first` on, at most kChunk, without a cap.
  GZ_APART Table score_keys(int first, int count) const {
    for (int n = 0; n < smaller(kStrip, count); ++n) keys.request(first + n);
    for (int n = 0; n < count; n += kStrip)
      score(queries, rows, strip(keys, first, count, n), logits_.from(0, n));
    return logits_;
  }
  // Adds those keys to each softmax. Their logits are -inf after the last, up to a whole strip.
  GZ_APART void add_keys(int first, int count, Table logits) const {
    for (int row = 0; row < rows; ++row) weigh(row, logits[row], round_up(count, kStrip));
    for (int n = 0; n < count; n += kStrip)
      mix(logits.from(0, n), rows, strip(values, first, count, n), space, sums);
  }

 private:
  // The rows of the next strip are requested on the way, and after the keys come the values.
  GZ_INLINE Strip strip(const Head& x, int first, int count, int start) const {
    auto upcoming = [&](int n) {
      const int later = start + n + smaller(kStrip, count);
      return later < count ? x.at(first + later) : values.at(first + later - count);
    };
    return Strip(
        x, smaller(kStrip, count - start), [&](int n) { return first + start + n; }, upcoming,
        space);
  }

  const int positions_;
  const bool packs_;
  const Table packed_;
  const Table logits_, totals_;  // the latter of weights, by lane
  float* const tops_;
};

}  // namespace
}  // namespace gzattn
