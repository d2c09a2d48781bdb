// Which rows of a panel open which clusters. An *opening* is a strip with one row that opens it.
#pragma once

#include "unseen.h"

namespace gzattn {
namespace {

// By byte: the places of its set bits, in one byte each.
struct Places {
  uint64_t of[256] = {};
  constexpr Places() {
    for (int n = 1; n < 256; ++n) of[n] = of[n & (n - 1)] << 8 | __builtin_ctz(n);
  }
};
constexpr Places kPlaces;

// Appends `first` plus the place of each of the `lanes` that is set, and gives the new end. It
// writes up to 8 bytes past that, since a branch on each bit would be hard to predict.
GZ_INLINE uint8_t* list_lanes(uint32_t lanes, int first, uint8_t* to) {
  GZ_UNROLL
  for (int n = 0; n < kLanes; n += 8) {
    const uint64_t places = kPlaces.of[lanes >> n & 255] + (first + n) * 0x0101010101010101ull;
    memcpy(to, &places, 8), to += __builtin_popcount(lanes >> n & 255);
  }
  return to;
}

class Openings {
 public:
  using Rows = uint8_t[kPanelRows + 16];
  const int64_t most;  // of them, with room for a vector past the last

  Openings(const Panel& panel, const Unseen& unseen, Scratch& scratch)
      : most(int64_t(unseen.columns) * panel.layout.strips * panel.rows + kStrip),
        panel_(panel),
        unseen_(unseen),
        words_(scratch.take<uint32_t>(unseen.columns / kStrip * kPanelRows)),
        hidden_(scratch.take<uint32_t>(panel.sequence.mask ? most : 0)),
        listed_(scratch.take<int32_t>(unseen.columns)) {}

  // `bits` stand for the clusters from `first` on, and `unseen` has turned to this row.
  GZ_INLINE void add(int row, int first, uint32_t bits) const {
    words(first)[row] = bits;
    for (const int strips = panel_.layout.strips; panel_.sequence.mask && bits; bits &= bits - 1)
      for (int64_t n = 0, strip = (first + __builtin_ctz(bits)) * strips; n < strips; ++n, ++strip)
        hidden_[strip * panel_.rows + row] = unseen_.hidden[strip];
  }

  // Calls visit(strip, later, rows, count) for each strip that any rows open, in order. `later` is
  // a strip whose turn comes soon.
  template <class Visit>
  GZ_INLINE void each(Visit visit) const {
    int32_t* end = listed_;
    for (int first = 0; first < unseen_.columns; first += kStrip) {
      uint32_t any = 0, *const own = words(first);
      for (int row = 0; row < panel_.rows; ++row) any |= own[row];
      for (int row = panel_.rows; row % kLanes; ++row) own[row] = 0;
      for (; any; any &= any - 1) *end++ = first + __builtin_ctz(any);
    }
    Rows rows;
    for (const int32_t* own = listed_; own < end; ++own) {
      const int count = list(*own, 1, rows), later = own[smaller<int64_t>(kAhead, end - own - 1)];
      for (int n = 0, strips = panel_.layout.strips; n < strips; ++n)
        visit(*own * strips + n, later * strips + n, rows, count);
    }
  }

  // Lists the rows that open any of so many `clusters`, a power of two, and gives their number.
  GZ_INLINE int list(int first, int clusters, Rows& rows) const {
    const uint32_t wanted = ~0u >> (kStrip - smaller(clusters, kStrip)) << first % kStrip;
    uint8_t* end = rows;
    for (int n = 0, height = panel_.rows; n < height; n += kLanes) {
      Bits own = (Bits)load_raw(words(first) + n) & wanted;
      for (int more = kStrip; more < clusters; more += kStrip)
        own |= (Bits)load_raw(words(first + more) + n);
      end = list_lanes(reaching(own != 0 ? splat(1) : Vec{}, splat(1)), n, end);
    }
    return int(end - rows);
  }

  // The places of the strip that hold no key for this row.
  GZ_INLINE uint32_t hidden(int64_t strip, int row) const {
    return panel_.sequence.mask ? hidden_[strip * panel_.rows + row] : unseen_.hidden[strip];
  }

 private:
  static constexpr int kAhead = 4;

  GZ_INLINE uint32_t* words(uint32_t first) const { return words_ + first / kStrip * kPanelRows; }

  const Panel& panel_;
  const Unseen& unseen_;
  uint32_t* const words_;   // [clusters / kStrip][kPanelRows], with a bit for each cluster
  uint32_t* const hidden_;  // [strips][rows], with a mask
  int32_t* const listed_;   // the clusters that any row opens
};

}  // namespace
}  // namespace gzattn
