// Neighbours on a periodic ring.
#pragma once

#include <algorithm>
#include <array>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

/// Walks once round a ring, with the two neighbours on each side in registers. It reads a site before the walk reaches
/// it, so the ring may be overwritten on the way, and needs no halo.
template <class Value>
class Walk {
 public:
  Walk(const Value* ring, Index sites)
      : ring_(ring),
        sites_(sites),
        near_{Value{}, ring[std::max<Index>(sites - 2, 0)], ring[sites - 1], ring[0], ring[sites > 1 ? 1 : 0]},
        zeroth_(near_[3]),
        first_(near_[4]) {}

  /// The value k sites along, for k from -2 to 2.
  Value operator[](int k) const { return near_[k + 2]; }

  /// Calls visit(i) at each site from `i`, where the walk stands, up to `last`.
  template <class Visit>
  [[gnu::always_inline]] void go(Index i, Index last, const Visit& visit) {
    const auto step = [&](Value ahead) {
      near_ = {near_[1], near_[2], near_[3], near_[4], ahead};
      visit(i++);
    };
    // After four steps each register is back in its place, so the shifts cost nothing.
    const Index inside = std::min(last, sites_ - 2);
    while (i + 4 <= inside) {
#pragma GCC unroll 4
      for (int k = 0; k < 4; ++k) step(ring_[i + 2]);
    }
    while (i < last) step(i + 2 < sites_ ? ring_[i + 2] : i + 2 == sites_ ? zeroth_ : first_);
  }

 private:
  const Value* ring_;
  Index sites_;
  std::array<Value, 5> near_;
  Value zeroth_, first_;
};

}  // namespace bamcafe
