// Looking at the codes of the open clusters, and choosing the keys that each query reads.
//
// It goes cluster by cluster, so that a strip of codes is fetched once for the panel.
#pragma once

#include "codes.h"
#include "openings.h"

namespace gzattn {
namespace {

constexpr float kDoubt = 2;  // a rough logit counts as right within so many of its noises
constexpr float kReadShare = 1 / 20.f;  // of open_share: what a key may weigh and stay unread

// How much noise adds to the logarithm of a sum of exponentials.
GZ_INLINE Vec inflation(Vec noise) { return min(noise * noise * (0.5f / kLog2E), kDoubt * noise); }

// What a panel estimates of its clusters. The tables are [rows][clusters].
struct Estimates {
  Table means;    // the logits of the mean keys
  Table weights;  // of the mean values
  float* tops;    // by row: the logit that has a weight of 1 among those,
  float* totals;  // and the sum of all the row's weights
};

class Look {
 public:
  const Openings openings;

  Look(const Panel& panel, const Unseen& unseen, Estimates estimates, Scratch& scratch)
      : openings(panel, unseen, scratch),
        panel_(panel),
        layout_(panel.layout),
        unseen_(unseen),
        e_(estimates),
        queries_(scratch, panel.rows, layout_.dim),
        batch_(*scratch.take<Batch>(1)),
        chosen_(scratch.take<Keys>(openings.most)),
        weights_(scratch, panel_.looks * openings.most, kStrip),
        tops_(scratch.take<float>(panel_.looks * openings.most)),
        margins_(scratch.take<float>(panel_.looks * openings.most)) {}

  // Chooses the keys that may matter, and gives the weights of the others to their mean values.
  GZ_APART Chosen run() {
    find_least();
    int page = -1;
    openings.each([&](int strip, int later, const uint8_t* rows, int count) {
      for (int n = 0; !panel_.looks && n < count; ++n)
        chosen_[count_++] = {strip, rows[n], ~openings.hidden(strip, rows[n])};
      if (!panel_.looks) return;
      if (page != page_of(strip)) round_queries(page = page_of(strip));
      sized(layout_.dim, [&](auto dim) { score(dim, strip, codes_of(later), rows, count); });
      if (held_ >= kBatch) weigh();
    });
    weigh();
    return {chosen_, chosen_ + (panel_.looks ? choose() : count_)};
  }

 private:
  static constexpr float kHeadroom = 30;  // logits may pass a row's top by this before it moves
  static constexpr int kBatch = 64, kRoom = kBatch + kPanelRows;

  // Openings wait here, so that their sums and limits are found a vector at a time.
  struct Batch {
    Vec sums[kRoom];                                 // of the weights, by lane
    float logits[kRoom][kStrip];                     // and then the weights, with the largest at 1
    float noises[kRoom], least[kRoom], tops[kRoom];  // the last two are the row's
    int32_t strips[kRoom + kLanes], clusters[kRoom + kLanes];
    uint8_t rows[kRoom + kLanes];
  };

  GZ_INLINE int page_of(int strip) const { return panel_.page_of(panel_.cluster_of(strip)); }
  GZ_INLINE const char* codes_of(int strip) const {
    const int page = page_of(strip), within = strip - page * layout_.clusters * layout_.strips;
    return panel_.page(page) + layout_.codes + within * layout_.strip_bytes;
  }
  void find_least() {
    for (int row = 0; row < panel_.rows; ++row)
      least_[row] = panel_.cap.undo(
          e_.tops[row] + __builtin_log2f(panel_.rule.open_share * kReadShare * e_.totals[row]));
  }

  // Of the rows that open any of a page's clusters.
  GZ_APART void round_queries(int page) const {
    Openings::Rows rows;
    const int count = openings.list(page * layout_.clusters, layout_.clusters, rows);
    const int next = smaller(page + 1, panel_.page_of(unseen_.most_clusters() - 1));
    prefetch(panel_.page(next) + layout_.units, layout_.codes - layout_.units);
    for (int i = 0; i < count; ++i) {
      __builtin_prefetch(e_.means[rows[i]] + next * layout_.clusters);
      __builtin_prefetch(e_.weights[rows[i]] + next * layout_.clusters);
    }
    const float* const units = (float*)(panel_.page(page) + layout_.units);
    sized(layout_.dim, [&](auto dim) { queries_.round(dim, panel_.queries, rows, count, units); });
  }

