// The forward pass of one task, with an online softmax.
#pragma once

#include "tiles.h"

namespace gzattn {
namespace {

struct Softmax {
  alignas(64) float top[kTile];    // each query's largest logit so far
  alignas(64) float total[kTile];  // and its sum of weights, relative to that
};

// Turns a tile of logits into weights, and gives the factor by which earlier sums must shrink.
// `rate` is scale * log2(e). It multiplies the difference to the maximum, which is exact for the
// logits that matter, however large they are.
inline void fold_logits(const Stairs& stairs, Matrix tile, float rate, Softmax& state,
                        float* factors) {
  constexpr int kChains = 4;  // independent ones, to cover the latency of max and add
  for (int lane = 0; lane < stairs.lanes; lane += kLanes) {
    const int seen = stairs.seen(lane), padded = round_up(seen, kChains);
    if (seen == 0) continue;
    float* column = tile.data + lane;
    for (int key = stairs.clear(lane); key < seen; ++key)
      store(column + key * kTile, stairs.causal(load(column + key * kTile), key, lane));
    for (int key = seen; key < padded; ++key) store(column + key * kTile, splat(kMinusInf));

    const Vec before = load(state.top + lane);
    Vec tops[kChains] = {before, before, before, before}, totals[kChains] = {};
    for (int key = 0; key < padded; key += kChains)
      GZ_UNROLL for (int c = 0; c < kChains; ++c) tops[c] =
          max(tops[c], load(column + (key + c) * kTile));
    const Vec top = max(max(tops[0], tops[1]), max(tops[2], tops[3]));
    for (int key = 0; key < padded; key += kChains) GZ_UNROLL for (int c = 0; c < kChains; ++c) {
        const Vec weight = exp2((load(column + (key + c) * kTile) - top) * rate);
        store(column + (key + c) * kTile, weight);
        totals[c] += weight;
      }
    const Vec factor = exp2((before - top) * rate);
    const Vec total = (totals[0] + totals[1]) + (totals[2] + totals[3]);
    store(state.top + lane, top);
    store(state.total + lane, fma(load(state.total + lane), factor, total));
    store(factors + lane, factor);
  }
}

template <class T>
void forward(const Problem& p, const Task& t, const Task* next, float* scratch) {
  constexpr int P = kPerWord<T>;
  const int dim = int(p.dim), panels = panel_count(t);
  clear_padding<T>(p, t, p.out, p.dim);
  clear_padding<float>(p, t, p.stats, 2);

  Arena arena(scratch, dim);
  Matrix queries[kPanels], sums[kPanels];  // [dim][query]
  Softmax softmax[kPanels];
  for (int n = 0; n < panels; ++n) {
    queries[n] = arena.by_dim(), sums[n] = arena.zeros_by_dim();
    load_transposed<P>(panel_rows<T>(p, t, p.q, n), queries[n]);
    for (int lane = 0; lane < kTile; ++lane)
      softmax[n].top[lane] = kMinusInf, softmax[n].total[lane] = 0;
  }
  float *key_space = arena.by_dim().data, *value_space = arena.by_dim().data;
  const Matrix tile = arena.tile(), spare = arena.tile();
  alignas(64) float factors[kTile];
  Prefetcher ahead;

  int index = 0;
  for (Keys walk{p, t}; !walk.done(); walk.advance(), ++index) {
    ahead.reset();
    walk.peek(next, [&](const Keys& after) {
      ahead.add(after.rows<T>(p.k));
      ahead.add(after.rows<T>(p.v));
    });
    if (index == 0) ahead.add(task_rows<T>(p, t, p.out));
    if (index == 1 && next) ahead.add(task_rows<T>(p, *next, p.q));

    const Matrix keys = along<P>(walk.rows<T>(p.k), key_space);
    const Matrix values = across<P>(walk.rows<T>(p.v), value_space);
    for (int n = 0; n < panels; ++n) {
      const Stairs stairs(walk, n);
      if (stairs.empty()) continue;
      multiply_over_dim<P>(p, stairs, keys, queries[n], tile, ahead);
      fold_logits(stairs, tile, p.scale * kLog2E, softmax[n], factors);
      multiply_over_keys<P>(stairs, values, tile, dim, sums[n], factors, spare.data, ahead);
    }
  }

  for (int n = 0; n < panels; ++n) {
    const Rows<float> stats = panel_rows<float>(p, t, p.stats, n, 2);
    for (int lane = 0; lane < stats.last; lane += kLanes)
      store(factors + lane, 1.0f / load(softmax[n].total + lane));
    for (int lane = stats.first; lane < stats.last; ++lane)
      *stats.at(lane, 0) = softmax[n].top[lane], *stats.at(lane, 1) = factors[lane];
    store_transposed(sums[n], factors, panel_rows<T>(p, t, p.out, n));
  }
}

}  // namespace
}  // namespace gzattn
