// What both passes over the skipped blocks share: a stretch's queries, and their opened blocks.
//
// Each query opens blocks of its own, so the queries are sorted by key block, and those of a block
// are gathered into whole tiles. There the keys lie in the vector lanes, and a tile may have any
// number of queries. A query meets its blocks in ascending order, and no sum mixes queries, so its
// bits do not depend on where stretches are cut.
#pragma once

#include "../kernel/tiles.h"
#include "problem.h"

namespace gzattn {
namespace {

constexpr float kLowest =
    -__FLT_MAX__;  // as a maximum it leaves -inf at -inf, where -inf gives NaN

inline int64_t in_bands(int64_t count) { return (count + kBand - 1) / kBand * kBand; }
inline int64_t widest(const Skipped& p) { return p.dim > p.value_dim ? p.dim : p.value_dim; }

template <class T>
GZ_INLINE Rows<T> rows_of(const Tensor& x, int64_t batch, int64_t head, int64_t first,
                          int64_t count, int64_t width) {
  return {(T*)x.data + batch * x.batch + head * x.head + first * x.row, x.row, 0, int(count),
          int(width)};
}

// As gemm reads them, without a copy where they lie that way.
template <class T>
Matrix operand(const Rows<T> rows, Matrix space) {
  const bool ready = sizeof(T) == sizeof(float) && rows.width == kTile && rows.stride == kTile;
  return ready ? Matrix{(float*)rows.data} : along<1>(rows, space);
}

// to[row][column] = sum over dim of left[row][dim] * right[dim][column]
inline void score(const Skipped& p, Matrix left, Matrix right, Matrix to, int rows, int columns,
                  int dim, Prefetcher& ahead) {
  for (int word = 0, piece = dim_piece(p); word < dim; word += piece)
    gemm<1, false>({left.at(0, word), right.at(word, 0), to.data, kTile, rows, columns,
                    smaller(piece, dim - word), word ? add() : kStore},
                   ahead);
}

// to[row][dim] = sum over n of weights[row][n] * right[n][dim], or of weights[n][row].
template <bool Transposed>
void weigh(Matrix weights, Matrix right, Matrix to, int rows, int depth, int dim, Update update,
           Prefetcher& ahead) {
  for (int column = 0; column < dim; column += kTile)
    gemm<1, Transposed>({weights, right.at(0, column), to.at(0, column).data, kTile, rows,
                         smaller(kTile, dim - column), depth, update},
                        ahead);
}

// A row of floats for each query, padded with zeros to whole bands.
struct Table {
  float* data;
  int width, stride;

  Table(Arena& arena, int64_t rows, int64_t dim)
      : data(arena.take(rows * in_bands(dim)).data), width(int(dim)), stride(int(in_bands(dim))) {}
  GZ_INLINE float* at(int row) const { return data + int64_t(row) * stride; }
  Rows<float> rows(int first, int count) const { return {at(first), stride, 0, count, width}; }
  void clear(int rows) const { memset(data, 0, sizeof(float) * rows * stride); }
  GZ_INLINE void prefetch(int row) const {
    for (int column = 0; column < width; column += 16) __builtin_prefetch(at(row) + column, 0, 2);
  }
  void gather(const int32_t* rows, int count, Matrix to) const {
    for (int n = 0; n < count; ++n)
      each_vector(rows[n], to, n, [](float* own, float* other) { store(other, load(own)); });
  }
  // at(row) = at(row) * factor + from[n]
  GZ_INLINE void add(int row, float factor, Matrix from, int n) const {
    each_vector(row, from, n, [&](float* own, float* other) {
      store(own, fma(load(own), splat(factor), load(other)));
    });
  }
  template <class Visit>
  GZ_INLINE void each_vector(int row, Matrix matrix, int n, Visit visit) const {
    float* const own = at(row);
    int column = 0;
    for (; column + kTile <= width; column += kTile) GZ_UNROLL
    for (int c = 0; c < kTile; c += kLanes) visit(own + column + c, matrix.at(n, column).data + c);
    for (; column < width; column += kLanes) visit(own + column, matrix.at(n, column).data);
  }
};

// The queries of a stretch, position by position and then head by head, so that a decoding step
// reads each key once for all its heads. Blocks count from the document's first.
class Queries {
 public:
  const Skipped& p;
  const Stretch& s;
  const int group, count;
  const int64_t start;  // of the document

  Queries(const Skipped& p, const Stretch& s)
      : p(p),
        s(s),
        group(int(p.heads / p.kv_heads)),
        count(int(s.last - s.first) * group),
        start(p.starts[s.batch * (p.blocks + 1) + s.origin]) {}

  int64_t position(int row) const { return s.first + row / group; }
  int64_t head(int row) const { return s.key_head * group + row % group; }
  int block(int row) const { return int(uint32_t(position(row) - start) / uint32_t(p.block_size)); }

