// Compiled once per instruction set. GZ_NAME names the table that this build exports.
#include "make.h"
#include "ranking.h"

namespace gzattn {
namespace {

int64_t make(const Rule& rule, const PageLayout& layout, const Job& job, char* memory) {
  Scratch scratch{memory};
  const PageMaker maker(rule, layout, job, scratch);
  if (memory) maker.run();
  return scratch.used;
}

// Of the keys from range(row).first to .stop, adds the unseen ones to each row's softmax.
template <class Range>
void attend_ranges(const Panel& panel, const Unseen& unseen, Range range) {
  int first = INT32_MAX, stop = 0;
  for (int row = 0; row < panel.rows; ++row)
    if (const auto own = range(row); own.first < own.stop)
      first = smaller(first, own.first), stop = own.stop > stop ? own.stop : stop;
  if (!stop) return;
  // Chunks and strips begin at multiples of their sizes, so no row's bits depend on the others.
  for (int start = first / kStrip * kStrip, end; start < stop; start = end) {
    end = smaller((start / Panel::kChunk + 1) * Panel::kChunk, stop);
    auto hide_seen = [&](int row, float* logits) {
      const auto own = range(row);
      const int from = own.first - start, to = smaller(own.stop, end) - start;
      const int width = round_up(end - start, kStrip);
      for (int n = 0; n < smaller(from, width); n += kLanes)
        store(logits + n, hide(load(logits + n), from - n));
      for (int n = to > 0 ? to / kLanes * kLanes : 0; n < width; n += kLanes)
        store(logits + n, keep(load(logits + n), to - n));
      unseen.each_given(row, start, end, [&](int key) { logits[key - start] = kMinusInf; });
    };
    panel.attend(start, end - start, hide_seen);
  }
}

int64_t attend(const Rule& rule, const PageLayout& layout, const Job& job, char* memory) {
  Scratch scratch{memory};
  const Panel panel(rule, layout, job, scratch);
  Unseen unseen(panel, scratch);
  Ranking ranking(panel, unseen, scratch);
  if (!memory) return scratch.used;
  struct Range {
    int first, stop;
  };
  panel.start(), unseen.start();
  attend_ranges(panel, unseen,
                [&](int row) { return Range{0, smaller(kSinks, unseen.stop(row))}; });
  attend_ranges(panel, unseen, [&](int row) {
    return Range{unseen.paged(row) > kSinks ? unseen.paged(row) : kSinks, unseen.stop(row)};
  });
  ranking.run();
  panel.finish();
  return scratch.used;
}

}  // namespace

extern const PageKernels GZ_NAME = {make, attend};

}  // namespace gzattn
