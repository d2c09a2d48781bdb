// The code around the kernels, built once for the baseline instruction set.
#pragma once

#include <functional>
#include <string>
#include <vector>

#include "../problem.h"

namespace gzattn {

// The builds that this processor can run, fastest first.
std::vector<std::string> instruction_sets();
// Throws std::invalid_argument for any other name.
const Kernels& kernels_for(const std::string& name);

// `base`, with those functions of `own` in their places.
Kernels joined(Kernels base, const Bf16Kernels& own);

// Calls work(thread) on up to `threads` threads at once, this one included. Work must not throw.
void parallel(int threads, const std::function<void(int)>& work);
// Whether `parallel` borrows the caller's threads, rather than starting its own on each call.
bool shares_threads();
// Before either of those: names a function of a library whose threads to borrow.
void share_threads_of(void* function);

struct Attention : Problem {
  bool decodes;  // whether the forward pass goes query by query (kernel/decode.h)
  // Null, or contiguous gradients of k and v in their own 16-bit type. Then grad_k and grad_v are
  // only room for the sums of `held_queues` heads of keys at a time.
  uint16_t *rounded_k, *rounded_v;
  int64_t held_queues;
};

// The backward pass if there is a `grad_out`, and else the forward pass. Throws
// std::invalid_argument if the lists do not fit the sizes.
void attend(const Kernels& kernels, int threads, const Attention& p);

}  // namespace gzattn
