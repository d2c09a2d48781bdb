// Both passes over the links of one panel of queries.
//
// A head that also has key blocks goes on from these sums in the tiles. The gradients of keys and
// values would be scattered over other tasks' blocks, so the backward pass only notes two factors
// per link, and `scatter` applies them afterwards, in the order of the queries.
#pragma once

#include "pairs.h"

namespace gzattn {
namespace {

class Links {
 public:
  static int64_t floats(const Problem& p) {
    return Pairs::floats(p) + 3 * Arena::matrix_floats(p.dim);
  }

  // Borrows `arena` until the results have been read.
  Links(const Problem& p, const Task& t, int panel, Arena arena)
      : p_(p), t_(t), panel_(panel), pairs_(p, arena) {
    const Rows<float> stats = rows<float>(p.stats, 2);
    first = stats.first, last = stats.last;
    for (float*& space : spaces_) space = arena.by_dim().data;
    sums = float_rows(spaces_[0], first, last, int(p.dim));
    for (int lane = first; lane < last; ++lane) {
      pairs_.begin[lane] = pairs_.count;
      pairs_.add_links(p, t, position(lane), lane, 0, p.link_width);
    }
    pairs_.begin[last] = pairs_.count;
    pairs_.close();
  }

  int first, last;   // the lanes of real queries
  Rows<float> sums;  // weighted values after `forward`, and the queries' gradient after `backward`

  bool empty() const { return !pairs_.count; }

  // The softmax, not yet normalised: each query's largest logit, and its sum of weights.
  template <class T>
  GZ_APART void forward(float* tops, float* totals) const {
    const Head<T> keys(p_, p_.k, t_.batch, t_.head), values(p_, p_.v, t_.batch, t_.head);
    pairs_.add_dots(widened(rows<T>(p_.q), spaces_[1]), keys, pairs_.logits);
    for (int lane = first; lane < last; ++lane) tops[lane] = pairs_.subtract_top(lane);
    pairs_.exponentiate(p_.scale);
    for (int lane = first; lane < last; ++lane)
      totals[lane] = pairs_.mix(lane, pairs_.logits, values, sums);
  }

  // `deltas` holds grad_out . out, or is null if the links are all that the queries see.
  template <class T>
  GZ_APART void backward(const float* deltas) const {
    const Head<T> keys(p_, p_.k, t_.batch, t_.head), values(p_, p_.v, t_.batch, t_.head);
    float *weights = pairs_.logits, *grads = pairs_.grads;
    memset(grads, 0, round_up(pairs_.count, kLanes) * sizeof(float));
    pairs_.add_dots(widened(rows<T>(p_.q), spaces_[1]), keys, weights);
    pairs_.add_dots(widened(rows<T>(p_.grad_out), spaces_[2]), values, grads);
    const Rows<float> stats = rows<float>(p_.stats, 2);
    for (int lane = first; lane < last; ++lane) pairs_.subtract(lane, *stats.at(lane, 0));
    pairs_.exponentiate(p_.scale);

    for (int lane = first; lane < last; ++lane) {
      const int begin = pairs_.begin[lane], end = pairs_.begin[lane + 1];
      const float inverse = *stats.at(lane, 1);
      const float by_lse = p_.grad_lse.data ? *rows<float>(p_.grad_lse, 1).at(lane, 0) : 0;
      float delta = 0;
      for (int n = begin; n < end; ++n) delta += (weights[n] *= inverse) * grads[n];
      LinkGrad* note = notes(p_, t_.batch, t_.head, position(lane));
      for (int n = begin; n < end; ++n) {
        // A key with all the weight must get exactly no gradient, whatever `deltas` rounded.
        const float mean = deltas && weights[n] != 1 ? deltas[lane] : delta;
        grads[n] = weights[n] * (grads[n] - mean + by_lse);
        *note++ = {pairs_.keys[n], grads[n] * p_.scale, weights[n]};
      }
      if (end - begin < p_.link_width) note->key = -1;
      if (p_.grad_priors.data) put_by_slot(position(lane), grads + begin);
      pairs_.mix(lane, grads, keys, sums);
    }
  }

  static LinkGrad* notes(const Problem& p, int64_t batch, int64_t head, int64_t position) {
    const int64_t heads_before = (batch + 1) * p.link_heads + head - p.heads;
    return p.link_grads + ((heads_before + 1) * p.queries + position - p.length) * p.link_width;
  }

 private:
  template <class T>
  Rows<T> rows(const Tensor& x, int64_t width = 0) const {
    return panel_rows<T>(p_, t_, x, panel_, width);
  }
  int64_t position(int lane) const { return t_.origin + panel_ * kTile + lane; }
  // The gradient of a pair's scaled logit is that of its prior.
  void put_by_slot(int64_t position, const float* grads) const {
    const float* fixed = p_.priors + link_row(p_, t_, position);
    float* to = link_slots(p_, t_, p_.grad_priors, position);
    for (int64_t slot = 0; slot < p_.link_width; ++slot)
      if (fixed[slot] > kMinusInf) to[slot] = *grads++;
  }

  const Problem& p_;
  const Task& t_;
  const int panel_;
  Pairs pairs_;
  float* spaces_[3];
};

// Adds one head's links to the gradients of the keys in one of `parts` interleaved sets. Each key
// takes its terms in the order of the queries, so the bits do not depend on the number of parts.
template <class T>
void scatter(const Problem& p, int64_t batch, int64_t head, int part, int parts, float* scratch) {
  constexpr int kStripe = 16;  // keys that stay together
  const Head<float> grad_k(p, p.grad_k, batch, head), grad_v(p, p.grad_v, batch, head);
  Arena arena(scratch, p.dim);
  Pairs pairs(p, arena);
  float *const q_space = arena.by_dim().data, *const grad_space = arena.by_dim().data;
  Task t{};
  t.batch = batch, t.head = head;
  for (t.first = p.length - p.queries; t.first < p.lengths[batch]; t.first += kTile) {
    t.last = smaller(t.first + kTile, p.lengths[batch]);
    int count = 0;
    for (int lane = 0; lane < t.last - t.first; ++lane) {
      const LinkGrad* note = Links::notes(p, batch, head, t.first + lane);
      for (const LinkGrad* end = note + p.link_width; note < end && note->key >= 0; ++note) {
        pairs.keys[count] = note->key, pairs.lanes[count] = lane;
        pairs.logits[count] = note->of_key, pairs.grads[count] = note->of_value;
        count += (note->key / kStripe & (parts - 1)) == part;
      }
    }
    pairs.count = count;
    pairs.close();
    auto add = [&](const Head<float> sums, const float* factors, const Rows<float> rows) {
      for (int n = 0; n < count; ++n) {
        sums.prefetch(pairs.keys[n + kPairsAhead]);
        const Vec factor = splat(factors[n]);
        const float* from = rows.at(pairs.lanes[n], 0);
        float* to = sums.row(pairs.keys[n]);
        for (int column = 0; column < sums.dim; column += kLanes)
          store(to + column, fma(factor, load(from + column), load(to + column)));
      }
    };
    add(grad_k, pairs.logits, widened(task_rows<T>(p, t, p.q), q_space));
    add(grad_v, pairs.grads, widened(task_rows<T>(p, t, p.grad_out), grad_space));
  }
}

}  // namespace
}  // namespace gzattn
