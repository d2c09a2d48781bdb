// How a task is cut into tiles, and the products that both passes share.
//
// Logits are held transposed, as [key][query], with the queries in the vector lanes. A softmax then
// runs down the columns and needs no sum across lanes, and keys and values are only ever broadcast,
// so they are read as they lie. Only the queries are transposed, once per task.
//
// A panel is kTile queries, and a tile is kTile keys by one panel. At 64 the right-hand operand of
// a product is 16 KB for heads of 64, half of the smallest L1 in use, and a row of it is the 4
// vectors of an AVX-512 register tile. A task has two panels, which share each fetch of keys.
#pragma once

#include "gemm.h"

namespace gzattn {
namespace {

constexpr int kPanels = kTaskQueries / kTile;
constexpr int kChains = 2 * kTileVecs;  // keys that a softmax takes at once, to cover latency

// Hands out pieces of a thread's scratch memory.
class Arena {
 public:
  // Of a matrix [dim][kTile], or its transpose.
  static int64_t matrix_floats(int64_t dim) { return int64_t(kTile) * round_up(int(dim), kTile); }
  // The most that the tiles of either pass take.
  static int64_t floats(int64_t dim) {
    return (5 * kPanels + kSlotMatrices) * matrix_floats(dim) + 3 * kTile * kTile;
  }

  Arena(float* scratch, int64_t dim) : next_(scratch), dim_(int(dim)) {}
  Matrix by_dim(int count = 1) { return take(count * matrix_floats(dim_)); }
  Matrix zeros_by_dim() {
    memset(next_, 0, round_up(dim_, kBand) * kTile * sizeof(float));
    return by_dim();
  }
  Matrix tile() { return take(kTile * kTile); }
  Matrix take(int64_t floats) {
    next_ += floats;
    return {next_ - floats};
  }

 private:
  float* next_;
  int dim_;
};

inline int panel_count(const Task& t) {
  return t.last > t.first ? words<kTile>(int(t.last - t.origin)) : 0;
}

// Rows of a tensor shaped like q, from positions `first` to `last`, with `origin` as row 0.
template <class T>
Rows<T> query_rows(const Problem& p, const Task& t, const Tensor& x, int64_t origin, int64_t first,
                   int64_t last, int64_t width) {
  const int64_t row = first - (p.length - p.queries);
  return {(T*)x.data + t.batch * x.batch + t.head * x.head + row * x.row, x.row,
          int(first - origin), int(last - origin), int(width)};
}
template <class T>
Rows<T> panel_rows(const Problem& p, const Task& t, const Tensor& x, int panel, int64_t width = 0) {
  const int64_t origin = t.origin + panel * kTile;
  return query_rows<T>(p, t, x, origin, panel ? origin : t.first, smaller(t.last, origin + kTile),
                       width ? width : p.dim);
}
template <class T>
Rows<T> task_rows(const Problem& p, const Task& t, const Tensor& x) {
  return query_rows<T>(p, t, x, t.first, t.first, t.last, p.dim);
}
template <class T>
void clear_padding(const Problem& p, const Task& t, const Tensor& x, int64_t width) {
  if (t.last < t.stop) query_rows<T>(p, t, x, t.last, t.last, t.stop, width).clear();
}

// Walks over a task's key blocks, kTile keys at a time, up to its last query.
struct Keys {
  const Problem& p;
  const Task& t;
  int64_t listed = 0, offset = 0;  // the block's place in the list, and the tile's in the block

  bool done() const { return listed >= t.count; }
  int64_t block_start() const { return t.starts[t.keys[listed]]; }
  int64_t start() const { return block_start() + offset; }
  int64_t stop() const { return smaller(block_start() + p.block_size, t.last); }
  int count() const { return int(smaller<int64_t>(stop() - start(), kTile)); }
  bool ends_block() const { return start() + kTile >= stop(); }
  void advance() { ends_block() ? (++listed, offset = 0) : offset += kTile; }

  template <class T>
  Rows<T> rows(const Tensor& x, int64_t first, int count, int64_t width) const {
    const int64_t head = t.head / (p.heads / p.kv_heads);
    return {(T*)x.data + t.batch * x.batch + head * x.head + first * x.row, x.row, 0, count,
            int(width)};
  }
  template <class T>
  Rows<T> rows(const Tensor& x) const {
    return rows<T>(x, start(), count(), p.dim);
  }
  // Calls visit with the tile after this one, which may be the first of the next task.
  template <class Visit>
  void peek(const Task* next, Visit visit) const {
    Keys after = *this;
    after.advance();
    if (!after.done())
      visit(after);
    else if (next && next->count)
      visit(Keys{p, *next});
  }
};

// The visible part of a tile. On the diagonal it is a staircase with steps of kBand, which leaves
// 3/8 of the tile uncomputed; elsewhere it is a single step.
class Stairs {
 public:
  const int keys, lanes;

