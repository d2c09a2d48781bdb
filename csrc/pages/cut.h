// Cutting the keys of a span into clusters.
#pragma once

#include "rows.h"

namespace gzattn {
namespace {

class MedianCut {
 public:
  MedianCut(Scratch& scratch, int span, int width, int size)
      : span_(span),
        width_(width),
        size_(size),
        points_(scratch, span, width),
        sum_(scratch.take<float>(width)),
        direction_(scratch.take<float>(width)),
        ranks_(scratch.take<uint64_t>(span)) {}

  // Fills `order` with the rows of `keys`, so that each `size` of them are a cluster.
  void run(Table keys, int32_t* order) const {
    for (int n = 0; n < span_; ++n) order[n] = n;
    if (span_ > size_) stretch(keys), halve(order, span_);
  }

 private:
  // A feature that is large beside its spread tends to be one that queries weigh heavily.
  void stretch(Table keys) const {
    for (int column = 0; column < width_; column += kLanes) {
      auto key = [&](int n) { return load(keys[n] + column); };
      Vec mean = {}, variance = {};
      for (int n = 0; n < span_; ++n) mean += key(n);
      mean /= float(span_);
      for (int n = 0; n < span_; ++n) variance += (key(n) - mean) * (key(n) - mean);
      variance /= float(span_);
      const Vec square = variance + mean * mean;
      const Vec factor = sqrt(sqrt(square / (variance + 1e-6f * square + 1e-30f)));
      for (int n = 0; n < span_; ++n) store(points_[n] + column, key(n) * factor);
    }
  }

  // Orders `count` points along their widest direction, and then each half. The points are moved to
  // their mean on the way.
  void halve(int32_t* order, int count) const {
    if (count <= size_) return;
    auto clear = [&](float* x) { memset(x, 0, width_ * sizeof(float)); };
    auto along = [&](int n) { return dot(points_[order[n]], direction_, width_); };
    auto point_to = [&](const float* x) {
      const float length = __builtin_sqrtf(dot(x, x, width_));
      add_scaled<false>(direction_, x, length > 0 ? 1 / length : 0, width_);
    };
    clear(sum_);
    for (int n = 0; n < count; ++n) add_scaled(sum_, points_[order[n]], 1, width_);
    const float* farthest = points_[order[0]];
    float most = 0;
    for (int n = 0; n < count; ++n) {
      float* const x = points_[order[n]];
      add_scaled(x, sum_, -1.0f / float(count), width_);
      if (const float distance = dot(x, x, width_); distance > most) most = distance, farthest = x;
    }
    point_to(farthest);
    for (int iteration = 0; iteration < 2; ++iteration) {
      clear(sum_);
      for (int n = 0; n < count; ++n) add_scaled(sum_, points_[order[n]], along(n), width_);
      point_to(sum_);
    }
    // As integers the projections have an order even if some are NaN, and a tie goes by the row.
    for (int n = 0; n < count; ++n) {
      const uint32_t bits = ((Bits)splat(along(n)))[0];
      ranks_[n] = uint64_t(bits >> 31 ? ~bits : bits | 1u << 31) << 32 | uint32_t(order[n]);
    }
    sort_numbers(ranks_, ranks_ + count);
    for (int n = 0; n < count; ++n) order[n] = int32_t(ranks_[n]);
    halve(order, count / 2), halve(order + count / 2, count / 2);
  }

  const int span_, width_, size_;
  const Table points_;
  float *const sum_, *const direction_;
  uint64_t* const ranks_;
};

}  // namespace
}  // namespace gzattn
