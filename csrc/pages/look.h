// Looking at the codes of the open clusters, and choosing the keys that each query reads.
//
// It goes cluster by cluster, so that a strip of codes is fetched and unpacked once for the panel.
// An *opening* is a strip together with one row that opens it.
#pragma once

#include "codes.h"
#include "unseen.h"

namespace gzattn {
namespace {

constexpr float kDoubt = 2;  // a rough logit counts as right within so many of its noises
constexpr float kReadShare = 1 / 20.f;  // of open_share: what a key may weigh and stay unread

// What a panel estimates of its clusters. The tables are [rows][clusters].
struct Estimates {
  Table means;    // the logits of the mean keys
  Table weights;  // of the mean values
  float* tops;    // by row: the logit that has a weight of 1 among those,
  float* totals;  // and the sum of all the row's weights
};

class Look {
 public:
  Look(const Panel& panel, const Unseen& unseen, Estimates estimates, Scratch& scratch)
      : panel_(panel),
        layout_(panel.layout),
        unseen_(unseen),
        e_(estimates),
        strips_(unseen.columns * layout_.strips),
        most_(int64_t(strips_) * panel.rows + kStrip),
        queries_(scratch, panel.rows, layout_.dim),
        counts_(scratch.take<uint8_t>(strips_)),
        rows_(scratch.take<uint8_t>(most_)),
        hidden_(scratch.take<uint32_t>(panel.sequence.mask ? most_ : 0)),
        listed_(scratch.take<int32_t>(strips_ + 1)),
        logits_(scratch, panel.rows, kStrip),
        chosen_(scratch.take<Keys>(most_)),
        weights_(scratch, panel_.looks * most_, kStrip),
        tops_(scratch.take<float>(panel_.looks * most_)),
        margins_(scratch.take<float>(panel_.looks * most_)) {}

  void start() const { memset(counts_, 0, strips_); }

  // For the row that `unseen` has turned to.
  GZ_APART void open(int row, const int32_t* clusters, int count) const {
    uint8_t *const counts = counts_, *const rows = rows_;  // copies stay in registers
    const int64_t height = panel_.rows, strips = layout_.strips;
    const bool masked = panel_.sequence.mask;
    for (int64_t part = 0; part < strips; ++part)
      for (int n = 0; n < count; ++n) {
        const int64_t strip = clusters[n] * strips + part, place = strip * height + counts[strip]++;
        rows[place] = uint8_t(row);
        if (masked) hidden_[place] = unseen_.hidden[strip];
      }
  }

  // Chooses the keys that may matter, and gives the weights of the others to their mean values.
  Chosen run() {
    int listed = 0;
    for (int strip = 0; strip < strips_; ++strip)
      listed_[listed] = strip, listed += counts_[strip] > 0;
    if (!listed) return {};
    listed_[listed] = listed_[listed - 1];
    for (int n = 0, page = -1; n < listed; ++n) {
      const int strip = listed_[n];
      for (int i = 0; i < counts_[strip]; ++i) {
        const uint32_t hidden =
            panel_.sequence.mask ? hidden_[first(strip) + i] : unseen_.hidden[strip];
        chosen_[count_ + i] = {strip, rows_[first(strip) + i], ~hidden};
      }
      if (panel_.looks && page != page_of(strip)) round_queries(page = page_of(strip), n, listed);
      if (panel_.looks) weigh(strip, codes_of(listed_[smaller(n + kAhead, listed)]));
      count_ += counts_[strip];
    }
    return {chosen_, chosen_ + (panel_.looks ? choose() : count_)};
  }

 private:
  static constexpr float kHeadroom = 30;  // logits may pass a row's top by this before it moves
  static constexpr int kAhead = 4;        // strips whose codes are on their way from memory

  GZ_INLINE int64_t first(int strip) const { return int64_t(strip) * panel_.rows; }
  GZ_INLINE int page_of(int strip) const { return panel_.page_of(panel_.cluster_of(strip)); }
  GZ_INLINE const char* codes_of(int strip) const {
    const int page = page_of(strip), within = strip - page * layout_.clusters * layout_.strips;
    return panel_.page(page) + layout_.codes + within * layout_.strip_bytes;
  }

  // Of the rows that open any of a page's strips, which are listed from number `n` on.
  void round_queries(int page, int n, int listed) const {
    uint8_t opens[kPanelRows] = {}, rows[kPanelRows + 1];
    for (; n < listed && page_of(listed_[n]) == page; ++n)
      for (const uint8_t *row = rows_ + first(listed_[n]), *end = row + counts_[listed_[n]];
           row < end; ++row)
        opens[*row] = 1;
    prefetch(panel_.page(page_of(listed_[n])) + layout_.units, layout_.codes - layout_.units);
    int count = 0;
    for (int row = 0; row < panel_.rows; ++row) rows[count] = uint8_t(row), count += opens[row];
    for (int i = 0; i < count; ++i) __builtin_prefetch(e_.means[rows[i]] + page * layout_.clusters);
    queries_.round(panel_.queries, rows, count, (float*)(panel_.page(page) + layout_.units));
  }

