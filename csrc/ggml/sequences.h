// Finding the sequences in llama.cpp's cache, and keeping their pages true to it.
//
// A *cell* is a row of the cache. A mask says which cells each query sees, and nothing else tells
// of sequences, of positions, or of a cell that was reused, rotated or restored. So each graph
// matches its mask with the sequences seen before, and compares a fingerprint of each cell.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>
#include <vector>

namespace gzattn::ggml {

using Cells = std::vector<int32_t>;

// The keys or values of one layer.
struct Rows {
  const char* data;
  int64_t stride, head_bytes;

  // Of both ends of the first head, since a shift of positions may rotate only one of them.
  uint64_t fingerprint(int32_t cell) const {
    const char* const row = data + cell * stride;
    uint64_t hash = 0, word;
    for (int64_t at = 0; at + 8 <= std::min<int64_t>(head_bytes, 32); at += 8)
      for (const char* const from : {row + at, row + head_bytes - 8 - at}) {
        memcpy(&word, from, 8);
        hash = ((hash << 29 | hash >> 35) ^ word) * 0x9e3779b97f4a7c15;
      }
    return hash;
  }
};

// The pages of one span in one layer, for all heads.
struct Pages {
  struct alignas(64) Line {
    char bytes[64];
  };
  std::vector<Line> lines;
  uint64_t fingerprint;  // of the span's last key and value, which depend on all before them
};
using Span = std::vector<Pages>;  // by layer

// A sequence's cells in the order in which they came. Copies of a sequence share their spans.
struct History {
  Cells cells;
  std::vector<uint64_t> fingerprints;  // in the first layer
  std::vector<std::shared_ptr<Span>> spans;
};

// Consecutive queries, of which each sees one more cell than the one before.
struct Run {
  int64_t slice, first, queries, length;  // the last one sees `length` cells
  Cells added;                            // by each query but the first
  std::shared_ptr<History> history;       // which may go on after `length`
};

// Adds the runs of an fp16 mask [queries][columns]. False if stock attention suits it better.
// If that is because a window slides, it sets `window`.
inline bool find_runs(const uint16_t* mask, int64_t queries, int64_t columns, int64_t slice,
                      std::vector<Run>& runs, size_t& window) {
  constexpr uint16_t kHidden = 0xfc00;  // minus infinity
  constexpr int64_t kChunk = 256;
  constexpr size_t kMostSequences = 256;  // as in llama.cpp; more runs mean a shuffled batch
  const std::vector<uint16_t> none(columns, kHidden);
  int64_t length = 0, newest = -1;
  for (int64_t query = 0; query < queries; ++query, mask += columns) {
    const uint16_t* const before = query ? mask - columns : none.data();
    int64_t gained = 0, lost = 0, last = -1;
    for (int64_t start = 0; start < columns; start += kChunk) {
      const int64_t count = std::min(kChunk, columns - start);
      if (!memcmp(mask + start, before + start, 2 * count)) continue;
      for (int64_t n = start; n < start + count; ++n) {
        if (mask[n] == before[n]) continue;
        if (mask[n] && mask[n] != kHidden) return false;
        mask[n] ? ++lost : (++gained, last = n);
      }
    }
    length += gained - lost;
    if (lost && newest >= 0 && !mask[newest]) return window = length, false;
    if (!length || !(gained + lost) || runs.size() > kMostSequences) return false;
    if (query && gained == 1 && !lost)
      runs.back().added.push_back(int32_t(last)), ++runs.back().queries, ++runs.back().length;
    else
      runs.push_back({slice, query, 1, length, {}, nullptr});
    newest = gained == 1 ? last : -1;
  }
  return true;
}

// The sequences of one cache.
class Histories {
 public:
  size_t window = 0;  // the length at which a sequence was seen to lose a cell for each new one

