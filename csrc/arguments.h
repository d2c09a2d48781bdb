// The arguments of every call, by name. `fields(read, p)` fills `p` by calling read(name, member)
// for each member. The Python module reads keywords with it, and the tests' driver a stream.
// A pointer or a Tensor that is not given is null, and any other argument is required.
#pragma once

#include "layers/run.h"
#include "pages/host.h"

#define GZ_FIELD(name) read(#name, p.name)

namespace gzattn {

template <class Read>
void lists_fields(Read& read, Problem& p) {
  GZ_FIELD(blocks), GZ_FIELD(groups), GZ_FIELD(listed), GZ_FIELD(window_tokens), GZ_FIELD(sinks);
  GZ_FIELD(link_heads), GZ_FIELD(link_rows), GZ_FIELD(link_width);
  GZ_FIELD(offsets), GZ_FIELD(indices), GZ_FIELD(head_group), GZ_FIELD(lengths), GZ_FIELD(starts);
  GZ_FIELD(links), GZ_FIELD(priors);
}

template <class Read>
void mask_fields(Read& read, Problem& p) {
  GZ_FIELD(batch), GZ_FIELD(heads), GZ_FIELD(length), GZ_FIELD(block_size);
  lists_fields(read, p);
}

template <class Read>
void fields(Read& read, Attention& p) {
  mask_fields(read, p);
  GZ_FIELD(dtype), GZ_FIELD(kv_heads), GZ_FIELD(queries), GZ_FIELD(dim), GZ_FIELD(scale);
  GZ_FIELD(q), GZ_FIELD(k), GZ_FIELD(v), GZ_FIELD(out), GZ_FIELD(stats);
  GZ_FIELD(grad_out), GZ_FIELD(grad_q), GZ_FIELD(grad_k), GZ_FIELD(grad_v), GZ_FIELD(grad_lse);
  GZ_FIELD(decodes), GZ_FIELD(own_priors), GZ_FIELD(grad_priors);
  GZ_FIELD(rounded_k), GZ_FIELD(rounded_v);
  if (p.rounded_k) GZ_FIELD(held_queues);
}

template <class Read>
void fields(Read& read, PagedBatch& p) {
  GZ_FIELD(batch), GZ_FIELD(heads), GZ_FIELD(kv_heads), GZ_FIELD(queries), GZ_FIELD(length);
  GZ_FIELD(dim), GZ_FIELD(value_dim), GZ_FIELD(block_size), GZ_FIELD(span), GZ_FIELD(window);
  GZ_FIELD(open_blocks), GZ_FIELD(open_share), GZ_FIELD(summaries), GZ_FIELD(whole);
  GZ_FIELD(scale), GZ_FIELD(cap), GZ_FIELD(dtype), GZ_FIELD(key_dtype), GZ_FIELD(made);
  GZ_FIELD(q), GZ_FIELD(k), GZ_FIELD(v), GZ_FIELD(out), GZ_FIELD(lse), GZ_FIELD(counts);
  GZ_FIELD(pages), GZ_FIELD(cells), GZ_FIELD(masked), GZ_FIELD(shares);
  GZ_FIELD(grad_out), GZ_FIELD(grad_lse), GZ_FIELD(grad_q), GZ_FIELD(grad_k), GZ_FIELD(grad_v);
  GZ_FIELD(grad_moments);
  if (p.masked) lists_fields(read, p.mask);
}

template <class Read>
void fields(Read& read, Linear& p) {
  GZ_FIELD(rows), GZ_FIELD(depth), GZ_FIELD(columns), GZ_FIELD(transposed), GZ_FIELD(gelu);
  read("x", p.in), GZ_FIELD(weight), GZ_FIELD(bias), GZ_FIELD(out);
  GZ_FIELD(slopes), GZ_FIELD(factors), GZ_FIELD(residual);
}

template <class Read>
void fields(Read& read, WeightGrads& p) {
  GZ_FIELD(rows), GZ_FIELD(depth), GZ_FIELD(columns), GZ_FIELD(slabs);
  read("x", p.in), GZ_FIELD(grad), GZ_FIELD(weight), GZ_FIELD(bias);
}

template <class Read>
void fields(Read& read, CachedHeads& p) {
  mask_fields(read, p.mask);
  GZ_FIELD(first), GZ_FIELD(capacity), GZ_FIELD(dim), GZ_FIELD(keys), GZ_FIELD(values);
}

template <class Read>
void fields(Read& read, Step& p) {
  GZ_FIELD(dim), GZ_FIELD(ffn), GZ_FIELD(vocabulary), GZ_FIELD(eps), GZ_FIELD(weights);
}

}  // namespace gzattn
