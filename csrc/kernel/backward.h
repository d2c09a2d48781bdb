// The backward pass of one task: five products per tile, and each tile visited once.
//
// A task owns its queries' gradient. Those of keys and values are shared between tasks, which add
// to a block in the order of their tickets, so that the bits do not depend on timing or threads.
#pragma once

#include "tiles.h"

namespace gzattn {
namespace {

struct Panel {
  Matrix q_by_dim, grad_by_dim, grad_q;  // [dim][query]
  Matrix q, grad;                        // [query][dim]
  alignas(64) float top[kTile];
  alignas(64) float inverse[kTile];
  alignas(64) float delta[kTile];  // grad_out . out
};

template <class T>
void load_panel(const Problem& p, const Task& t, int n, Arena& arena, Panel& panel) {
  constexpr int P = kPerWord<T>;
  const Rows<T> q = panel_rows<T>(p, t, p.q, n), grad = panel_rows<T>(p, t, p.grad_out, n);
  load_transposed<P>(q, panel.q_by_dim = arena.by_dim());
  load_transposed<P>(grad, panel.grad_by_dim = arena.by_dim());
  panel.q = across<P>(q, arena.by_dim().data);
  panel.grad = across<P>(grad, arena.by_dim().data);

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

  const Rows<float> stats = panel_rows<float>(p, t, p.stats, n, 2);
  for (int lane = 0; lane < kTile; ++lane) {
    const bool real = lane >= stats.first && lane < stats.last;
    panel.top[lane] = real ? *stats.at(lane, 0) : 0;
    panel.inverse[lane] = real ? *stats.at(lane, 1) : 0;
  }
}

// Turns logits into weights, and the weights' gradient into that of the scaled logits.
inline void differentiate_softmax(const Stairs& stairs, const Panel& panel, float rate,
                                  Matrix weights, Matrix grads) {
  for (int lane = 0; lane < stairs.lanes; lane += kLanes) {
    const Vec top = load(panel.top + lane), inverse = load(panel.inverse + lane);
    const Vec delta = load(panel.delta + lane);
    float *weight = weights.data + lane, *grad = grads.data + lane;
    auto finish = [&](int key, Vec logits) __attribute__((always_inline)) {
      const Vec w = exp2((logits - top) * rate) * inverse;
      store(weight + key * kTile, w);
      store(grad + key * kTile, w * (load(grad + key * kTile) - delta));
    };
    const int clear = stairs.clear(lane), seen = stairs.seen(lane);
    _Pragma("GCC unroll 4") for (int key = 0; key < clear; ++key)
        finish(key, load(weight + key * kTile));
    for (int key = clear; key < seen; ++key)
      finish(key, stairs.causal(load(weight + key * kTile), key, lane));
  }
}

// sums[key][dim] += factor * sum over queries of tile[key][query] * rows[query][dim]
template <int PerWord>
void multiply_over_queries(const Stairs& stairs, Matrix tile, Matrix rows, const Rows<float> sums,
                           float factor, float* space, Prefetcher& ahead) {
  if constexpr (PerWord > 1)
    tile = along<PerWord>(Rows<float>{tile.data, kTile, 0, stairs.keys, stairs.lanes}, space);
  stairs.each([&](int key, int count, int lane) {
    gemm<PerWord, false>({tile.at(key, lane / PerWord),
                          rows.at(lane / PerWord, 0),
                          {sums.at(key, 0), sums.stride},
                          count,
                          sums.width,
                          words<PerWord>(stairs.lanes - lane),
                          add(factor)},
                         ahead);
  });
}

// Waits for the task's turn at a key block. The first to have one starts its sums from zero.
inline void take_turn(const Keys& walk) {
  const Problem& p = walk.p;
  const int32_t ticket = walk.t.tickets[walk.listed];
  await_turn(walk.t.turns + walk.t.keys[walk.listed], ticket);
  if (ticket != 0) return;
  const int count = int(smaller(p.block_size, p.length - walk.start()));
  for (const Tensor* sums : {&p.grad_k, &p.grad_v})
    walk.rows<float>(*sums, walk.start(), count, round_up(int(p.dim), kBand)).clear();
}

inline void end_turn(const Keys& walk) {
  const int32_t next = walk.t.tickets[walk.listed] + 1;
  __atomic_store_n(walk.t.turns + walk.t.keys[walk.listed], next, __ATOMIC_RELEASE);
}

template <class T>
void backward(const Problem& p, const Task& t, const Task* next, float* scratch) {
  constexpr int P = kPerWord<T>;
  const int dim = int(p.dim), count = panel_count(t);
  clear_padding<T>(p, t, p.grad_q, p.dim);

  Arena arena(scratch, dim);
  Panel panels[kPanels];
  for (int n = 0; n < count; ++n) load_panel<T>(p, t, n, arena, panels[n]);
  float *key_space = arena.by_dim().data, *value_space = arena.by_dim().data;
  float* pair_space = arena.by_dim().data;
  const Matrix weights = arena.tile(), grads = arena.tile(), spare = arena.tile();
  Prefetcher ahead;

  int index = 0;
  for (Keys walk{p, t}; !walk.done(); walk.advance(), ++index) {
    ahead.reset();
    walk.peek(next, [&](const Keys& after) {
      ahead.add(after.rows<T>(p.k));
      ahead.add(after.rows<T>(p.v));
      ahead.add(after.rows<float>(p.grad_v));
      ahead.add(after.rows<float>(p.grad_k));
    });
    if (index == 0) ahead.add(task_rows<T>(p, t, p.grad_q));
    if (index < 3 && next)
      ahead.add(task_rows<T>(p, *next, index == 0 ? p.q : index == 1 ? p.grad_out : p.out));

    const Matrix keys = along<P>(walk.rows<T>(p.k), key_space);
    const Matrix keys_across = P == 1 ? keys : across<P>(walk.rows<T>(p.k), pair_space);
    const Matrix values = along<P>(walk.rows<T>(p.v), value_space);
    const Rows<float> grad_k = walk.rows<float>(p.grad_k), grad_v = walk.rows<float>(p.grad_v);
    if (walk.offset == 0) take_turn(walk);
    for (int n = 0; n < count; ++n) {
      const Stairs stairs(walk, n);
      if (stairs.empty()) continue;
      const Panel& panel = panels[n];
      multiply_over_dim<P>(p, stairs, keys, panel.q_by_dim, weights, ahead);
      multiply_over_dim<P>(p, stairs, values, panel.grad_by_dim, grads, ahead);
      differentiate_softmax(stairs, panel, p.scale * kLog2E, weights, grads);
      multiply_over_keys<P>(stairs, keys_across, grads, dim, panel.grad_q, nullptr, spare.data,
                            ahead);
      multiply_over_queries<P>(stairs, grads, panel.q, grad_k, p.scale, spare.data, ahead);
      multiply_over_queries<P>(stairs, weights, panel.grad, grad_v, 1, spare.data, ahead);
    }
    if (walk.ends_block()) end_turn(walk);
  }

  alignas(64) float factors[kTile];
  for (float& factor : factors) factor = p.scale;
  for (int n = 0; n < count; ++n)
    store_transposed(panels[n].grad_q, factors, panel_rows<T>(p, t, p.grad_q, n));
}

}  // namespace
}  // namespace gzattn
