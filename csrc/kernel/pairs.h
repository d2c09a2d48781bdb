// Attention over a list of query-key pairs, for keys that no tile would share: links, and decoding.
//
// Here features lie in the vector lanes, and keys and values are read where they are. The list is
// flat, so that the rows of pairs to come can be requested early, across the ends of queries.
#pragma once

#include "tiles.h"

namespace gzattn {
namespace {

constexpr int kPairsAhead = 12;   // about as many rows as one core can have on their way
constexpr int kPairsAtOnce = 32;  // terms of a sum before it joins the total, to limit rounding

template <class T>
GZ_INLINE void prefetch_row(const T* row, int64_t width) {
  GZ_UNROLL_BY(4)
  for (int column = 0; column < width; column += Prefetcher::kLine / sizeof(T))
    __builtin_prefetch(row + column);
}

// One head of keys or values.
template <class T>
struct Head {
  T* data;
  int64_t stride;
  int dim;

  Head(const Problem& p, const Tensor& x, int64_t batch, int64_t query_head)
      : data((T*)x.data + batch * x.batch + query_head / (p.heads / p.kv_heads) * x.head),
        stride(x.row),
        dim(int(p.dim)) {}
  GZ_INLINE T* row(int32_t key) const { return data + key * stride; }
  GZ_INLINE Vec edge(int32_t key, int column) const {
    return Rows<T>{row(key), 0, 0, 1, dim}.get(0, column);
  }
  GZ_INLINE void prefetch(int32_t key) const { prefetch_row(row(key), dim); }
};

// Rows of floats, padded with zeros to whole vectors.
inline Rows<float> float_rows(float* space, int first, int last, int dim) {
  return {space, round_up(dim, kBand), first, last, dim};
}

template <class T>
Rows<float> widened(const Rows<T> rows, float* space) {
  const Rows<float> wide = float_rows(space, rows.first, rows.last, rows.width);
  // A model's rows lie a page apart, and the copy alone would have few of them on their way.
  for (int row = rows.first; row < rows.last; ++row) prefetch_row(rows.at(row, 0), rows.width);
  for (int row = rows.first; row < rows.last; ++row)
    for (int column = 0; column < rows.width; column += kLanes)
      store(wide.at(row, column), rows.get(row, column));
  return wide;
}

// to[row] = from[row] * factor
template <class T>
GZ_INLINE void put_scaled(const Rows<float> from, int row, float factor, const Rows<T> to) {
  for (int column = 0; column < to.width; column += kLanes)
    to.put(row, column, load(from.at(row, column)) * factor);
}

// Where a position's slots begin in the mask's links and priors.
GZ_INLINE int64_t link_row(const Problem& p, const Task& t, int64_t position) {
  return ((t.batch + 1) * p.link_rows + position - p.length) * p.link_width;
}
// A position's slots in a tensor [batch, link_heads, queries, link_width].
GZ_INLINE float* link_slots(const Problem& p, const Task& t, const Tensor& x, int64_t position) {
  const int64_t head = t.head - (p.heads - p.link_heads), row = position - (p.length - p.queries);
  return (float*)x.data + t.batch * x.batch + head * x.head + row * x.row;
}

// The pairs of up to kTile queries, query by query. Those of a query are begin[lane] onwards.
class Pairs {
 public:
  int count = 0, begin[kTile + 1];
  int32_t *keys, *lanes;
  float *logits, *grads;  // one for each pair

  static int64_t capacity(const Problem& p) {
    const int64_t links = smaller<int64_t>(p.queries, kTile) * p.link_width;
    return round_up(int(links + kPieceKeys + kPairsAhead + kLanes), kBand);
  }
  static int64_t floats(const Problem& p) { return 4 * capacity(p); }

  Pairs(const Problem& p, Arena& arena)
      : keys((int32_t*)arena.take(capacity(p)).data),
        lanes((int32_t*)arena.take(capacity(p)).data),
        logits(arena.take(capacity(p)).data),
        grads(arena.take(capacity(p)).data) {}

  // For decoding, which has one query and reads no `lanes`.
  void add_run(int64_t first, int64_t stop) {
    const int start = count, length = int(stop - first);
    for (int n = 0; n < length; ++n) keys[start + n] = int32_t(first) + n, logits[start + n] = 0;
    count += length;
  }
  // The links of `position`, from one slot to another. Priors are divided by the scale, which
  // multiplies the logits only after the largest has been subtracted.
  GZ_INLINE void add_links(const Problem& p, const Task& t, int64_t position, int lane,
                           int64_t first, int64_t stop) {
    const int32_t* links = p.links + link_row(p, t, position);
    const float* fixed = p.priors + link_row(p, t, position);
    const float* priors = p.own_priors.data ? link_slots(p, t, p.own_priors, position) : fixed;
    const float unscale = 1 / p.scale;
    int n = count;
    for (int64_t slot = first; slot < stop; ++slot) {
      const bool used = fixed[slot] > kMinusInf;
      keys[n] = links[slot], lanes[n] = lane, logits[n] = priors[slot] * unscale;
      n += used;
    }
    count = n;
  }
  // Repeats the last pair, so that loops may run to a whole vector and look ahead of that.
  void close() {
    for (int n = count; count && n < count + kLanes + kPairsAhead; ++n)
      keys[n] = keys[count - 1], lanes[n] = lanes[count - 1], logits[n] = 0;
  }

