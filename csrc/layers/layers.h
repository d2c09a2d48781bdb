// The byte-level model's layers around attention, in fp32: what the host code and the builds for
// each instruction set share. Plain data only, as in problem.h. All matrices are contiguous.
#pragma once

#include <cstdint>

namespace gzattn {

// out[rows][columns] = in[rows][depth] . weight, followed by those steps that are asked for.
struct Linear {
  int64_t rows, depth, columns;
  bool transposed;  // weight is [columns][depth], as in the forward pass, and not [depth][columns]
  bool gelu;        // after the bias
  const float *in, *weight, *bias;
  float* out;
  float* slopes;         // takes the derivative of the GELU
  const float* factors;  // multiplies the result
  const float* residual;
};

// The gradients of a forward Linear's weight and bias, as `slabs` sums over equal shares of the
// rows. Both results have their last dimension rounded up to kBand.
struct WeightGrads {
  int64_t rows, depth, columns, slabs;
  const float *in, *grad;
  float* weight;  // [slabs][columns][depth]
  float* bias;    // [slabs][columns]
};

constexpr int kGradTiles = 4;  // a task of WeightGrads takes up to this many tiles each way

struct LayerKernels {
  // Packs the weight's `strip`th kTile columns, as squares down the depth.
  void (*pack)(const Linear&, int64_t strip, float* packed);
  // kTile rows of the result. `scratch` holds them, packed, and one more square.
  void (*panel)(const Linear&, int64_t row, const float* packed, float* scratch);
  // `scratch` holds 2 * kGradTiles squares.
  void (*weight_grads)(const WeightGrads&, int64_t slab, int64_t column, int64_t depth,
                       float* scratch);
  // Some columns of a transposed Linear with a single row.
  void (*single_row)(const Linear&, int64_t first, int64_t stop);
};

}  // namespace gzattn