  // Finds the weights of the keys of a strip's openings, and requests the codes `later`.
  GZ_APART void weigh(int strip, const char* later) const {
    const int count = counts_[strip], cluster = panel_.cluster_of(strip);
    const Table logits = logits_, weights = weights_.from(count_),
                means = e_.means.from(0, cluster);
    const float* const sizes =
        queries_.multiply(codes_of(strip), later, rows_ + first(strip), count, logits);
    const float* const errors = (float*)(panel_.page(page_of(strip)) + layout_.errors);
    const float error = errors[cluster & (layout_.clusters - 1)];
    const Keys* const own = chosen_ + count_;
    float *const margins = margins_ + count_, *const tops = tops_ + count_;
    // The loops are short, since a processor overlaps only so many steps that wait for others.
    uint32_t all = ~0u;
    Vec most = splat(kLowest);
    for (int n = 0; n < count; ++n) {
      const auto [step, offset, length] = queries_.scales[own[n].row];
      const float noise = length * error;  // which inflates a sum of exponentials
      const float less = smaller(noise * noise * (0.5f / kLog2E), kDoubt * noise);
      margins[n] = less + kDoubt * noise, tops[n] = e_.tops[own[n].row], all &= own[n].bits;
      const Vec mean = splat(*means[own[n].row] - less);
      Vec largest = {};
      GZ_UNROLL
      for (int key = 0; key < kStrip; key += kLanes) {
        const Vec dot = fma(load(logits[n] + key), splat(step), splat(offset));
        const Vec logit = fma(dot, load(sizes + key), mean);
        store(weights[n] + key, logit), largest = key ? max(logit, largest) : logit;
      }
      most = max(largest - tops[n], most);
    }
    if (__builtin_expect(~all || panel_.cap.cap || reaching(most, splat(kHeadroom)), 0))
      for (int n = 0; n < count; ++n) tops[n] = amend(own[n], weights[n]);
    for (int n = 0; n < count; ++n) store(logits[n], exponentiate(weights[n], kStrip, tops[n]));
    for (int n = 0; n < count; ++n) {
      e_.totals[own[n].row] += sum_lanes(load(logits[n]));
      panel_.count(own[n].row, 0, __builtin_popcount(own[n].bits));
    }
  }

  // Caps the logits of an opening, takes out the hidden ones, and gives the row's top for them.
  GZ_APART float amend(const Keys& own, float* logits) const {
    panel_.amend(logits, ~own.bits);
    float& top = e_.tops[own.row];
    if (const float most = largest(logits, kStrip); most - top >= kHeadroom) {
      const float factor = power_of_two(splat(top - most))[0];
      scale(e_.weights[own.row], unseen_.columns, factor), e_.totals[own.row] *= factor, top = most;
    }
    return top;
  }

  // Leaves the keys to read in `chosen_`, and gives its length.
  GZ_APART int64_t choose() const {
    constexpr int kRun = 64;
    float least[kPanelRows];  // the logit, without a cap, from which a row reads a key
    for (int row = 0; row < panel_.rows; ++row)
      least[row] = panel_.cap.undo(
          e_.tops[row] + __builtin_log2f(panel_.rule.open_share * kReadShare * e_.totals[row]));
    Keys *const chosen = chosen_, *to = chosen;
    const Table rests = e_.weights;
    alignas(64) float limits[kRun] = {}, factors[kRun] = {};
    for (int64_t first = 0; first < count_; first += kRun) {
      const int count = int(smaller<int64_t>(kRun, count_ - first));
      for (int n = 0; n < count; ++n)
        limits[n] = least[chosen[first + n].row], factors[n] = e_.tops[chosen[first + n].row];
      for (int n = 0; n < count; n += kLanes) {
        const Vec top = load(tops_ + first + n),
                  bar = panel_.cap(load(limits + n) - load(margins_ + first + n));
        store(limits + n, power_of_two(min(bar - top, splat(2 * kHeadroom))));
        store(factors + n, power_of_two(top - load(factors + n)));
      }
      const float* weights = weights_[first];
      for (int n = 0; n < count; ++n, weights += kStrip) {
        __builtin_prefetch(weights + 16 * kStrip), __builtin_prefetch(weights + 16 * kStrip + 16);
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
  const int strips_;
  const int64_t most_;
  const RoundedQueries queries_;
  uint8_t* const counts_;   // by strip: the number of its openings,
  uint8_t* const rows_;     // [strips][rows]: their rows,
  uint32_t* const hidden_;  // and with a mask, the keys that those have seen
  int32_t* const listed_;   // the strips that have any
  const Table logits_;
  // The rest go by opening.
  Keys* const chosen_;
  const Table weights_;
  float* const tops_;     // the logit that has a weight of 1
  float* const margins_;  // how far a key's logit may lie above that of its weight
  int64_t count_ = 0;
};

}  // namespace
}  // namespace gzattn
