// Refusing lists that would lead the kernel out of its tensors. A traced or exported program can
// hand it any. Only the rows of the queries are read, so a decoding step stays cheap.
#include <algorithm>
#include <limits>
#include <stdexcept>

#include "schedule.h"

namespace gzattn {
namespace {

void require(bool holds, const char* failure) {
  if (!holds) throw std::invalid_argument(failure);
}

void check_blocks(const Problem& p, int64_t batch) {
  const int64_t* starts = p.starts + batch * (p.blocks + 1);
  require(starts[0] == 0 && starts[p.blocks] == p.length &&
              std::is_sorted(starts, starts + p.blocks + 1),
          "its blocks do not cover the keys");
  for (int64_t block = first_query_block(p, batch); block < p.blocks; ++block) {
    require(starts[block + 1] - starts[block] <= p.block_size, "a block is too long");
    for (int64_t group = 0; group < p.groups; ++group) {
      const int64_t* row = p.offsets + (batch * p.groups + group) * p.blocks + block;
      require(0 <= row[0] && row[0] <= row[1] && row[1] <= p.listed, "its offsets are disordered");
      if (row[0] == row[1]) continue;
      require(p.indices[row[1] - 1] == block, "a list does not end with its own block");
      for (int64_t n = row[1] - 2; n >= row[0]; --n) {
        const int32_t key = p.indices[n];
        require(0 <= key && key < p.indices[n + 1], "a list does not ascend");
        require(starts[key + 1] - starts[key] == p.block_size, "an earlier block is not whole");
      }
    }
  }
}

void check_links(const Problem& p, int64_t batch) {
  const int64_t end = (batch + 1) * p.link_rows - p.length;
  bool stray = false;
  for (int64_t position = p.length - p.queries; position < p.length; ++position) {
    const int32_t* links = p.links + (end + position) * p.link_width;
    const float* priors = p.priors + (end + position) * p.link_width;
    for (int64_t n = 0; n < p.link_width; ++n)
      stray |= (priors[n] > -std::numeric_limits<float>::infinity()) &
               (uint32_t(links[n]) > uint32_t(position));
  }
  require(!stray, "a link points outside the earlier keys");
}

}  // namespace

void check(const Problem& p) {
  require(0 <= p.window_tokens && p.window_tokens <= INT32_MAX, "its window is out of range");
  for (int64_t head = 0; head < p.heads; ++head)
    require(0 <= p.head_group[head] && p.head_group[head] < p.groups, "a head has no group");
  for (int64_t batch = 0; batch < p.batch; ++batch) {
    require(0 <= p.lengths[batch] && p.lengths[batch] <= p.length, "a sequence is too long");
    check_blocks(p, batch);
    if (p.link_heads) check_links(p, batch);
  }
}

}  // namespace gzattn
