// Ensemble paths, in the caller's (time, member, variable) layout.
#pragma once

#include <algorithm>
#include <vector>

#include "bamcafe/integrator.hpp"

namespace bamcafe {

/// `start` is (member, variable), and `paths` receives (leg, member, kept variable): the state after each leg.
template <class T>
void simulate(const Equation& equation, Scheme scheme, const T* start, Index members, const std::vector<Leg>& legs,
              const std::vector<Index>& kept, const StreamKey& key, Index first_member, Team& team, T* paths) {
  const Index variables = equation.variables();
  const auto load = [&](Stepper<T>& stepper, Block block) {
    for (Index lane = 0; lane < stepper.width(); ++lane) {
      const T* state = start + (block.first + std::min(lane, block.count - 1)) * variables;  // spare lanes repeat one
      for (Index variable = 0; variable < variables; ++variable) stepper.row(variable)[lane] = state[variable];
    }
  };
  const auto save = [&](Stepper<T>& stepper, Block block, Index leg) {
    T* out = paths + (leg * members + block.first) * length(kept);
    for (Index lane = 0; lane < block.count; ++lane)
      for (const Index variable : kept) *out++ = stepper.row(variable)[lane];
  };
  Integrator<T>(equation, scheme, members, team.threads())
      .run(legs.data(), length(legs), key, first_member, team, load, save);
}

/// Fills `out` (member, draw) with the start of each member's sequence of normal numbers.
inline void standard_normal(const StreamKey& key, Index first_member, Index members, Index draws, Team& team,
                            float* out) {
  constexpr Index kWidth = kLanes<float>;
  PerThread<NormalStream> streams(team.threads());
  team.for_each(divide_up(members, kWidth), 4 * double(members * draws), [&](Index block, int thread) {
    NormalStream& stream = streams.get(thread, kWidth);
    const Index first = block * kWidth, count = std::min(kWidth, members - first);
    stream.seed(key, first_member + first);
    for (Index draw = 0; draw < draws;) {
      const auto taken = stream.take((draws - draw) * kWidth);
      for (Index lane = 0; lane < count; ++lane)
        for (Index k = 0; k < taken.count / kWidth; ++k)
          out[(first + lane) * draws + draw + k] = taken.values[k * kWidth + lane];
      draw += taken.count / kWidth;
    }
  });
}

}  // namespace bamcafe
