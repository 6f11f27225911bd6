// The Euler-Maruyama increment of a block of members.
#pragma once

#include <algorithm>
#include <cmath>
#include <vector>

#include "bamcafe/lanes.hpp"
#include "bamcafe/matched.hpp"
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
  MatchedStream<T>* matched;  // it takes the place of `noise`, unless it is null
  T dt;
  double root_dt;
  const Lanes<T>* varying;  // [variable][group]: the amplitudes that vary

  /// Calls use(count, draw), where draw(k) is the k-th of up to `wanted` further registers of increments.
  template <class Use>
  [[gnu::always_inline]] void draw_next(Index wanted, const Use& use) const {
    if (matched != nullptr) {
      use(wanted,
          [draw = matched->draw(), words = matched->take(wanted)](Index k) { return draw.template from<T>(words[k]); });
    } else {
      const auto draws = noise.take(wanted * kLanes<T>);
      use(draws.count / kLanes<T>, [z = draws.values](Index k) { return load_floats<T>(z + k * kLanes<T>); });
    }
  }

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
        const auto with = [&](auto draw) {
          const auto moved = [&](auto scale) {
            return [h, scale, from, draw](Index i, Lanes<T> x, Lanes<T> dx) {
              return (x + h * dx) + scale(i) * draw(i - from);
            };
          };
          if (MayVary && std::isnan(run.amplitude)) {
            part(from, first, moved([by = T(root_dt), of = varying](Index i) { return by * of[i]; }));
          } else {
            part(from, first, moved([by = T(root_dt * run.amplitude)](Index /*i*/) { return by; }));
          }
        };
        draw_next(stop - from, [&](Index count, auto draw) {
          first += count;
          with(draw);
        });
      }
    }
  }
};

}  // namespace bamcafe