  // sums[pair] += rows[its lane] . head[its key]. The bits do not depend on the pair's place.
  template <class T>
  void add_dots(const Rows<float> rows, const Head<T> head, float* sums) const {
    switch (head.dim) {  // with the usual widths known, the loops over a row unroll
      case 32:
        return add_dots<T, 32>(rows, head, sums);
      case 64:
        return add_dots<T, 64>(rows, head, sums);
      case 128:
        return add_dots<T, 128>(rows, head, sums);
      default:
        return add_dots<T, 0>(rows, head, sums);
    }
  }
  template <class T, int Dim>
  GZ_APART void add_dots(const Rows<float> rows, Head<T> head, float* sums) const {
    if (Dim) head.dim = Dim;
    const int whole = head.dim / kLanes * kLanes;
    for (int n = 0; n < count; n += kLanes) {
      Vec dots[kLanes];
      GZ_UNROLL_BY(2)
      for (int i = 0; i < kLanes; ++i) {
        head.prefetch(keys[n + i + kPairsAhead]);
        const float* left = rows.at(lanes[n + i], 0);
        const T* right = head.row(keys[n + i]);
        Vec dot = {};
        GZ_UNROLL_BY(4)
        for (int column = 0; column < whole; column += kLanes)
          dot = fma(load(left + column), load(right + column), dot);
        if (whole < head.dim) dot = fma(load(left + whole), head.edge(keys[n + i], whole), dot);
        dots[i] = dot;
      }
      store(sums + n, load(sums + n) + sum_each(dots));
    }
  }

  // The largest logit of a query. Each of its logits is left as the difference to that.
  GZ_INLINE float subtract_top(int lane) const {
    float top = kMinusInf;
    for (int n = begin[lane]; n < begin[lane + 1]; ++n) top = logits[n] > top ? logits[n] : top;
    subtract(lane, top);
    return top;
  }
  GZ_INLINE void subtract(int lane, float top) const {
    for (int n = begin[lane]; n < begin[lane + 1]; ++n) logits[n] -= top;
  }
  // Turns those differences into weights.
  void exponentiate(float scale) const {
    for (int n = 0; n < count; n += kLanes) {
      Vec weights[] = {load(logits + n) * (scale * kLog2E)};
      exp2(weights);
      store(logits + n, weights[0]);
    }
  }

  // sums[lane] = the sum over its pairs of factors[pair] * head[key]. Gives the factors' sum.
  template <class T>
  GZ_APART float mix(int lane, const float* factors, const Head<T> head, Rows<float> sums) const {
    float *to = sums.at(lane, 0), total = 0;
    int first = begin[lane];
    do {
      const int stop = smaller(first + kPairsAtOnce, begin[lane + 1]);
      total += mix_columns<T, 8>(first, stop, factors, head, to, 0, first > begin[lane]);
      first = stop;
    } while (first < begin[lane + 1]);
    return total;
  }

 private:
  // With Vecs at 0 it takes the last, partial vector.
  template <class T, int Vecs>
  GZ_INLINE float mix_columns(int first, int stop, const float* factors, const Head<T> head,
                              float* to, int column, bool adds) const {
    constexpr int kSums = Vecs ? Vecs : 1;
    float total = 0;
    for (; Vecs ? column + Vecs * kLanes <= head.dim : column < head.dim;
         column += kSums * kLanes) {
      Vec sums[kSums] = {};
      total = 0;
      for (int n = first; n < stop; ++n) {
        const T* coming = head.row(keys[n + kPairsAhead]) + column;
        GZ_UNROLL
        for (int x = 0; x < kSums * kLanes; x += Prefetcher::kLine / sizeof(T))
          __builtin_prefetch(coming + x);
        total += factors[n];
        const Vec factor = splat(factors[n]);
        const T* row = head.row(keys[n]) + column;
        GZ_UNROLL
        for (int v = 0; v < kSums; ++v)
          sums[v] =
              fma(factor, Vecs ? load(row + v * kLanes) : head.edge(keys[n], column), sums[v]);
      }
      GZ_UNROLL
      for (int v = 0; v < kSums; ++v) {
        float* sum = to + column + v * kLanes;
        store(sum, adds ? load(sum) + sums[v] : sums[v]);
      }
    }
    if constexpr (Vecs > 0)
      if (column < head.dim)
        total = mix_columns<T, Vecs / 2>(first, stop, factors, head, to, column, adds);
    return total;
  }
};

}  // namespace
}  // namespace gzattn
