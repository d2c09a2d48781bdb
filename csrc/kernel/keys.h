// Bringing a tile's keys and values into gemm's layout.
//
// Where heads lie inside positions, as in most models, each row of a head is on a page of its own,
// and fetching a tile costs a third as much as computing it. Long-range tiles come up again and
// again, so a thread keeps those of its current head, packed, until its slots are full.
#pragma once

#include "tiles.h"

namespace gzattn {
namespace {

template <class T, bool Backward>
class KeyStore {
 public:
  struct Tile {
    Matrix keys;    // for sums over dim
    Matrix values;  // for sums over keys in the forward pass, and over dim in the backward pass
    Matrix keys_across;  // for sums over keys; backward only
  };

  KeyStore(const Problem& p, Workspace& space, Arena& arena)
      : p_(p),
        space_(space),
        in_place_(sizeof(T) == sizeof(float) && p.dim == kTile && p.k.row == kTile &&
                  p.v.row == kTile),
        passing_(arena.by_dim(kSlotMatrices).data) {}

  Tile fetch(const Keys& walk) {
    const Rows<T> keys = walk.rows<T>(p_.k), values = walk.rows<T>(p_.v);
    if (in_place_) return {{(float*)keys.data}, {(float*)values.data}, {(float*)keys.data}};
    int32_t& slot = slot_of(walk);
    if (slot >= 0) return at(slot);
    const bool long_range = walk.listed + 2 < walk.t.count;
    if (long_range && space_.used < space_.slots) slot = space_.used++;
    const Tile tile = at(slot);
    along<P>(keys, tile.keys);
    Backward ? along<P>(values, tile.values) : across<P>(values, tile.values);
    if (kParts == 3) across<P>(keys, tile.keys_across);
    return tile;
  }

  void prefetch(const Keys& walk, Prefetcher& ahead) {
    const int32_t slot = in_place_ ? -1 : slot_of(walk);
    if (slot < 0) {
      ahead.add(walk.rows<T>(p_.k));
      ahead.add(walk.rows<T>(p_.v));
      return;
    }
    const int dim = int(p_.dim), squares = kParts * words<kTile>(dim);
    for (int n = 0; n < squares; ++n)
      ahead.add(Rows<float>{at(slot).keys.at(0, n * kTile).data, kTile, 0, walk.count(),
                            smaller(dim, kTile)});
  }

 private:
  static constexpr int P = kPerWord<T>, kParts = Backward && P > 1 ? 3 : 2;

  int32_t& slot_of(const Keys& walk) const {
    const int64_t per_block = (p_.block_size + kTile - 1) / kTile;
    return space_.slot_of[walk.t.keys[walk.listed] * per_block + walk.offset / kTile];
  }
  Tile at(int32_t slot) const {
    const int64_t size = Arena::matrix_floats(p_.dim);
    float* start = slot < 0 ? passing_ : space_.kept + slot * kParts * size;
    return {{start}, {start + size}, {kParts == 3 ? start + 2 * size : start}};
  }

  const Problem& p_;
  Workspace& space_;
  const bool in_place_;
  float* const passing_;  // for a tile that is not kept
};

}  // namespace
}  // namespace gzattn
