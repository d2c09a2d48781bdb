// The forward pass of one range, and the table of one instruction set's build.
#pragma once

#include "ranking.h"

namespace gzattn {
namespace {

struct RangePass {
  const RangeRows rows;
  Openings openings;
  GroupRanking ranking;

  RangePass(const Clustered& p, const Range& r, Arena& arena)
      : rows(p, r, arena), openings(rows, arena), ranking(rows, openings, arena) {}

  // Over the blocks of the mask's own lists, up to each row's position.
  template <class T>
  void attend_listed() {
    for (int row = 0; row < rows.count; ++row) {
      if (!openings.has_room(1)) openings.attend<T>();
      for (int64_t n = rows.list(row)[0]; n < rows.list(row)[1]; ++n)
        for (int strip = 0, block = rows.p.indices[n]; strip < rows.per_group; ++strip) {
          const int seen = rows.position(row) + 1 - block * rows.size - strip * kStrip;
          const int number = rows.strips + block * rows.per_group + strip;
          if (seen > 0) openings.add(number, row, seen < kStrip ? ~0u << seen : 0);
        }
    }
    openings.attend<T>();
  }
};

template <class T>
void clusters_forward(const Clustered& p, const Range& r, float* scratch) {
  Arena arena(scratch, p.dim);
  RangePass pass(p, r, arena);
  pass.rows.start<T>();
  if (p.with_mask) pass.attend_listed<T>();
  pass.ranking.run<T>();
  pass.openings.attend<T>();
  pass.rows.finish<T>();
}

inline int64_t clusters_floats(const Clustered& p, int64_t positions) {
  if (!positions) return (p.span + 64) * (in_bands(p.dim) + 2);  // to describe a span
  float* const origin = (float*)alignof(Vec);  // a pass touches no memory until it runs
  Arena arena(origin, p.dim);
  RangePass(p, Range{0, 0, 0, positions, 0, p.heads / p.kv_heads}, arena);
  return arena.take(0).data - origin;
}

template <ClusterKernels::Run... ByType>
void typed(const Clustered& p, const Range& r, float* scratch) {
  constexpr ClusterKernels::Run runs[] = {ByType...};
  runs[int(p.dtype)](p, r, scratch);
}

constexpr ClusterKernels kClusterKernels = {
    typed<describe<float>, describe<BF16>, describe<F16>>,
    typed<clusters_forward<float>, clusters_forward<BF16>, clusters_forward<F16>>,
    clusters_floats,
};

}  // namespace
}  // namespace gzattn
