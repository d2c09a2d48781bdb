// Compiled once per instruction set. GZ_NAME names the table that this build exports.
#include "backward.h"
#include "make.h"

namespace gzattn {
namespace {

int64_t make(const Rule& rule, const PageLayout& layout, const Job& job, char* memory) {
  Scratch scratch{memory};
  const PageMaker maker(rule, layout, job, scratch);
  if (memory) maker.run();
  return scratch.used;
}

// Calls visit(first, count, logits) for chunks of the keys that the rows see exactly and no mask
// has given them: the sinks, and those after a row's pages.
template <class Visit>
void each_exact_chunk(const Panel& panel, const Unseen& unseen, Visit visit) {
  for (const bool sinks : {true, false}) {
    auto first_of = [&](int row) {
      return sinks ? 0 : unseen.paged(row) > kSinks ? unseen.paged(row) : kSinks;
    };
    auto stop_of = [&](int row) { return smaller(sinks ? kSinks : INT32_MAX, unseen.stop(row)); };
    int first = INT32_MAX, stop = 0;
    for (int row = 0; row < panel.rows; ++row)
      if (first_of(row) < stop_of(row))
        first = smaller(first, first_of(row)), stop = stop_of(row) > stop ? stop_of(row) : stop;
    // Chunks and strips begin at multiples of their sizes, so no row's bits depend on the others.
    for (int start = first / kStrip * kStrip, end; start < stop; start = end) {
      end = smaller((start / Panel::kChunk + 1) * Panel::kChunk, stop);
      const Table logits = panel.score_keys(start, end - start);
      for (int row = 0, width = round_up(end - start, kStrip); row < panel.rows; ++row) {
        float* const own = logits[row];
        const int from = first_of(row) - start, to = smaller(stop_of(row), end) - start;
        panel.cap.apply(own, width);
        for (int n = 0; n < smaller(from, width); n += kLanes)
          store(own + n, hide(load(own + n), from - n));
        for (int n = to > 0 ? to / kLanes * kLanes : 0; n < width; n += kLanes)
          store(own + n, keep(load(own + n), to - n));
        unseen.each_given(row, start, end, [&](int key) { own[key - start] = kMinusInf; });
      }
      visit(start, end - start, logits);
    }
  }
}

// Calls visit(tile) for all rows, and each strip of `count` columns from `first` on.
template <class Visit>
void each_full_tile(const Panel& panel, int first, int count, Visit visit) {
  Tile tile;
  for (tile.height = 0; tile.height < panel.rows; ++tile.height)
    tile.rows[tile.height] = tile.height;
  for (int start = 0; start < count; start += kStrip) {
    tile.count = smaller(kStrip, count - start);
    for (int n = 0; n < tile.count; ++n) tile.columns[n] = first + start + n;
    visit(tile);
  }
}

int64_t attend(const Rule& rule, const PageLayout& layout, const Job& job, char* memory) {
  Scratch scratch{memory};
  const Panel panel(rule, layout, job, scratch);
  Unseen unseen(panel, scratch);
  Ranking ranking(panel, unseen, scratch);
  const Reader reader(panel, scratch);
  const WholeReader whole(panel, ranking.most_openings(), scratch);
  const Backward backward(panel, scratch);
  if (!memory) return scratch.used;

  panel.start(), unseen.start();
  each_exact_chunk(panel, unseen, [&](int first, int count, Table logits) {
    panel.add_keys(first, count, logits);
  });
  const Chosen chosen = ranking.choose_keys();
  panel.looks ? reader.read(chosen) : whole.read(chosen);
  for (const Keys* own = chosen.first; panel.sequence.counts.data && own < chosen.stop; ++own)
    panel.count(own->row, 1, __builtin_popcount(own->bits));
  if (rule.summaries) ranking.add_summaries();
  if (!panel.sequence.gradients.shares) return panel.finish(), scratch.used;

  backward.start();
  each_exact_chunk(panel, unseen, [&](int first, int count, Table logits) {
    each_full_tile(panel, first, count, [&](const Tile& tile) {
      backward.through_keys(tile, logits.from(0, tile.columns[0] - first));
    });
  });
  whole.each_tile(
      chosen, [&](const Tile& tile, auto, Table logits) { backward.through_keys(tile, logits); });
  each_full_tile(panel, 0, rule.summaries * unseen.most_clusters(),
                 [&](const Tile& tile) { backward.through_summaries(tile, ranking); });
  return backward.finish(), scratch.used;
}

}  // namespace

extern const PageKernels GZ_NAME = {make, attend};

}  // namespace gzattn
