// The forward pass of one task, with an online softmax.
#pragma once

#include "keys.h"
#include "links.h"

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
  stairs.hide_future(tile);
  stairs.hide_past(tile);
  alignas(64) float new_tops[kTile];
  for (int lane = 0; lane < stairs.lanes; lane += kLanes) {
    Vec tops[kChains];
    GZ_UNROLL
    for (Vec& top : tops) top = load(state.top + lane);
    const float *x = tile.data + lane, *end = x + stairs.seen(lane) * kTile;
    for (; x < end; x += kChains * kTile) GZ_UNROLL
    for (int c = 0; c < kChains; ++c) tops[c] = max(tops[c], load(x + c * kTile));
    GZ_UNROLL
    for (int c = 1; c < kChains; ++c) tops[0] = max(tops[0], tops[c]);
    store(new_tops + lane, tops[0]);
  }
  for (int lane = 0; lane < stairs.lanes; lane += kLanes) {
    const Vec top = load(new_tops + lane);
    Vec factor[] = {(load(state.top + lane) - top) * rate}, totals[kChains] = {};
    exp2(factor);
    float *x = tile.data + lane, *end = x + stairs.seen(lane) * kTile;
    for (; x < end; x += kChains * kTile) {
      Vec weights[kChains];
      GZ_UNROLL
      for (int c = 0; c < kChains; ++c) weights[c] = (load(x + c * kTile) - top) * rate;
      exp2(weights);
      GZ_UNROLL
      for (int c = 0; c < kChains; ++c) store(x + c * kTile, weights[c]), totals[c] += weights[c];
    }
    GZ_UNROLL
    for (int c = 1; c < kChains; ++c) totals[0] += totals[c];
    store(state.top + lane, top);
    store(state.total + lane, fma(load(state.total + lane), factor[0], totals[0]));
    store(factors + lane, factor[0]);
  }
}

// The whole output of a panel that sees links alone.
template <class T>
void forward_links(const Problem& p, const Task& t, int panel, Arena arena) {
  const Links links(p, t, panel, arena);
  Softmax softmax;
  links.forward<T>(softmax.top, softmax.total);
  const Rows<float> stats = panel_rows<float>(p, t, p.stats, panel, 2);
  const Rows<T> out = panel_rows<T>(p, t, p.out, panel);
  for (int lane = links.first; lane < links.last; ++lane) {
    const float inverse = softmax.total[lane] == 0 ? 0 : 1 / softmax.total[lane];
    if (stats.data) *stats.at(lane, 0) = softmax.top[lane], *stats.at(lane, 1) = inverse;
    put_scaled(links.sums, lane, inverse, out);
  }
}

template <class T>
void forward(const Problem& p, const Task& t, const Task* next, Workspace& space) {
  constexpr int P = kPerWord<T>;
  const int dim = int(p.dim), panels = panel_count(t);
  clear_padding<T>(p, t, p.out, p.dim);
  if (p.stats.data) clear_padding<float>(p, t, p.stats, 2);

  Arena arena(space.scratch, dim);
  if (!t.count) {
    for (int n = 0; n < panels; ++n) forward_links<T>(p, t, n, arena);
    return;
  }
  Matrix queries[kPanels], sums[kPanels];  // [dim][query]
  Softmax softmax[kPanels];
  for (int n = 0; n < panels; ++n) {
    queries[n] = arena.by_dim(), sums[n] = arena.zeros_by_dim();
    load_transposed<P>(panel_rows<T>(p, t, p.q, n), queries[n]);
    for (int lane = 0; lane < kTile; ++lane)
      softmax[n].top[lane] = kMinusInf, softmax[n].total[lane] = 0;
    if (!t.linked) continue;
    const Links links(p, t, n, arena);
    if (links.empty()) continue;  // as they all are while the window holds the whole text
    links.forward<T>(softmax[n].top, softmax[n].total);
    load_transposed<1>(links.sums, sums[n]);
  }
  // A window can hide all of a query's first tile, and -inf less a top of -inf would be NaN.
  for (int n = 0; p.window_tokens && n < panels; ++n)
    for (float& top : softmax[n].top) top = top == kMinusInf ? -__FLT_MAX__ : top;
  KeyStore<T, false> fetcher(p, space, arena);
  const Matrix tile = arena.tile(), spare = arena.tile();
  alignas(64) float factors[kTile];
  Prefetcher ahead;

  int index = 0;
  for (Keys walk{p, t}; !walk.done(); walk.advance(), ++index) {
    ahead.reset();
    walk.peek(next, [&](const Keys& after) { fetcher.prefetch(after, ahead); });
    if (index == 0) ahead.add(task_rows<T>(p, t, p.out));
    if (index == 1 && next) ahead.add(task_rows<T>(p, *next, p.q));

    const auto [keys, values, unused] = fetcher.fetch(walk);
    for (int n = 0; n < panels; ++n) {
      const Stairs stairs(walk, n);
      if (stairs.empty()) continue;
      multiply_over_dim<P>(p, stairs, keys, queries[n], tile, ahead);
      fold_logits(stairs, tile, p.scale * kLog2E, softmax[n], factors);
      multiply_over_keys<P>(stairs, values, tile, dim, sums[n], factors, spare, ahead);
    }
  }

  for (int n = 0; n < panels; ++n) {
    const Rows<float> stats = panel_rows<float>(p, t, p.stats, n, 2);
    for (int lane = 0; lane < stats.last; lane += kLanes)
      store(factors + lane, 1.0f / load(softmax[n].total + lane));
    for (int lane = stats.first; stats.data && lane < stats.last; ++lane)
      *stats.at(lane, 0) = softmax[n].top[lane], *stats.at(lane, 1) = factors[lane];
    store_transposed(sums[n], factors, panel_rows<T>(p, t, p.out, n));
  }
}

}  // namespace
}  // namespace gzattn
