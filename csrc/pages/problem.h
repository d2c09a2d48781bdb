// Attention over pages, which docs/clusters.md defines. A page is all that is derived from one span
// of one head of keys. It never changes. Plain data, as in Problem.
#pragma once

#include "../problem.h"

namespace gzattn {

constexpr int kSinks = 4;  // the first keys, which every query sees
constexpr int kStrip =
    32;  // keys or clusters go this many at a time, and features are padded to it
constexpr int kPanelRows = 96;  // the most queries in a job, each of one head

// [heads, rows, width] with contiguous rows. Strides count bytes.
struct Strided {
  char* data;
  DType dtype;
  int64_t head, row;
};

struct Rule {
  int64_t dim, value_dim;
  int64_t block_size, span;  // the keys of a cluster, and of a page: a power of two of clusters
  int64_t window;            // the blocks before a query's own that are its window, without a mask
  int64_t open_blocks;
  float open_share, scale, cap;  // a cap of 0 is none
  bool summaries;
  bool whole;  // whether all keys of an open cluster are read, as a backward pass assumes
};

// For a backward pass, which needs a mask, a rule that reads clusters `whole`, and no cap.
struct Gradients {
  Strided out, lse;  // of the results, which become those of the mask's own results
  Strided q;         // is filled in
  // Sums of floats, with features padded to kStrip. Each head of keys has `shares` of them, so that
  // so many threads can work on it. A cluster has its mean key, reach and mean value side by side.
  Strided k, v, moments;
  int64_t shares;  // 0 for a forward pass
};

// The queries are the last positions, and each sees the positions up to its own.
struct Sequence {
  int64_t heads, kv_heads, queries, length;
  Strided q, k, v;
  const int32_t* cells;  // each position's row in k and v, or null if they lie in order
  Strided out;           // or null, to make the pages and no more
  Strided lse;           // a float for each query, or null
  Strided counts;  // null, or two zeroed int32 for each query: the keys of its clusters that it
                   // looks at, and those that it reads

  // Room for the page of each whole span, with those of the heads `page_stride` bytes apart. The
  // first `made` are there already, and may be shared. If this is null, attention is dense.
  char* const* pages;
  int64_t page_stride, made;

  // Null, or a mask whose sequence number `batch` this is, as one document without padding. `out`
  // and `lse` then hold attention over the mask, and the keys that it skips are added to them.
  const Problem* mask;
  int64_t batch;
  Gradients gradients;
};

// Where the parts of a page begin, in bytes. Its members come first: int32 [clusters][block_size],
// counted from the start of the span.
struct PageLayout {
  int dim, value_dim;    // padded
  int clusters, strips;  // of a page, and of a cluster
  // The mean keys, reaches and mean values. Each has an offset and a step for each feature, as
  // floats, and then uint16 [clusters][dim]. Unlike fp16, that suits keys of any size or offset.
  int64_t means, reaches, values;
  int64_t units, errors;  // float [dim] and [clusters]
  // Each strip is uint32 [dim / 8][kStrip], and then its keys' sizes in fp16. Byte n of a word has
  // feature n in its lower half and feature n + 4 in its upper one, as the code plus 7.5.
  int64_t codes, strip_bytes;
  int64_t bytes;
};

// Some queries, in some of the heads that share one head of keys. Or else the page number `first`.
struct Job {
  const Sequence* sequence;
  int64_t key_head, first, last, first_head, heads, share;
};

struct PageKernels {
  // Without `scratch`, these only give how many bytes of it they need.
  using Run = int64_t (*)(const Rule&, const PageLayout&, const Job&, char* scratch);
  Run make, attend;
};

// std::sort, which must not be instantiated in a build for one instruction set.
void sort_numbers(uint64_t* first, uint64_t* last);

}  // namespace gzattn