  // The history of a run whose first query sees the `count` cells that are set in `seen`. It has
  // a span for each `span` cells, but none in a sliding window, where no page would last.
  std::shared_ptr<History> follow(const Rows& keys, size_t span, std::vector<char> seen,
                                  size_t count, const Cells& added) {
    auto sees = [&](int32_t cell) { return size_t(cell) < seen.size() && seen[cell]; };
    for (const auto& own : all_)
      if (count != window && own->cells.size() == count && has_slid(keys, *own, sees))
        window = count;
    const bool slides = count == window && added.empty();
    auto own = slides ? std::make_shared<History>() : longest_prefix(keys, span, sees);
    const size_t kept = own->cells.size(), spans = own->spans.size();
    // The order of the others is unknown, as after a restored state. It only decides which keys
    // count as first and as recent, and cells are mostly filled in ascending order.
    for (const int32_t cell : own->cells) seen[cell] = false;
    for (auto at = seen.begin(); (at = std::find(at, seen.end(), true)) != seen.end(); ++at)
      own->cells.push_back(int32_t(at - seen.begin()));
    own->cells.insert(own->cells.end(), added.begin(), added.end());
    if (slides) return own;
    for (size_t n = kept; n < own->cells.size(); ++n)
      own->fingerprints.push_back(keys.fingerprint(own->cells[n]));
    while (own->spans.size() < own->cells.size() / span)
      own->spans.push_back(std::make_shared<Span>());
    const bool is_new = std::find(all_.begin(), all_.end(), own) == all_.end();
    if (is_new || own->spans.size() > spans) forget_dead(keys, span, own);
    return own;
  }

 private:
  static bool unchanged(const Rows& keys, const History& own, size_t n) {
    return keys.fingerprint(own.cells[n]) == own.fingerprints[n];
  }
  // Whether just one cell is gone or new, which is not the last, as it would be after a crop.
  template <class Sees>
  static bool has_slid(const Rows& keys, const History& own, Sees sees) {
    const size_t last = own.cells.size() - 1;
    auto holds = [&](size_t n) { return sees(own.cells[n]) && unchanged(keys, own, n); };
    size_t lost = 0;
    for (size_t n = last + 1; n-- > 0 && lost < 2;) lost += holds(n) ? 0 : 1 + (n == last);
    return lost == 1;
  }
  static void crop(History& own, size_t length, size_t span) {
    own.cells.resize(length), own.fingerprints.resize(length), own.spans.resize(length / span);
  }
  // Crops it before the first change among `length` cells, and gives whether there was one.
  static bool crop_changed(const Rows& keys, History& own, size_t length, size_t span) {
    constexpr size_t kAhead = 32;
    for (size_t n = 0; n < length; ++n) {
      const char* const later =
          keys.data + own.cells[std::min(n + kAhead, length - 1)] * keys.stride;
      __builtin_prefetch(later), __builtin_prefetch(later + keys.head_bytes - 1);
      if (!unchanged(keys, own, n)) return crop(own, n, span), true;
    }
    return false;
  }

  // The history that begins with the most cells that are seen, or a cropped copy if it has more,
  // since those may be another sequence's.
  template <class Sees>
  std::shared_ptr<History> longest_prefix(const Rows& keys, size_t span, Sees sees) {
    std::shared_ptr<History> best;
    size_t most;
    do {
      best = std::make_shared<History>(), most = 0;
      for (const auto& own : all_) {
        const Cells& cells = own->cells;
        const size_t length = std::find_if_not(cells.begin(), cells.end(), sees) - cells.begin();
        if (length > most || (length == most && length == cells.size())) best = own, most = length;
      }
    } while (crop_changed(keys, *best, most, span));
    if (most < best->cells.size()) crop(*(best = std::make_shared<History>(*best)), most, span);
    return best;
  }

  // Frees the pages of cells that were written again, and adds `live`.
  void forget_dead(const Rows& keys, size_t span, const std::shared_ptr<History>& live) {
    std::vector<std::shared_ptr<History>> kept{live};
    for (const auto& own : all_) {
      if (own != live) crop_changed(keys, *own, own->cells.size(), span);
      auto contains = [&](const auto& other) {
        const Cells &part = own->cells, &whole = other->cells;
        return part.size() <= whole.size() && std::equal(part.begin(), part.end(), whole.begin());
      };
      if (std::none_of(kept.begin(), kept.end(), contains)) kept.push_back(own);
    }
    all_ = std::move(kept);
  }

  std::vector<std::shared_ptr<History>> all_;
};

}  // namespace gzattn::ggml