  // Adds the openings of a strip to the batch, and requests the codes `later`.
  template <class Dim>
  GZ_APART void score(Dim width, int strip, const char* later, const uint8_t* rows, int count) {
    const int cluster = panel_.cluster_of(strip), first = held_;
    const float* const errors = (float*)(panel_.page(page_of(strip)) + layout_.errors);
    const float error = errors[cluster & (layout_.clusters - 1)], *const tops = e_.tops;
    const Table means = e_.means.from(0, cluster);
    const RoundedQueries queries = queries_;  // a copy stays in registers
    Batch& batch = batch_;
    auto base = [&](int64_t row, int64_t n) __attribute__((always_inline)) {
      n += first, batch.noises[n] = queries.scales[row].length * error;
      batch.least[n] = least_[row], batch.tops[n] = tops[row];
      return *means[row];
    };
    const int64_t dim = width;
    GZ_UNROLL_BY(17)
    for (int64_t n = 0; n < kStrip * (dim / 2 + 2); n += 64) __builtin_prefetch(later + n);
    queries.multiply(dim, codes_of(strip), rows, count, base, batch.logits[first]);
    const Bits strips = Bits{} + strip, clusters = Bits{} + cluster;
    for (int n = 0; n < count; n += kLanes) {
      memcpy(batch.rows + first + n, rows + n, kLanes);
      memcpy(batch.strips + first + n, &strips, sizeof strips);
      memcpy(batch.clusters + first + n, &clusters, sizeof clusters);
    }
    const Sequence& s = panel_.sequence;
    if (__builtin_expect(s.mask || s.counts.data || unseen_.hidden[strip] || panel_.cap.cap, 0))
      for (int n = 0; n < count; ++n) {
        float* const logits = batch.logits[first + n];
        const Vec less = inflation(splat(batch.noises[first + n]));
        for (int key = 0; panel_.cap.cap && key < kStrip; key += kLanes)
          store(logits + key, panel_.cap(load(logits + key) - less) + less);
        hide_bits(logits, openings.hidden(strip, rows[n]));
        panel_.count(rows[n], 0, __builtin_popcount(~openings.hidden(strip, rows[n])));
      }
    held_ += count;
  }

  // Adds the batch to the totals. These only grow, so a key that was too light before any looking
  // stays unread. Most openings have only such keys, and the others are kept for `choose`.
  GZ_APART void weigh() {
    Batch& batch = batch_;
    const int count = held_;
    alignas(64) float peaks[kRoom], margins[kRoom], sums[kRoom], weights[kRoom], rests[kRoom];
    uint8_t kept[kRoom + 8], *end = kept;
    for (int first = 0; first < count; first += kLanes) {
      Vec own[kLanes];
      GZ_UNROLL
      for (int n = 0; n < kLanes; ++n) {
        own[n] = load(batch.logits[first + n]);
        GZ_UNROLL
        for (int key = kLanes; key < kStrip; key += kLanes)
          own[n] = max(load(batch.logits[first + n] + key), own[n]);
      }
      store(peaks + first, max(splat(kLowest), max_each(own)));
    }
    constexpr int kVecs = kLanes == 8 ? 4 : 8;  // whose long chains of steps advance together
    for (int64_t n = 0; n < count; n += kVecs / kStripVecs) {
      Vec own[kVecs];
      GZ_UNROLL
      for (int v = 0; v < kVecs; ++v)
        own[v] = load(batch.logits[n] + v * kLanes) - peaks[n + v / kStripVecs];
      exp2(own);
      GZ_UNROLL
      for (int v = 0; v < kVecs; ++v) {
        store(batch.logits[n] + v * kLanes, own[v]);
        if (v % kStripVecs) own[v] += own[v - 1];
        if (v % kStripVecs == kStripVecs - 1) batch.sums[n + v / kStripVecs] = own[v];
      }
    }
    bool moves = false;
    for (int first = 0; first < count; first += kLanes) {
      Vec own[kLanes];
      GZ_UNROLL
      for (int n = 0; n < kLanes; ++n) own[n] = batch.sums[first + n];
      const Vec noise = load(batch.noises + first), less = inflation(noise), sum = sum_each(own);
      const Vec peak = load(peaks + first) - less, margin = less + kDoubt * noise;
      const Vec rise = peak - load(batch.tops + first), weight = sum * power_of_two(rise);
      const Vec bar = panel_.cap(load(batch.least + first) - margin);
      store(peaks + first, peak), store(margins + first, margin);
      store(sums + first, sum), store(weights + first, weight);
      store(rests + first, peak >= bar ? Vec{} : splat(1));
      const uint32_t held = (1u << smaller(kLanes, count - first)) - 1;
      end = list_lanes(reaching(peak, bar) & held, first, end);
      moves |= reaching(rise, splat(kHeadroom)) & held;
    }
    const Estimates e = e_;
    for (int n = 0; n < count; ++n) {
      const int64_t row = batch.rows[n];
      if (__builtin_expect(moves, 0)) weights[n] = sums[n] * under_top(row, peaks[n]);
      e.totals[row] += weights[n], e.weights[row][batch.clusters[n]] += weights[n] * rests[n];
    }
    int64_t to = count_;
    for (const uint8_t* n = kept; n < end; ++n, ++to) {
      const int strip = batch.strips[*n], row = batch.rows[*n];
      chosen_[to] = {strip, row, ~openings.hidden(strip, row)};
      tops_[to] = peaks[*n], margins_[to] = margins[*n];
      add_scaled<false>(weights_[to], batch.logits[*n], 1, kStrip);
    }
    held_ = 0, count_ = to;
  }

