// The Euler-Maruyama increment of a block of members.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "bamcafe/lanes.hpp"
#include "bamcafe/noise.hpp"

namespace bamcafe {

/// Consecutive variables with one noise amplitude, which is NaN if it varies with the state or the time.
struct NoiseRun {
  Index first, count;
  double amplitude;
};

/// One step's x + dt dx + amplitude sqrt(dt) z. Variables draw their z in order, and those with no noise draw none.
template <class T>
struct Increment {
  const std::vector<NoiseRun>& runs;
  Index groups;
  NormalStream& noise;
  T dt;
  double root_dt;
  const Lanes<T>* varying;  // [variable][group]: the amplitudes that vary

  /// Covers the registers from `first` up to `last` with calls part(from, to, moved), where moved(i, x, dx) is the next
  /// value of register i. Within a part, nothing branches and the noise is at hand.
  template <bool MayVary, class Part>
  [[gnu::always_inline]] void in_parts(Index first, Index last, const Part& part) const {
    const T h = dt;
    for (const NoiseRun& run : runs) {
      const Index stop = std::min(last, (run.first + run.count) * groups);
      while (first < stop) {
        const Index from = first;
        if (run.amplitude == 0) {
          part(from, first = stop, [h](Index /*i*/, Lanes<T> x, Lanes<T> dx) { return x + h * dx; });
          continue;
        }
        const auto draws = noise.take((stop - from) * kLanes<T>);
        first += draws.count / kLanes<T>;
        const auto with = [&](auto scale) {
          return [h, scale, from, z = draws.values](Index i, Lanes<T> x, Lanes<T> dx) {
            return (x + h * dx) + scale(i) * load_floats<T>(z + (i - from) * kLanes<T>);
          };
        };
        if (MayVary && std::isnan(run.amplitude)) {
          part(from, first, with([by = T(root_dt), of = varying](Index i) { return by * of[i]; }));
        } else {
          part(from, first, with([by = T(root_dt * run.amplitude)](Index /*i*/) { return by; }));
        }
      }
    }
  }
};

}  // namespace bamcafe
