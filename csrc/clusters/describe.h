// What is derived from the keys once: the clusters of each span, and the moments of each group.
#pragma once

#include "../skipped/rows.h"
#include "problem.h"

namespace gzattn {
namespace {

// One head's row of a tensor shaped like k.
template <class T>
GZ_INLINE T* row_of(const Tensor& x, const Range& r, int64_t row) {
  return (T*)x.data + r.batch * x.batch + r.key_head * x.head + row * x.row;
}
template <class T>
GZ_INLINE Rows<T> one_row(T* data, int64_t width) {
  return {data, 0, 0, 1, int(width)};
}

// With zeros up to a whole band.
template <class T>
GZ_INLINE void widen(T* from, int width, float* to) {
  int column = 0;
  for (; column + kLanes <= width; column += kLanes) store(to + column, load(from + column));
  for (; column % kBand || column < width; column += kLanes)
    store(to + column, one_row(from, width).get(0, column));
}

inline float dot(const float* a, const float* b, int width) {
  Vec sum = {};
  for (int column = 0; column < width; column += kLanes)
    sum = fma(load(a + column), load(b + column), sum);
  return sum_lanes(sum);
}
inline void add_scaled(float* to, const float* x, float factor, int width) {
  for (int column = 0; column < width; column += kLanes)
    store(to + column, fma(load(x + column), splat(factor), load(to + column)));
}

// Scales each feature of a span's keys for the cut.
inline void stretch(const Table& points, int count) {
  for (int column = 0; column < points.width; column += kLanes) {
    auto at = [&](int n) { return points.at(n) + column; };
    Vec mean = {}, variance = {};
    for (int n = 0; n < count; ++n) mean += load(at(n));
    mean /= float(count);
    for (int n = 0; n < count; ++n) variance += (load(at(n)) - mean) * (load(at(n)) - mean);
    variance /= float(count);
    const Vec square = variance + mean * mean;
    const Vec factor = sqrt(sqrt(square / (variance + 1e-6f * square + 1e-30f)));
    for (int n = 0; n < count; ++n) store(at(n), load(at(n)) * factor);
  }
}

// Orders `count` points along their widest direction, and then each half, down to `size` points.
// `order` holds their rows. The points are moved to their mean on the way.
inline void median_cut(const Table& points, int32_t* order, int count, int size, Arena arena) {
  if (count <= size) return;
  const int width = points.stride;
  const Table work(arena, 2, width);
  float *const sum = work.at(0), *const direction = work.at(1);
  work.clear(2);
  for (int n = 0; n < count; ++n) add_scaled(sum, points.at(order[n]), 1, width);
  float farthest = 0;
  for (int n = 0; n < count; ++n) {
    float* const x = points.at(order[n]);
    add_scaled(x, sum, -1.0f / float(count), width);
    if (const float distance = dot(x, x, width); distance > farthest)
      farthest = distance, memcpy(direction, x, width * sizeof(float));
  }
  auto normalise = [&](const float* x) {
    const float length = __builtin_sqrtf(dot(x, x, width)), factor = length > 0 ? 1 / length : 0;
    for (int column = 0; column < width; ++column) direction[column] = x[column] * factor;
  };
  normalise(direction);
  for (int iteration = 0; iteration < 2; ++iteration) {
    work.clear(1);
    for (int n = 0; n < count; ++n)
      add_scaled(sum, points.at(order[n]), dot(points.at(order[n]), direction, width), width);
    normalise(sum);
  }
  // As integers the projections have an order even if some are NaN, and a tie goes by the row.
  uint64_t* const ranks = (uint64_t*)Arena(arena).take(2 * count).data;
  for (int n = 0; n < count; ++n) {
    const uint32_t bits = ((Bits)splat(dot(points.at(order[n]), direction, width)))[0];
    ranks[n] = uint64_t(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | uint32_t(order[n]);
  }
  sort_numbers(ranks, ranks + count);
  for (int n = 0; n < count; ++n) order[n] = int32_t(ranks[n]);
  median_cut(points, order, count / 2, size, arena);
  median_cut(points, order + count / 2, count / 2, size, arena);
}

template <class T>
void cluster_span(const Clustered& p, const Range& r, int64_t first, Arena arena) {
  const int count = int(p.span);
  const Table points(arena, count, p.dim);
  int32_t* const members = row_of<int32_t>(p.members, r, first);
  for (int n = 0; n < count; ++n) {
    const int64_t key = first + (first + n < kSinks ? count - 1 : n);
    widen(row_of<T>(p.k, r, key), points.width, points.at(n)), members[n] = n;
  }
  stretch(points, count);
  median_cut(points, members, count, int(p.block_size), arena);
  for (int n = 0; n < count; ++n)
    *row_of<int32_t>(p.slots, r, members[n] += int32_t(first)) = int32_t(first) + n;
}

// Of the keys key(0) to key(block_size - 1), without the sinks.
template <class T, class Key>
void put_moments(const Clustered& p, const Range& r, Key key, float* to) {
  auto each_vector = [&](const Tensor& x, int64_t width, int column, auto visit) {
    for (int n = 0; n < p.block_size; ++n)
      if (key(n) >= kSinks) visit(one_row(row_of<T>(x, r, key(n)), width).get(0, column));
  };
  auto average = [&](const Tensor& x, int64_t width, int column) {
    constexpr int kRun = 8;  // terms of a sum before it joins the total, to limit rounding
    Vec total = {}, sum = {};
    int count = 0;
    each_vector(x, width, column, [&](Vec term) {
      sum += term;
      if (++count % kRun == 0) total += sum, sum = Vec{};
    });
    return (total + sum) / float(count ? count : 1);
  };
  for (int n = 0; n < p.block_size; ++n) prefetch_row(row_of<T>(p.v, r, key(n)), p.value_dim);
  for (int column = 0; column < p.dim; column += kLanes) {
    const Vec mean = average(p.k, p.dim, column);
    Vec reach = {};
    each_vector(p.k, p.dim, column, [&](Vec x) { reach = max(reach, (x - mean) * (x - mean)); });
    one_row(to, p.dim).put(0, column, mean), one_row(to + p.dim, p.dim).put(0, column, reach);
  }
  for (int column = 0; column < p.value_dim; column += kLanes)
    one_row(to + 2 * p.dim, p.value_dim).put(0, column, average(p.v, p.value_dim, column));
}

template <class T>
void describe(const Clustered& p, const Range& r, float* scratch) {
  const int64_t size = p.block_size;
  for (int64_t first = r.first; first < r.last; first += size)
    put_moments<T>(
        p, r, [&](int n) { return first + n; }, row_of<float>(p.of_blocks, r, first / size));
  if (r.last % p.span) return;
  cluster_span<T>(p, r, r.last - p.span, Arena(scratch, p.dim));
  for (int64_t first = r.last - p.span; first < r.last; first += size) {
    const int32_t* members = row_of<int32_t>(p.members, r, first);
    put_moments<T>(
        p, r, [&](int n) { return members[n]; }, row_of<float>(p.of_clusters, r, first / size));
  }
}

}  // namespace
}  // namespace gzattn
