// The forward pass over the skipped blocks of one stretch.
#pragma once

#include "rows.h"

namespace gzattn {
namespace {

template <class T>
void summarise(const Skipped& p, const Stretch& s, float*) {
  constexpr int kRun = 8;  // terms of a sum before it joins the total, to limit rounding
  const Queries document(p, s);
  auto average = [&](const Tensor& x, const Tensor& means, int64_t first, int64_t width) {
    const Rows<T> from = document.keys<T>(x, first, p.block_size, width);
    const int64_t block = s.origin + (first - document.start) / p.block_size;
    const Rows<float> to = document.keys<float>(means, block, 1, width);
    for (int column = 0; column < width; column += kLanes) {
      Vec total = {};
      for (int row = 0; row < from.last; row += kRun) {
        Vec sum = {};
        for (int n = row; n < smaller(row + kRun, from.last); ++n) sum += from.get(n, column);
        total += sum;
      }
      to.put(0, column, total / float(p.block_size));
    }
  };
  for (int64_t first = s.first; first < s.last; first += p.block_size) {
    average(p.k, p.mean_k, first, p.dim);
    if (p.summaries) average(p.v, p.mean_v, first, p.value_dim);
  }
}

// The highest logits of kLanes queries, and their blocks. Ties go to the later block.
class Ranking {
 public:
  static constexpr int kGroup = 8;
  Vec* const logits;
  Bits* const blocks;

  Ranking(int places, int most, Arena& arena)
      : logits((Vec*)arena.take(places * kBand).data),
        blocks((Bits*)arena.take(places * kBand).data),
        places_(places),
        shortlist_((int32_t*)arena.take(in_bands(most + 1)).data) {}

  // Inserting every block would cost a tenth as much as the products. The maxima of groups give a
  // floor for the last place, and few blocks reach that in any of the `lanes`.
  void rank(const float* x, int count, int lanes) const {
    clear();
    for (int block = 0; block < count; block += kGroup) {
      Vec top = load(x + block * kTile);
      GZ_UNROLL
      for (int n = 1; n < kGroup; ++n) top = max(top, load(x + (block + n) * kTile));
      for (int n = 0; n < places_; ++n) {
        const Vec held = logits[n];
        logits[n] = max(top, held), top = top < held ? top : held;
      }
    }
    const Vec unused = hide(splat(-kMinusInf), lanes);
    const Vec floor = max(max(logits[places_ - 1], splat(kLowest)), unused);
    int listed = 0;
    for (int block = 0; block < count; ++block)
      shortlist_[listed] = block, listed += reaching(load(x + block * kTile), floor) != 0;
    clear();
    for (int entry = 0; entry < listed; ++entry) {
      Vec logit = load(x + shortlist_[entry] * kTile);
      Bits block = Bits{} + uint32_t(shortlist_[entry]);
      for (int n = 0; n < places_; ++n) {
        const Vec held = logits[n];
        const Bits holder = blocks[n];
        const auto wins = logit >= held;
        logits[n] = wins ? logit : held, logit = wins ? held : logit;
        blocks[n] = wins ? block : holder, block = wins ? holder : block;
      }
    }
  }

