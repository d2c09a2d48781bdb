// What the host code and the per-instruction-set kernels share. Plain data only: an inline
// function here could be merged by the linker with a copy that needs other instructions.
#pragma once

#include <cstdint>

#include "layers/layers.h"

namespace gzattn {

constexpr int kBand = 16;          // queries are aligned to this many within their block
constexpr int kTile = 64;          // kernel/tiles.h gives the reasons for this size
constexpr int kSlotMatrices = 3;   // the most that a kept tile of keys and values takes
constexpr int kTaskQueries = 128;  // the most that one task takes
constexpr int kFewQueries = 4;     // up to here, going query by query is faster than tiles
constexpr int kPieceKeys = 256;    // a thread takes this many of one query's keys at a time
constexpr int kAlikeHeads = 8;     // and up to this many heads that see the same ones

// Only pages take q8, which is ggml's Q8_0: an fp16 scale and then 32 signed bytes, again and
// again.
enum class DType { f32, bf16, f16, q8 };

// [batch, heads, rows, dim] with a contiguous last dimension. Strides count elements.
struct Tensor {
  void* data;
  int64_t batch, head, row;
};

// What one link adds to the gradients of its key and value, as factors of q and of grad_out.
struct LinkGrad {
  int32_t key;  // -1 after a query's last link
  float of_key, of_value;
};

struct Problem {
  DType dtype;
  int64_t batch, heads, kv_heads, queries, length, dim;  // the queries are the last positions
  float scale;                                           // positive

  // The lists of gzattn.masks.layout.Layout, which documents them. `listed` counts the indices.
  int64_t block_size, blocks, groups, listed, link_heads, link_rows, link_width;
  int64_t window_tokens, sinks;
  const int64_t* offsets;
  const int32_t* indices;
  const int32_t* head_group;
  const int64_t* lengths;
  const int64_t* starts;
  const int32_t* links;
  const float* priors;

  Tensor q, k, v, out;
  // float [batch, heads, queries, 2]: each row's largest unscaled logit, and the reciprocal of its
  // sum of weights. One log-sum-exp would round the sum away when logits are large. A forward pass
  // takes null if nobody will read them.
  Tensor stats;
  // float [batch, link_heads, queries, link_width], or null: in place of the used `priors`.
  Tensor own_priors;

  // Backward only. grad_k and grad_v are contiguous floats, with dim rounded up to kBand. Only
  // the heads that the host has planned need be there.
  Tensor grad_out, grad_q, grad_k, grad_v;
  Tensor grad_lse;       // float [batch, heads, queries, 1], or null
  Tensor grad_priors;    // like own_priors and zeroed, or null
  LinkGrad* link_grads;  // [batch, link_heads, queries, link_width]
};

// Some queries of one block of one head. Positions count from the start of the sequence.
struct Task {
  int64_t batch, head;
  int64_t origin;       // the position in lane 0: `first`, rounded down to kBand within its block
  int64_t first, last;  // the real queries
  int64_t stop;         // from `last` to here is padding, which gets zeros
  const int32_t* keys;  // key blocks, ascending
  int64_t count;
  int64_t whole;          // so many come first, and the window in tokens cuts the others
  const int64_t* starts;  // of this sequence's blocks
  int64_t block_keys;     // how many keys of those blocks the last query sees
  bool linked;
  // Backward only: the task adds to key block keys[n] once turns[keys[n]] equals tickets[n].
  const int32_t* tickets;
  int32_t* turns;
};

// A thread's own memory.
struct Workspace {
  float* scratch;
  float* kept;       // packed tiles of the current head of keys; see kernel/keys.h
  int32_t* slot_of;  // by tile of keys: its place in `kept`, or -1
  int32_t used, slots;
};

struct PageKernels;  // pages/problem.h

// One build of csrc/kernel.
struct Kernels {
  // `next` is the likely next task of this thread, whose inputs are prefetched, or null.
  using Run = void (*)(const Problem&, const Task&, const Task* next, Workspace&);
  Run forward, backward;
  void (*scatter)(const Problem&, int64_t batch, int64_t head, int part, int parts, float* scratch);
  void (*round)(const Problem&, float* sums, void* to, int64_t rows);  // as grad_k has them
  void (*decode_piece)(const Problem&, const Task* tasks, int heads, int64_t piece, float* results,
                       int64_t stride, float* scratch);
  void (*decode_finish)(const Problem&, const Task&, float* results, int64_t pieces,
                        int64_t stride);
  int64_t (*scratch_floats)(const Problem&);
  // Runs nothing but multiply-adds, and returns how many floating-point operations that was.
  double (*burn)(DType, int64_t rounds);
  LayerKernels layers;
  const PageKernels* pages;  // which have builds of their own, so host/dispatch.cpp fills this in
};

extern const Kernels kernels_avx512, kernels_avx2, kernels_neon, kernels_plain;

// What the build for bf16 instructions has in place of those of `kernels_avx512`.
struct Bf16Kernels {
  Kernels::Run forward, backward;
  double (*burn)(DType, int64_t rounds);
};

// Blocks until *turn equals ticket.
void await_turn(const int32_t* turn, int32_t ticket);

}  // namespace gzattn
