// Finding each position's links: what followed earlier copies of the text that ends there.
//
// Each rung of the ladder has a hash table that gives the latest position with the same n-gram,
// and a chain from there to the earlier ones. Tables compare the text, so a chain holds true
// matches only, and a position walks at most `links` steps on each rung. An n-gram that has been
// seen once cannot match on a higher rung, so it enters the next table only when it recurs.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <numeric>
#include <utility>
#include <vector>

namespace gzattn {

constexpr int kLongestMatch = 32;

template <class Item>
class LinkFinder {
 public:
  // `ladder` ascends. A match may lie up to `reach` positions back. The links do not depend on
  // `key`, which is random so that no text can be made to collide, or 0 to make all collide.
  LinkFinder(const std::vector<int>& ladder, int links, int64_t reach, uint64_t key)
      : links_(links), reach_(reach), key_(key), text_(kLongestMatch) {
    for (int length : ladder) rungs_.push_back({length, {}, {}, 0});
  }

  int links() const { return links_; }
  int64_t size() const { return int64_t(text_.size()) - kLongestMatch; }

  bool ended() const { return ended_; }

  // Appends items that need no links of their own, before the last `extend`. They are entered only
  // where they match one of its items, so most of a long context is passed over.
  void skip(const Item* items, int64_t count) { text_.insert(text_.end(), items, items + count); }

  // Appends `count` items. Each gets a row of `keys` and `matches`, `stride` after the last one's:
  // its links, best first, and the lengths of their matches. Unused places are left as they are.
  // If these are the `last` items, a table that serves them is freed at once.
  void extend(const Item* items, int64_t count, int32_t* keys, uint8_t* matches, int64_t stride,
              bool last = false) {
    const int32_t first = int32_t(size());
    text_.insert(text_.end(), items, items + count);
    // Rung by rung: look-ups in one table do not wait for each other, and it stays in the cache.
    std::vector<int32_t> climbing(size() - entered_);
    std::vector<uint8_t> heights(climbing.size());
    std::iota(climbing.begin(), climbing.end(), entered_);
    ended_ = last;
    for (Rung& rung : rungs_) {
      if (climbing.empty()) break;
      if (last && first > entered_) drop_unmatched(climbing, rung.length, first);
      rung.before.resize(size(), -1);
      climbing = enter(rung, climbing, entered_, heights.data());
      if (last) rung.table = std::vector<Entry>();
    }
    for (int32_t n = 0; n < count; ++n)
      collect(first + n, heights[first - entered_ + n], keys + n * stride, matches + n * stride);
    entered_ = int32_t(size());
  }

  // Forgets the items from `length` on, in time proportional to their number.
  void crop(int32_t length) {
    for (Rung& rung : rungs_)
      for (; int64_t(rung.before.size()) > length; rung.before.pop_back())
        leave(rung, int32_t(rung.before.size()) - 1);
    text_.resize(kLongestMatch + size_t(length));
    entered_ = std::min(entered_, length);
  }

 private:
  static constexpr int kPerWord = 8 / sizeof(Item), kItemBits = 8 * sizeof(Item);
  // Growing a table takes as long as filling it, but most n-grams of a long text are not new.
  static constexpr size_t kReserved = 1 << 13;

  struct Entry {
    uint32_t hash = 0;
    int32_t latest = -1;
  };
  struct Rung {
    int length;
    std::vector<int32_t> before;  // by position: the latest earlier one with its n-gram, or -1
    std::vector<Entry> table;     // open addressing, at most half full
    size_t used;
  };

  // The 8 bytes that end with item t, the newest highest. Zeros lie before the text.
  uint64_t word(int32_t t) const {
    static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);
    uint64_t bytes;
    memcpy(&bytes, text_.data() + kLongestMatch + t + 1 - kPerWord, 8);
    return bytes;
  }

  // The length of the common suffix of the text up to t and up to e.
  int match(int32_t t, int32_t e) const {
    const int most = std::min(std::min(t, e) + 1, kLongestMatch);
    for (int length = 0; length < most; length += kPerWord)
      if (const uint64_t differs = word(t - length) ^ word(e - length))
        return std::min(length + __builtin_clzll(differs) / kItemBits, most);
    return most;
  }

  uint32_t hash(int32_t t, int length) const {
    uint64_t state = key_;
    for (int done = 0; done < length; done += kPerWord) {
      const int beyond = std::max(done + kPerWord - length, 0);
      const auto product = __uint128_t(state ^ word(t - done) >> beyond * kItemBits) * key_;
      state = uint64_t(product) ^ uint64_t(product >> 64);
    }
    return uint32_t(state * 0x9e3779b97f4a7c15 >> 32);
  }