 private:
  void clear() const {
    for (int n = 0; n < places_; ++n) logits[n] = splat(kMinusInf), blocks[n] = Bits{};
  }
  const int places_;
  int32_t* const shortlist_;
};

// A softmax under way for each query: its largest logit, sum of weights and weighted values.
struct Partial {
  float *tops, *totals;
  Table sums;
};

// Chooses the blocks of up to kTile queries, and starts their softmax with the other summaries.
// Logits are held as [block][query], as in kernel/tiles.h, and all at once: taking the chosen ones
// out of a finished sum would cancel most of its digits.
inline void choose(const Queries& queries, int first, const Table& q, const Partial& partial,
                   Arena arena, Prefetcher& ahead) {
  const Skipped& p = queries.p;
  const int lanes = smaller(kTile, queries.count - first), open = int(p.open);
  const int blocks = queries.block(first + lanes - 1), padded = round_up(blocks, Ranking::kGroup);
  const Matrix panel = arena.by_dim(), space = arena.by_dim();
  const Matrix logits = arena.take(int64_t(padded) * kTile);
  load_transposed<1>(q.rows(first, lanes), panel);
  for (int block = 0; block < blocks; block += kTile) {
    const Rows<float> keys = queries.means(p.mean_k, block, blocks, p.dim);
    score(p, operand(keys, space), panel, logits.at(block, 0), keys.last, lanes, keys.width, ahead);
  }
  for (int lane = 0; lane < round_up(lanes, kLanes); ++lane) {
    auto remove = [&](int block) { *logits.at(block, lane).data = kMinusInf; };
    for (int n = lane < lanes ? queries.block(first + lane) : blocks; n < padded; ++n) remove(n);
    if (lane < lanes) queries.each_listed(first + lane, remove);
  }

  const Ranking ranking(open + 1, padded, arena);  // the last place has the largest summary left
  float *const tops = partial.tops + first, *const totals = partial.totals + first;
  for (int lane = 0; lane < lanes; lane += kLanes) {
    ranking.rank(logits.data + lane, padded, lanes - lane);
    store(tops + lane, p.summaries ? max(ranking.logits[open], splat(kLowest)) : splat(kLowest));
    store(totals + lane, Vec{});
    for (int i = 0; i < smaller(kLanes, lanes - lane); ++i) {
      int32_t* chosen = queries.of<int32_t>(p.chosen, first + lane + i).data;
      for (int n = 0; n < open && ranking.logits[n][i] > kMinusInf; ++n) {
        chosen[n] = int32_t(queries.s.origin + ranking.blocks[n][i]);
        *logits.at(ranking.blocks[n][i], lane + i).data = kMinusInf;
      }
    }
  }
  if (!p.summaries) return;

  constexpr int kAtOnce = 4;
  const float rate = p.scale * kLog2E;
  const Matrix sums = arena.zeros_by_dim();
  for (int block = 0; block < blocks; block += kTile) {
    for (int lane = 0; lane < lanes; lane += kLanes) {
      const Vec top = load(tops + lane);
      Vec total = {};
      for (int n = block; n < smaller(block + kTile, padded); n += kAtOnce) {
        float* x = logits.data + n * kTile + lane;
        Vec weights[kAtOnce];
        GZ_UNROLL
        for (int c = 0; c < kAtOnce; ++c) weights[c] = (load(x + c * kTile) - top) * rate;
        exp2(weights);
        GZ_UNROLL
        for (int c = 0; c < kAtOnce; ++c) store(x + c * kTile, weights[c]);
        total += (weights[0] + weights[1]) + (weights[2] + weights[3]);
      }
      store(totals + lane, load(totals + lane) + total);
    }
    const Rows<float> rows = queries.means(p.mean_v, block, blocks, p.value_dim);
    const Matrix values = operand(rows, space);
    for (int row = 0; row < rows.width; row += kTile)
      gemm<1, true>({values.at(0, row), logits.at(block, 0), sums.at(row, 0).data, kTile,
                     smaller(kTile, rows.width - row), lanes, rows.last, add()},
                    ahead);
  }
  alignas(64) float sizes[kTile];  // a summary weighs as much as its keys
  for (float& size : sizes) size = float(p.block_size);
  for (int lane = 0; lane < lanes; ++lane) totals[lane] *= sizes[lane];
  store_transposed(sums, sizes, partial.sums.rows(first, lanes));
}

// Turns logits [query][key] of up to kLanes queries into weights, and gives the factors by which
// their earlier sums must shrink.
inline Vec fold_rows(float* x, int keys, const int32_t* rows, int count, float rate,
                     const Partial& partial) {
  alignas(64) float tops[kLanes] = {};
  for (int i = 0; i < count; ++i) tops[i] = partial.tops[rows[i]];
  Vec each[kLanes];
  GZ_UNROLL
  for (int i = 0; i < kLanes; ++i) each[i] = load(x + i * kTile);
  for (int key = kLanes; key < keys; key += kLanes) GZ_UNROLL
  for (int i = 0; i < kLanes; ++i) each[i] = max(each[i], load(x + i * kTile + key));
  transpose(each);
  Vec top = load(tops);
  GZ_UNROLL
  for (int i = 0; i < kLanes; ++i) top = max(top, each[i]), each[i] = Vec{};
  Vec factor[] = {(load(tops) - top) * rate};
  exp2(factor);
  store(tops, top);
  for (int key = 0; key < keys; key += kLanes) GZ_UNROLL
  for (int i = 0; i < kLanes; i += 4) {
    Vec weights[4];
    GZ_UNROLL
    for (int c = 0; c < 4; ++c) weights[c] = (load(x + (i + c) * kTile + key) - tops[i + c]) * rate;
    exp2(weights);
    GZ_UNROLL
    for (int c = 0; c < 4; ++c)
      store(x + (i + c) * kTile + key, weights[c]), each[i + c] += weights[c];
  }
  const Vec totals = sum_each(each);
  for (int i = 0; i < count; ++i) {
    partial.tops[rows[i]] = tops[i];
    partial.totals[rows[i]] = partial.totals[rows[i]] * factor[0][i] + totals[i];
  }
  return factor[0];
}

template <class T>
void attend_opened(const Queries& queries, const Table& q, const Partial& partial, Arena arena,
                   Prefetcher& ahead) {
  const Skipped& p = queries.p;
  const Openers openers(queries, arena);
  const Matrix keys = arena.by_dim(), space = arena.by_dim(), gathered = arena.by_dim();
  const Matrix tile = arena.tile();
  openers.each_tile<T>(ahead, [&](int64_t first, int size, const int32_t* rows, int left) {
    load_transposed<1>(queries.keys<T>(p.k, first, size, p.dim), keys);
    const Matrix values = operand(queries.keys<T>(p.v, first, size, p.value_dim), space);
    for (; left > 0; left -= kTile, rows += kTile) {
      const int count = smaller(left, kTile);
      q.gather(rows, count, gathered);
      score(p, gathered, keys, tile, count, size, q.width, ahead);
      for (int n = 0; n < count; ++n) {
        float* logits = tile.at(n, 0).data;
        for (int key = size; key % kLanes; ++key) logits[key] = kMinusInf;
        queries.hide_links(rows[n], first, size, logits);
        partial.sums.prefetch(rows[n]);
      }
      alignas(64) float factors[kTile];
      for (int n = 0; n < count; n += kLanes) {
        const int some = smaller(kLanes, count - n);
        openers.prefetch(rows + n, some, q);
        store(factors + n,
              fold_rows(tile.at(n, 0).data, size, rows + n, some, p.scale * kLog2E, partial));
      }
      weigh<false>(tile, values, gathered, count, size, partial.sums.width, kStore, ahead);
      for (int n = 0; n < count; ++n) partial.sums.add(rows[n], factors[n], gathered, n);
    }
  });
}

template <class T>
void skipped_forward(const Skipped& p, const Stretch& s, float* scratch) {
  const Queries queries(p, s);
  Arena arena(scratch, widest(p));
  Prefetcher ahead;
  const int64_t rows = in_bands(queries.count);
  const Table q(arena, rows, p.dim);
  const Partial partial{arena.take(rows).data, arena.take(rows).data, {arena, rows, p.value_dim}};
  queries.widen<T>(p.q, q);
  if (!p.summaries || p.value_dim % kBand) partial.sums.clear(queries.count);
  for (int row = 0; row < queries.count; row += kTile)
    choose(queries, row, q, partial, arena, ahead);
  if (p.open) attend_opened<T>(queries, q, partial, arena, ahead);

  for (int row = 0; row < queries.count; ++row) {
    queries.prefetch_later<T>(p.out, row, int(p.value_dim));
    if (partial.totals[row] == 0) continue;
    float& lse = *queries.of<float>(p.lse, row).data;
    const double top = double(partial.tops[row]) * p.scale, lead = top - lse;
    const double ratio = __builtin_exp(-__builtin_fabs(lead));
    const double listed = lead > 0 ? ratio : 1, skipped = lead > 0 ? 1 : ratio;
    const double total = listed + skipped * partial.totals[row];
    lse = float((lead > 0 ? top : lse) + __builtin_log(total));
    if (p.stats.data) {
      float* const stats = queries.of<float>(p.stats, row).data;
      stats[0] = float(listed / total), stats[1] = partial.tops[row];
      stats[2] = float(skipped / total);
    }
    const Vec kept = splat(float(listed / total)), added = splat(float(skipped / total));
    const Rows<T> out = queries.of<T>(p.out, row, p.value_dim);
    for (int column = 0; column < out.width; column += kLanes)
      out.put(0, column,
              fma(out.get(0, column), kept, load(partial.sums.at(row) + column) * added));
  }
}

}  // namespace
}  // namespace gzattn
