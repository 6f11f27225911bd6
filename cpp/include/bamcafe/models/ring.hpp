// Neighbours on a periodic ring.
#pragma once

#include <algorithm>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

/// Calls body(i, at) for the sites from `first` up to `last`, where at(k) is the value k sites along from site i.
/// `k` is from -2 to 2. Only the sites at the seam pay for wrapping, so the state needs no halo.
template <class Value, class Body>
[[gnu::always_inline]] inline void for_sites(const Value* ring, Index sites, Index first, Index last,
                                             const Body& body) {
  const auto inside = [&](Index i) { body(i, [&](Index k) { return ring[i + k]; }); };
  const auto at_seam = [&](Index i) {
    body(i, [&](Index k) {
      Index site = i + k;
      while (site < 0) site += sites;
      while (site >= sites) site -= sites;
      return ring[site];
    });
  };
  Index i = first;
  if (first >= 2 && last <= sites - 2) {
    for (; i < last; ++i) inside(i);
    return;
  }
  for (; i < std::min<Index>(last, 2); ++i) at_seam(i);
  for (; i < std::min(last, sites - 2); ++i) inside(i);
  for (; i < last; ++i) at_seam(i);
}

}  // namespace bamcafe
