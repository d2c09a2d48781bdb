// Reading all keys of the open clusters. The rows that open a strip are gathered into a tile.
#pragma once

#include "panel.h"

namespace gzattn {
namespace {

// Some rows of a panel, and a strip of keys or of clusters.
struct Tile {
  int height, count;
  int32_t rows[kPanelRows], columns[kStrip];
  int32_t later[kStrip] = {};  // keys to request meanwhile

  void gather(Table from, Table to) const {
    for (int n = 0; n < height; ++n) add_scaled<false>(to[n], from[rows[n]], 1, int(to.stride));
  }
  void scatter(Table from, Table to) const {  // adds
    for (int n = 0; n < height; ++n) add_scaled(to[rows[n]], from[n], 1, int(to.stride));
  }
  Strip strip(const Head& x, Table space) const {
    auto key = [&](int n) { return columns[n]; };
    return Strip(x, count, key, [&](int n) { return x.at(later[n]); }, space);
  }
};

class WholeReader {
 public:
  // A backward pass keeps the logits of up to so many `openings`.
  WholeReader(const Panel& panel, int64_t openings, Scratch& scratch)
      : panel_(panel),
        keeps_(panel.sequence.gradients.shares),
        queries_(scratch, panel.rows, panel.layout.dim),
        sums_(scratch, panel.rows, panel.layout.value_dim),
        logits_(scratch, panel.rows, kStrip),
        kept_(scratch, keeps_ * openings, kStrip) {}

  // Calls visit(tile, its first opening, its kept logits) for each strip among the `chosen`.
  template <class Visit>
  void each_tile(Chosen chosen, Visit visit) const {
    for (const Keys *own = chosen.first, *stop; own < chosen.stop; own = stop) {
      Tile tile;
      for (stop = own; stop < chosen.stop && stop->strip == own->strip; ++stop)
        tile.rows[stop - own] = stop->row;
      tile.height = int(stop - own), tile.count = list_keys(own->strip, tile.columns);
      list_keys(smaller(stop, chosen.stop - 1)->strip, tile.later);
      visit(tile, own, kept_.from(keeps_ * (own - chosen.first)));
    }
  }

  GZ_APART void read(Chosen chosen) const {
    each_tile(chosen, [&](const Tile& tile, const Keys* own, Table kept) {
      tile.gather(panel_.queries, queries_);
      panel_.score(queries_, tile.height, tile.strip(panel_.keys, panel_.space), logits_);
      for (int n = 0; n < tile.height; ++n) {
        panel_.cap.apply(logits_[n], kStrip), hide_bits(logits_[n], ~own[n].bits);
        if (keeps_) add_scaled<false>(kept[n], logits_[n], 1, kStrip);
        panel_.weigh(tile.rows[n], logits_[n], kStrip);
      }
      const Floats values{tile.strip(panel_.values, panel_.space).floats(panel_.space)};
      multiply<false>(logits_, tile.height, values, tile.count, int(sums_.stride), sums_);
      tile.scatter(sums_, panel_.sums);
    });
  }

 private:
  int list_keys(int strip, int32_t* keys) const {
    const auto [places, first] = panel_.members(strip);
    const int count = int(
        smaller<int64_t>(kStrip, panel_.rule.block_size - strip % panel_.layout.strips * kStrip));
    for (int n = 0; n < count; ++n) keys[n] = first + places[n];
    return count;
  }

  const Panel& panel_;
  const bool keeps_;
  const Table queries_, sums_, logits_, kept_;
};

}  // namespace
}  // namespace gzattn
