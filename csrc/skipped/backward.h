// The backward pass over the skipped blocks of one stretch. A tile of summaries and a tile of an
// opened block differ only in their queries, in what those may not see, and in how many keys each
// row stands for.
#pragma once

#include "rows.h"

namespace gzattn {
namespace {

class SkippedGradients {
 public:
  const Table q, grad, grad_q;
  Prefetcher ahead;

  SkippedGradients(const Queries& queries, Arena& arena)
      : q(arena, queries.count, queries.p.dim),
        grad(arena, queries.count, queries.p.value_dim),
        grad_q(arena, queries.count, queries.p.dim),
        queries_(queries),
        p_(queries.p),
        spaces_{arena.by_dim(), arena.by_dim(), arena.by_dim(), arena.by_dim(), arena.by_dim(),
                arena.by_dim(), arena.by_dim(), arena.tile(),   arena.tile()} {}

  // Each row of `k` and `v` is the mean of `span` keys, from position `first` on.
  // hide(row, logits) sets the logits that a query does not have to -inf.
  template <class T, class Hide>
  void add_tile(const Rows<T> k, const Rows<T> v, int64_t first, int64_t span, const int32_t* rows,
                int left, Hide hide) {
    const auto [keys_by_dim, values_by_dim, key_space, some_q, some_grad, grad_k, grad_v, weights,
                grads] = spaces_;
    load_transposed<1>(k, keys_by_dim), load_transposed<1>(v, values_by_dim);
    const Matrix keys = operand(k, key_space);
    for (Update update = kStore; left > 0; left -= kTile, rows += kTile, update = add()) {
      const int count = smaller(left, kTile);
      q.gather(rows, count, some_q), grad.gather(rows, count, some_grad);
      score(p_, some_q, keys_by_dim, weights, count, k.last, k.width, ahead);
      score(p_, some_grad, values_by_dim, grads, count, k.last, v.width, ahead);
      for (int n = 0; n < count; ++n) {
        hide(rows[n], weights.at(n, 0).data);
        differentiate(rows[n], k.last, float(span), weights.at(n, 0).data, grads.at(n, 0).data);
      }
      weigh<true>(weights, some_grad, grad_v, k.last, count, v.width, update, ahead);
      weigh<true>(grads, some_q, grad_k, k.last, count, k.width, update, ahead);
      weigh<false>(grads, keys, some_q, count, k.last, k.width, kStore, ahead);
      for (int n = 0; n < count; ++n) grad_q.add(rows[n], 1, some_q, n);
    }
    spread(grad_k, queries_.keys<float>(p_.grad_k, first, k.last * span, k.width), int(span));
    spread(grad_v, queries_.keys<float>(p_.grad_v, first, k.last * span, v.width), int(span));
  }

 private:
  // Turns a query's logits into weights, and the weights' gradient into that of the logits.
  // Where one key has all weight, its gradient and delta must cancel. They were rounded apart, and
  // a large key would magnify the rest, so only the gradient of the log-sum-exp is left there.
  void differentiate(int row, int keys, float span, float* weights, float* grads) const {
    constexpr float kWhole = 1 - 2 * __FLT_EPSILON__;
    const float* stats = queries_.of<float>(p_.stats, row).data;
    const Vec delta = splat(*queries_.of<float>(p_.delta, row).data);
    const Vec grad_lse = splat(*queries_.of<float>(p_.grad_lse, row).data);
    for (int key = 0; key < keys; key += kLanes) {
      Vec power[] = {(load(weights + key) - stats[1]) * (p_.scale * kLog2E)};
      exp2(power);
      const Vec weight = power[0] * (stats[2] * span);
      const Vec gain = weight >= splat(kWhole) ? grad_lse : load(grads + key) - delta;
      store(weights + key, weight), store(grads + key, weight * gain * p_.scale);
    }
  }
  static void spread(Matrix from, const Rows<float> to, int span) {
    const Vec share = splat(1.0f / float(span));
    for (int row = 0; row < to.last; ++row)
      for (int column = 0; column < to.width; column += kLanes)
        to.put(row, column,
               fma(load(from.at(row / span, column).data), share, to.get(row, column)));
  }

  const Queries& queries_;
  const Skipped& p_;
  const Matrix spaces_[9];
};

template <class T>
void skipped_backward(const Skipped& p, const Stretch& s, float* scratch) {
  const Queries queries(p, s);
  Arena arena(scratch, widest(p));
  SkippedGradients sums(queries, arena);
  queries.widen<T>(p.q, sums.q), queries.widen<T>(p.grad_out, sums.grad);
  sums.grad_q.clear(queries.count);

  int32_t* const all = (int32_t*)arena.take(in_bands(queries.count)).data;
  for (int row = 0; row < queries.count; ++row) all[row] = row;
  const int blocks = p.summaries ? queries.block(queries.count - 1) : 0;
  for (int block = 0, row = 0; block < blocks; block += kTile) {
    while (queries.block(row) <= block) ++row;
    auto hide_seen = [&](int query, float* logits) {
      auto remove = [&](int64_t n) {
        if (n >= block && n < block + kTile) logits[n - block] = kMinusInf;
      };
      for (int n = queries.block(query); n < block + kTile; ++n) remove(n);
      queries.each_listed(query, remove);
      const int32_t* chosen = queries.of<int32_t>(p.chosen, query).data;
      for (int n = 0; n < p.open; ++n) remove(chosen[n] - s.origin);
    };
    sums.add_tile(queries.means(p.mean_k, block, blocks, p.dim),
                  queries.means(p.mean_v, block, blocks, p.value_dim),
                  queries.start + block * p.block_size, p.block_size, all + row,
                  queries.count - row, hide_seen);
  }

  const Openers openers(queries, arena);
  openers.each_tile<T>(sums.ahead, [&](int64_t first, int size, const int32_t* rows, int count) {
    sums.add_tile(queries.keys<T>(p.k, first, size, p.dim),
                  queries.keys<T>(p.v, first, size, p.value_dim), first, 1, rows, count,
                  [&](int row, float* logits) { queries.hide_links(row, first, size, logits); });
  });
  for (int row = 0; row < queries.count; ++row) {
    const Rows<float> to = queries.of<float>(p.grad_q, row, p.dim);
    for (int column = 0; column < to.width; column += kLanes)
      to.put(0, column, load(sums.grad_q.at(row) + column));
  }
}

}  // namespace
}  // namespace gzattn