  // The weight of a logit, for which the row's top moves if it must.
  GZ_APART float under_top(int row, float logit) const {
    if (float& top = e_.tops[row]; logit - top >= kHeadroom) {
      const float factor = power_of_two(splat(top - logit))[0];
      scale(e_.weights[row], unseen_.columns, factor), e_.totals[row] *= factor, top = logit;
    }
    return power_of_two(splat(logit - e_.tops[row]))[0];
  }

  // Leaves the keys to read in `chosen_`, and gives its length.
  GZ_APART int64_t choose() {
    constexpr int kRun = 64;
    find_least();
    Keys *const chosen = chosen_, *to = chosen;
    const Table rests = e_.weights;
    alignas(64) float limits[kRun] = {}, factors[kRun] = {};
    for (int64_t first = 0; first < count_; first += kRun) {
      const int count = int(smaller<int64_t>(kRun, count_ - first));
      for (int n = 0; n < count; ++n)
        limits[n] = least_[chosen[first + n].row], factors[n] = e_.tops[chosen[first + n].row];
      for (int n = 0; n < count; n += kLanes) {
        const Vec top = load(tops_ + first + n),
                  bar = panel_.cap(load(limits + n) - load(margins_ + first + n));
        store(limits + n, power_of_two(min(bar - top, splat(2 * kHeadroom))));
        store(factors + n, power_of_two(top - load(factors + n)));
      }
      const float* weights = weights_[first];
      for (int n = 0; n < count; ++n, weights += kStrip) {
        Keys own = chosen[first + n];
        uint32_t bits = 0;
        Vec sum = {};
        GZ_UNROLL
        for (int key = 0; key < kStrip; key += kLanes) {
          const Vec weight = load(weights + key), limit = splat(limits[n]);
          const Vec rest = weight >= limit ? Vec{} : weight;
          bits |= reaching(weight, limit) << key, sum = key ? sum + rest : rest;
        }
        rests[own.row][panel_.cluster_of(own.strip)] += sum_lanes(sum) * factors[n];
        own.bits &= bits, *to = own, to += own.bits != 0;  // a branch would be hard to predict
      }
    }
    return to - chosen;
  }

  const Panel& panel_;
  const PageLayout& layout_;
  const Unseen& unseen_;
  const Estimates e_;
  const RoundedQueries queries_;
  Batch& batch_;
  int held_ = 0;
  float least_[kPanelRows];  // the logit, without a cap, from which a row reads a key
  // The rest go by kept opening.
  Keys* const chosen_;
  const Table weights_;
  float* const tops_;     // the logit that has a weight of 1
  float* const margins_;  // how far a key's logit may lie above that of its weight
  int64_t count_ = 0;
};

}  // namespace
}  // namespace gzattn