  // A query's row of a tensor shaped like q.
  template <class T>
  GZ_INLINE Rows<T> of(const Tensor& x, int row, int64_t width = 1) const {
    return rows_of<T>(x, s.batch, head(row), position(row) - (p.length - p.queries), 1, width);
  }
  template <class T>
  Rows<T> keys(const Tensor& x, int64_t first, int64_t size, int64_t width) const {
    return rows_of<T>(x, s.batch, s.key_head, first, size, width);
  }
  // The tile of means from block `first`, which ends before block `stop`.
  Rows<float> means(const Tensor& x, int first, int stop, int64_t width) const {
    return keys<float>(x, s.origin + first, smaller(kTile, stop - first), width);
  }
  // Rows of a model's tensor lie far apart, so one is requested some time before it is read.
  template <class T>
  GZ_INLINE void prefetch_later(const Tensor& x, int row, int width) const {
    const T* later = of<T>(x, smaller(row + 12, count - 1)).data;
    for (int column = 0; column < width; column += 64 / sizeof(T))
      __builtin_prefetch(later + column);
  }
  template <class T>
  void widen(const Tensor& x, const Table& to) const {
    for (int row = 0; row < count; ++row) {
      prefetch_later<T>(x, row, to.width);
      const Rows<T> from = of<T>(x, row, to.width);
      for (int column = 0; column < to.width; column += kLanes)
        store(to.at(row) + column, from.get(0, column));
    }
  }

  // Calls visit(block) for the earlier blocks that the mask lists.
  template <class Visit>
  GZ_INLINE void each_listed(int row, Visit visit) const {
    const int64_t lists = s.batch * p.groups + p.head_group[head(row)];
    const int64_t* offset = p.offsets + lists * p.blocks + s.origin + block(row);
    for (int64_t n = offset[0]; n < offset[1] - 1; ++n)
      if (p.indices[n] >= s.origin) visit(int(p.indices[n] - s.origin));
  }
  // A linked key has been counted already. `logits` are those of `size` keys from `first`.
  GZ_INLINE void hide_links(int row, int64_t first, int size, float* logits) const {
    const int64_t slot = first_link(row);
    for (int64_t n = slot; n < slot + p.link_width; ++n)
      if (__builtin_expect(uint64_t(p.links[n] - first) < uint64_t(size), 0) &&
          p.priors[n] > kMinusInf && head(row) >= p.heads - p.link_heads)
        logits[p.links[n] - first] = kMinusInf;
  }
  int64_t first_link(int row) const {
    return ((s.batch + 1) * p.link_rows + position(row) - p.length) * p.link_width;
  }
};

// The queries that open each block.
class Openers {
 public:
  Openers(const Queries& queries, Arena& arena)
      : queries_(queries),
        blocks_(queries.block(queries.count - 1)),
        ends_((int32_t*)arena.take(in_bands(blocks_ + 1)).data),
        rows_((int32_t*)arena.take(in_bands(queries.count * queries.p.open)).data) {
    memset(ends_, 0, (blocks_ + 1) * sizeof(int32_t));
    each_choice([&](int, int block) { ++ends_[block + 1]; });
    for (int block = 0; block < blocks_; ++block) ends_[block + 1] += ends_[block];
    each_choice([&](int row, int block) { rows_[ends_[block]++] = row; });
  }

  // Calls visit(first key, keys, rows, count) for each tile of each opened block.
  template <class T, class Visit>
  void each_tile(Prefetcher& ahead, Visit visit) const {
    const Skipped& p = queries_.p;
    for (int block = opened_from(0), next; block < blocks_; block = next) {
      next = opened_from(block + 1);
      for (int64_t offset = 0; offset < p.block_size; offset += kTile) {
        const bool last = offset + kTile >= p.block_size;
        ahead.reset();
        if (!last || next < blocks_) {
          const int64_t after = last ? 0 : offset + kTile, key = start(last ? next : block) + after;
          ahead.add(queries_.keys<T>(p.k, key, size(after), p.dim));
          ahead.add(queries_.keys<T>(p.v, key, size(after), p.value_dim));
        }
        visit(start(block) + offset, size(offset), rows_ + begin(block),
              ends_[block] - begin(block));
      }
    }
  }
  // Requests the inputs of the `count` queries that come a tile after `rows`.
  GZ_INLINE void prefetch(const int32_t* rows, int count, const Table& table) const {
    const int64_t first = rows - rows_ + kTile;
    for (int64_t n = first; n < smaller<int64_t>(first + count, ends_[blocks_]); ++n) {
      table.prefetch(rows_[n]);
      __builtin_prefetch(queries_.p.links + queries_.first_link(rows_[n]));
      __builtin_prefetch(queries_.p.links + queries_.first_link(rows_[n]) + queries_.p.link_width);
    }
  }

 private:
  template <class Visit>
  void each_choice(Visit visit) const {
    for (int row = 0; row < queries_.count; ++row) {
      const int32_t* chosen = queries_.of<int32_t>(queries_.p.chosen, row).data;
      for (int n = 0; n < queries_.p.open; ++n)
        if (const int64_t block = chosen[n] - queries_.s.origin; block >= 0 && block < blocks_)
          visit(row, int(block));
    }
  }
  int begin(int block) const { return block ? ends_[block - 1] : 0; }
  int opened_from(int block) const {
    while (block < blocks_ && ends_[block] == begin(block)) ++block;
    return block;
  }
  int64_t start(int block) const { return queries_.start + block * queries_.p.block_size; }
  int size(int64_t offset) const {
    return int(smaller<int64_t>(kTile, queries_.p.block_size - offset));
  }

  const Queries& queries_;
  const int blocks_;
  int32_t *const ends_, *const rows_;
};

// The most that either pass takes for a stretch.
inline int64_t skipped_floats(const Skipped& p, int64_t positions) {
  const int64_t rows = in_bands(positions * (p.heads / p.kv_heads));
  return rows * ((p.delta.data ? 3 : 2) * in_bands(widest(p)) + p.open + 2) +
         (in_bands(p.blocks) + kTile) * (kTile + 2) + 2 * (p.open + 1) * kBand +
         10 * Arena::matrix_floats(widest(p));
}

}  // namespace
}  // namespace gzattn
