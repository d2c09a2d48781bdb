// Moving rows between the caller's tensors and the layouts that gemm reads.
//
// Operands are made of 32-bit words. A word is one float, or, where the processor has a bf16 dot
// instruction and the inputs are bf16, two values that are neighbours in the summed dimension.
#pragma once

#include "../problem.h"
#include "../vec/vec.h"

namespace gzattn {
namespace {

template <class T>
constexpr int kPerWord = 1;
#ifdef GZ_BF16_DOT
template <>
constexpr int kPerWord<BF16> = 2;
#endif

template <class N>
constexpr N smaller(N a, N b) {
  return b < a ? b : a;
}
constexpr int round_up(int n, int step) { return (n + step - 1) / step * step; }
template <int PerWord>
constexpr int words(int values) {
  return (values + PerWord - 1) / PerWord;
}

// Rows are kTile words apart, so that gemm addresses a whole tile from one pointer. A wider matrix
// has at most kTile rows, and is a run of such squares.
struct Matrix {
  float* data;
  GZ_INLINE Matrix at(unsigned row, unsigned column) const {
    return {data + (column / kTile * kTile + row) * kTile + column % kTile};
  }
};

// Rows `first` to `last` of a matrix, `width` wide. All around them reads as zero.
template <class T>
struct Rows {
  T* data;  // of row `first`
  int64_t stride;
  int first, last, width;

  GZ_INLINE T* at(int row, int column) const { return data + (row - first) * stride + column; }
  GZ_INLINE bool holds(int row, int rows, int column, int columns) const {
    return row >= first && row + rows <= last && column + columns <= width;
  }
  GZ_INLINE Vec get(int row, int column) const {
    return holds(row, 1, column, kLanes) ? load(at(row, column)) : get_edge(row, column);
  }
  GZ_INLINE void put(int row, int column, Vec x) const {
    holds(row, 1, column, kLanes) ? store(at(row, column), x) : put_edge(row, column, x);
  }
  // kLanes words of one row, from word `word` on. With `inside`, the caller has checked `holds`.
  template <int PerWord>
  GZ_INLINE Vec get_words(int row, int word, bool inside = false) const {
    const int column = PerWord * word;
#ifdef GZ_BF16_DOT
    if constexpr (PerWord == 2) {
      if (sizeof(T) == 2 && (inside || holds(row, 1, column, 2 * kLanes)))
        return load_raw(at(row, column));
      return join_words(get(row, column), get(row, column + kLanes));
    }
#endif
    return inside ? load(at(row, column)) : get(row, column);
  }
  void clear() const {
    for (int row = first; row < last; ++row) memset(at(row, 0), 0, width * sizeof(T));
  }

 private:
  __attribute__((noinline)) Vec get_edge(int row, int column) const {
    T part[kLanes] = {};
    if (holds(row, 1, column, 1)) memcpy(part, at(row, column), (width - column) * sizeof(T));
    return load(part);
  }
  __attribute__((noinline)) void put_edge(int row, int column, Vec x) const {
    T part[kLanes];
    store(part, x);
    if (holds(row, 1, column, 1)) memcpy(at(row, column), part, (width - column) * sizeof(T));
  }
};

// For sums along the rows: [rows][words(width)].
template <int PerWord, class T>
GZ_APART Matrix along(const Rows<T> rows, Matrix space) {
  constexpr int kRun = 32;  // words that are copied together, so that no line is fetched twice
  int word = 0;
  for (; rows.holds(0, rows.last, PerWord * word, PerWord * kRun); word += kRun) {
    float* to = space.at(0, word).data;
    for (int row = 0; row < rows.last; ++row) GZ_UNROLL
    for (int n = 0; n < kRun; n += kLanes)
      store(to + row * kTile + n, rows.template get_words<PerWord>(row, word + n, true));
  }
  for (; word < words<PerWord>(rows.width); word += kLanes)
    for (int row = 0; row < rows.last; ++row)
      store(space.at(row, word).data, rows.template get_words<PerWord>(row, word));
  return space;
}

// For sums across the rows: [words(rows)][width].
template <int PerWord, class T>
Matrix across(const Rows<T> rows, Matrix space) {
#ifdef GZ_BF16_DOT
  if constexpr (PerWord == 2) {
    for (int row = 0; row < rows.last; row += 2)
      for (int column = 0; column < rows.width; column += kLanes)
        store(space.at(row / 2, column).data,
              zip_words(rows.get(row, column), rows.get(row + 1, column)));
    return space;
  }
#endif
  return along<1>(rows, space);
}

// to[word][row], filled with zeros up to a multiple of kBand rows.
template <int PerWord, class T>
GZ_APART void load_transposed(const Rows<T> rows, Matrix to) {
  for (int row = 0; row < round_up(rows.last, kBand); row += kLanes)
    for (int word = 0; word < words<PerWord>(rows.width); word += kLanes) {
      Vec square[kLanes];
      if (rows.holds(row, kLanes, PerWord * word, PerWord * kLanes)) {
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i)
          square[i] = rows.template get_words<PerWord>(row + i, word, true);
      } else {
        Vec edge[kLanes];  // so that `square` stays in registers
        for (int i = 0; i < kLanes; ++i) edge[i] = rows.template get_words<PerWord>(row + i, word);
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) square[i] = edge[i];
      }
      transpose(square);
      GZ_UNROLL
      for (int i = 0; i < kLanes; ++i) store(to.at(word, row).data + i * kTile, square[i]);
    }
}

// rows[row][column] = from[column][row] * factors[row]
template <class T>
GZ_APART void store_transposed(Matrix from, const float* factors, const Rows<T> rows) {
  for (int row = 0; row < rows.last; row += kLanes)
    for (int column = 0; column < rows.width; column += kLanes) {
      Vec square[kLanes];
      GZ_UNROLL
      for (int i = 0; i < kLanes; ++i)
        square[i] = load(from.at(column, row).data + i * kTile) * load(factors + row);
      transpose(square);
      if (rows.holds(row, kLanes, column, kLanes)) {
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) store(rows.at(row + i, column), square[i]);
      } else {
        Vec edge[kLanes];
        GZ_UNROLL
        for (int i = 0; i < kLanes; ++i) edge[i] = square[i];
        for (int i = 0; i < kLanes; ++i) rows.put(row + i, column, edge[i]);
      }
    }
}

}  // namespace
}  // namespace gzattn