  Stairs(const Keys& tile, int panel)
      : keys(tile.count()),
        lanes(int(smaller<int64_t>(tile.t.last - tile.t.origin - panel * kTile, kTile))),
        lead_(int(smaller<int64_t>(tile.t.origin + panel * kTile - tile.start(), kTile))),
        trail_(trail(tile, panel)) {}

  // How many keys the band of `lane` sees any of.
  int seen(int lane) const { return clamp(lead_ + lane / kBand * kBand + kBand); }
  bool empty() const { return seen(lanes - 1) == 0 || trail_ >= keys - 1; }
  // Sets the logits of keys before the window to -inf.
  void hide_past(Matrix logits) const {
    if (trail_ + lanes <= 0) return;
    for (int lane = 0; lane < lanes; lane += kLanes)
      for (int key = 0; key < smaller(seen(lane), trail_ + lane + kLanes); ++key) {
        float* x = logits.at(key, lane).data;
        store(x, keep(load(x), key - trail_ - lane));
      }
  }
  // Sets the logits of later keys to -inf, up to a multiple of kChains keys.
  void hide_future(Matrix logits) const {
    if (lead_ >= keys && keys % kChains == 0) return;
    for (int lane = 0; lane < lanes; lane += kLanes) {
      const int real = seen(lane);
      for (int key = clamp(lead_ + lane); key < round_up(real, kChains); ++key) {
        float* x = logits.at(key, lane).data;
        store(x, hide(load(x), key < real ? key - lead_ - lane : kLanes));
      }
    }
  }
  // Calls step(key, keys, lane): these keys are seen from this lane on.
  template <class Step>
  GZ_INLINE void each(Step step) const {
    for (int key = 0, lane = 0; lane < lanes && key < keys; key = seen(lane), lane += kBand)
      if (seen(lane) > key) step(key, seen(lane) - key, lane);
  }

 private:
  int clamp(int key) const { return key < 0 ? 0 : smaller(key, keys); }
  static int trail(const Keys& tile, int panel) {
    if (tile.listed < tile.t.whole) return -kTile;
    const int64_t key = tile.t.origin + panel * kTile - tile.p.window_tokens - tile.start();
    return key < -kTile ? -kTile : int(smaller<int64_t>(key, kTile));
  }
  const int lead_;   // the first query's position less the first key's
  const int trail_;  // the last key that lies before the first query's window
};

// Sums over dim run in pieces of this many words, so that a piece of a panel stays in L1. With few
// queries the time goes to memory anyway, and short pieces round as little as a plain dot product.
inline int dim_piece(const Problem& p) { return p.queries < kBand ? 8 : kTile; }

// tile[key][query] = sum over dim of keys[key][dim] * queries[dim][query]
template <int PerWord>
void multiply_over_dim(const Problem& p, const Stairs& stairs, Matrix keys, Matrix queries,
                       Matrix tile, Prefetcher& ahead) {
  const int depth = words<PerWord>(int(p.dim)), piece = dim_piece(p);
  for (int word = 0; word < depth; word += piece)
    stairs.each([&](int key, int count, int lane) {
      gemm<PerWord, false>(
          {keys.at(key, word), queries.at(word, lane), tile.at(key, lane).data, kTile, count,
           stairs.lanes - lane, smaller(piece, depth - word), word ? add() : kStore},
          ahead);
    });
}

// sums[dim][query] += sum over keys of values[key][dim] * tile[key][query]. If there are `factors`,
// one per query, the sums are first multiplied by them. `space` holds a tile.
template <int PerWord>
void multiply_over_keys(const Stairs& stairs, Matrix values, Matrix tile, int dim, Matrix sums,
                        const float* factors, Matrix space, Prefetcher& ahead) {
  if constexpr (PerWord > 1)
    tile = across<PerWord>(Rows<float>{tile.data, kTile, 0, stairs.keys, kTile}, space);
  for (int row = 0; row < dim; row += kTile)
    stairs.each([&](int key, int count, int lane) {
      gemm<PerWord, true>(
          {values.at(key / PerWord, row), tile.at(key / PerWord, lane), sums.at(row, lane).data,
           kTile, smaller(kTile, dim - row), stairs.lanes - lane, words<PerWord>(count),
           factors && key == 0 ? rescale(factors + lane) : add()},
          ahead);
    });
}

}  // namespace
}  // namespace gzattn
