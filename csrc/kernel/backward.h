// The backward pass of one task: five products per tile, and each tile visited once.
//
// A task owns its queries' gradient. Those of keys and values are shared between tasks, which add
// to a block in the order of their tickets, so that the bits do not depend on timing or threads.
#pragma once

#include <initializer_list>

#include "keys.h"
#include "links.h"

namespace gzattn {
namespace {

struct Panel {
  Matrix q_by_dim, grad_by_dim, grad_q;  // [dim][query]
  Matrix q, grad;                        // [query][dim]
  alignas(64) float top[kTile];
  alignas(64) float inverse[kTile];
  alignas(64) float delta[kTile];  // grad_out . out, less the gradient of the log-sum-exp
};

template <class T>
void load_panel(const Problem& p, const Task& t, int n, Arena& arena, Panel& panel) {
  constexpr int P = kPerWord<T>;
  const Rows<T> q = panel_rows<T>(p, t, p.q, n), grad = panel_rows<T>(p, t, p.grad_out, n);
  load_transposed<P>(q, panel.q_by_dim = arena.by_dim());
  load_transposed<P>(grad, panel.grad_by_dim = arena.by_dim());
  panel.q = across<P>(q, arena.by_dim());
  panel.grad = across<P>(grad, arena.by_dim());

  // In the order of multiply_over_dim, so that a key with all the weight gets exactly no gradient.
  const Matrix out = Arena(arena).by_dim();  // borrows the space of grad_q
  load_transposed<P>(panel_rows<T>(p, t, p.out, n), out);
  const int depth = words<P>(q.width), piece = dim_piece(p);
  for (int lane = 0; lane < q.last; lane += kLanes) {
    Vec total = {};
    for (int start = 0; start < depth; start += piece) {
      Vec sum = {};
      for (int word = start; word < smaller(start + piece, depth); ++word)
        sum =
            dot<P>(load(out.at(word, lane).data), load(panel.grad_by_dim.at(word, lane).data), sum);
      total += sum;
    }
    store(panel.delta + lane, total);
  }
  panel.grad_q = arena.zeros_by_dim();
  if (t.linked) {
    const Links links(p, t, n, arena);
    links.backward<T>(panel.delta);
    load_transposed<1>(links.sums, panel.grad_q);
  }

  const Rows<float> stats = panel_rows<float>(p, t, p.stats, n, 2);
  for (int lane = 0; lane < kTile; ++lane) {
    const bool real = lane >= stats.first && lane < stats.last;
    panel.top[lane] = real ? *stats.at(lane, 0) : 0;
    panel.inverse[lane] = real ? *stats.at(lane, 1) : 0;
    if (real && p.grad_lse.data)
      panel.delta[lane] -= *panel_rows<float>(p, t, p.grad_lse, n, 1).at(lane, 0);
  }
}

// Turns logits into weights, and the weights' gradient into that of the scaled logits.
inline void differentiate_softmax(const Stairs& stairs, const Panel& panel, float rate,
                                  Matrix weights, Matrix grads) {
  stairs.hide_future(weights);
  stairs.hide_past(weights);
  for (int lane = 0; lane < stairs.lanes; lane += kLanes) {
    const Vec top = load(panel.top + lane), inverse = load(panel.inverse + lane);
    const Vec delta = load(panel.delta + lane);
    float *weight = weights.data + lane, *grad = grads.data + lane;
    const float* end = weight + stairs.seen(lane) * kTile;
    for (; weight < end; weight += kChains * kTile, grad += kChains * kTile) {
      Vec powers[kChains];
      GZ_UNROLL
      for (int c = 0; c < kChains; ++c) powers[c] = (load(weight + c * kTile) - top) * rate;
      exp2(powers);
      GZ_UNROLL
      for (int c = 0; c < kChains; ++c) {
        const Vec w = powers[c] * inverse;
        store(weight + c * kTile, w);
        store(grad + c * kTile, w * (load(grad + c * kTile) - delta));
      }
    }
  }
}

// sums[key][dim] += factor * sum over queries of tile[key][query] * rows[query][dim]
template <int PerWord>
void multiply_over_queries(const Stairs& stairs, Matrix tile, Matrix rows, const Rows<float> sums,
                           float factor, Matrix space, Prefetcher& ahead) {
  if constexpr (PerWord > 1)
    tile = along<PerWord>(Rows<float>{tile.data, kTile, 0, stairs.keys, stairs.lanes}, space);
  for (int column = 0; column < sums.width; column += kTile)
    stairs.each([&](int key, int count, int lane) {
      gemm<PerWord, false>(
          {tile.at(key, lane / PerWord), rows.at(lane / PerWord, column), sums.at(key, column),
           sums.stride, count, smaller(kTile, sums.width - column),
           words<PerWord>(stairs.lanes - lane), add(factor)},
          ahead);
    });
}

// Waits for the task's turn at a key block. The first to have one starts its sums from zero.
inline void take_turn(const Keys& walk) {
  const Problem& p = walk.p;
  const int32_t ticket = walk.t.tickets[walk.listed];
  await_turn(walk.t.turns + walk.t.keys[walk.listed], ticket);
  if (ticket != 0) return;
  const int count = int(walk.t.starts[walk.t.keys[walk.listed] + 1] - walk.start());
  for (const Tensor* sums : {&p.grad_k, &p.grad_v})
    walk.rows<float>(*sums, walk.start(), count, round_up(int(p.dim), kBand)).clear();
}

inline void end_turn(const Keys& walk) {
  const int32_t next = walk.t.tickets[walk.listed] + 1;
  __atomic_store_n(walk.t.turns + walk.t.keys[walk.listed], next, __ATOMIC_RELEASE);
}

template <class T>
void backward(const Problem& p, const Task& t, const Task* next, Workspace& space) {
  constexpr int P = kPerWord<T>;
  const int dim = int(p.dim), count = panel_count(t);
  clear_padding<T>(p, t, p.grad_q, p.dim);

  Arena arena(space.scratch, dim);
  if (!t.count) {
    for (int n = 0; n < count; ++n) {
      const Links links(p, t, n, arena);
      links.backward<T>(nullptr);
      for (int lane = links.first; lane < links.last; ++lane)
        put_scaled(links.sums, lane, p.scale, panel_rows<T>(p, t, p.grad_q, n));
    }
    return;
  }
  Panel panels[kPanels];
  for (int n = 0; n < count; ++n) load_panel<T>(p, t, n, arena, panels[n]);
  KeyStore<T, true> fetcher(p, space, arena);
  const Matrix weights = arena.tile(), grads = arena.tile(), spare = arena.tile();
  Prefetcher ahead;

  int index = 0;
  for (Keys walk{p, t}; !walk.done(); walk.advance(), ++index) {
    ahead.reset();
    walk.peek(next, [&](const Keys& after) {
      fetcher.prefetch(after, ahead);
      ahead.add(after.rows<float>(p.grad_v));
      ahead.add(after.rows<float>(p.grad_k));
    });
    if (index == 0) ahead.add(task_rows<T>(p, t, p.grad_q));
    if (index < 3 && next)
      ahead.add(task_rows<T>(p, *next, index == 0 ? p.q : index == 1 ? p.grad_out : p.out));

    const auto [keys, values, keys_across] = fetcher.fetch(walk);
    const Rows<float> grad_k = walk.rows<float>(p.grad_k), grad_v = walk.rows<float>(p.grad_v);
    if (walk.offset == 0) take_turn(walk);
    for (int n = 0; n < count; ++n) {
      const Stairs stairs(walk, n);
      if (stairs.empty()) continue;
      const Panel& panel = panels[n];
      multiply_over_dim<P>(p, stairs, keys, panel.q_by_dim, weights, ahead);
      multiply_over_dim<P>(p, stairs, values, panel.grad_by_dim, grads, ahead);
      differentiate_softmax(stairs, panel, p.scale * kLog2E, weights, grads);
      multiply_over_keys<P>(stairs, keys_across, grads, dim, panel.grad_q, nullptr, spare, ahead);
      multiply_over_queries<P>(stairs, grads, panel.q, grad_k, p.scale, spare, ahead);
      multiply_over_queries<P>(stairs, weights, panel.grad, grad_v, 1, spare, ahead);
    }
    if (walk.ends_block()) end_turn(walk);
  }

  alignas(64) float factors[kTile];
  for (float& factor : factors) factor = p.scale;
  for (int n = 0; n < count; ++n)
    store_transposed(panels[n].grad_q, factors, panel_rows<T>(p, t, p.grad_q, n));
}

template <class T>
void round_sums(const Problem& p, float* sums, void* to, int64_t rows) {
  const Rows<float> from = float_rows(sums, 0, int(rows), int(p.dim));
  for (int row = 0; row < rows; ++row)
    put_scaled(from, row, 1, Rows<T>{(T*)to, p.dim, 0, from.last, from.width});
}

}  // namespace
}  // namespace gzattn