  // Makes room for so many more n-grams.
  static void reserve(Rung& rung, size_t more) {
    size_t size = std::max<size_t>(rung.table.size(), 2);
    while (size < 2 * (rung.used + more)) size *= 2;
    if (size == rung.table.size()) return;
    const auto old = std::exchange(rung.table, std::vector<Entry>(size));
    const size_t mask = rung.table.size() - 1;
    for (const Entry& entry : old) {
      if (entry.latest < 0) continue;
      size_t slot = entry.hash & mask;
      while (rung.table[slot].latest >= 0) slot = (slot + 1) & mask;
      rung.table[slot] = entry;
    }
  }

  // Keeps the positions whose n-gram may also end at `first` or later, by a filter of their hashes.
  void drop_unmatched(std::vector<int32_t>& positions, int length, int32_t first) const {
    const uint64_t slots = 16 * (size() - first) + 1;
    std::vector<uint8_t> wanted(slots);
    const auto slot = [&](int32_t t) { return size_t(__uint128_t(hash(t, length)) * slots >> 32); };
    for (int32_t t = first; t < size(); ++t) wanted[slot(t)] = 1;
    size_t kept = 0;
    for (const int32_t t : positions) positions[kept] = t, kept += wanted[slot(t)];
    positions.resize(kept);
  }

  // Chains `positions` into the rung, and gives those that the next rung needs. Positions with one
  // n-gram come in ascending order. heights[t - first] counts the rungs on which t has a match.
  std::vector<int32_t> enter(Rung& rung, const std::vector<int32_t>& positions, int32_t first,
                             uint8_t* heights) const {
    std::vector<int32_t> recurring;
    recurring.reserve(positions.size());
    reserve(rung, std::min(positions.size(), kReserved));
    for (const int32_t t : positions) {
      if (t + 1 < rung.length) continue;
      if (2 * rung.used >= rung.table.size()) reserve(rung, 1);
      const uint32_t own = hash(t, rung.length);
      const size_t mask = rung.table.size() - 1;
      size_t slot = own & mask;
      int32_t e;
      while ((e = rung.table[slot].latest) >= 0 &&
             (rung.table[slot].hash != own || match(t, e) < rung.length))
        slot = (slot + 1) & mask;
      rung.table[slot] = {own, t};
      rung.used += e < 0;
      if (e < 0 || e == t) continue;  // t is here already if a cropped position made it climb
      if (rung.before[e] < 0) recurring.push_back(e);
      recurring.push_back(t);
      rung.before[t] = e, ++heights[t - first];
    }
    return recurring;
  }

  // Takes the rung's last position out of its table, if it ever climbed this far.
  void leave(Rung& rung, int32_t t) const {
    std::vector<Entry>& table = rung.table;
    const size_t mask = table.size() - 1;
    size_t slot = hash(t, rung.length) & mask;
    for (; table[slot].latest != t; slot = (slot + 1) & mask)
      if (table[slot].latest < 0) return;
    if ((table[slot].latest = rung.before[t]) >= 0) return;
    --rung.used;
    // A look-up stops at a gap, so the entries that were placed past this one move into it.
    for (size_t next = (slot + 1) & mask; table[next].latest >= 0; next = (next + 1) & mask)
      if (((next - table[next].hash) & mask) >= ((next - slot) & mask))
        std::swap(table[slot], table[next]), slot = next;
  }

  void collect(int32_t t, int height, int32_t* keys, uint8_t* matches) const {
    const int32_t oldest = int32_t(std::max<int64_t>(t - reach_, 0));
    int found = 0, taken = kLongestMatch + 1;  // matches this long came from a higher rung
    for (int n = height - 1; n >= 0 && found < links_; taken = rungs_[n--].length) {
      const int32_t* before = rungs_[n].before.data();
      for (int32_t e = before[t]; e >= oldest && found < links_; e = before[e])
        if (const int length = match(t, e); length < taken)
          keys[found] = e + 1, matches[found++] = uint8_t(length);
    }
  }

  int links_;
  int64_t reach_;
  uint64_t key_;
  int32_t entered_ = 0;  // the positions before this one are in the rungs
  bool ended_ = false;
  std::vector<Item> text_;
  std::vector<Rung> rungs_;
};

}  // namespace gzattn
