// Ensemble paths, in the caller's (time, member, variable) layout.
#pragma once

#include <algorithm>
#include <vector>

#include "bamcafe/integrator.hpp"
#include "bamcafe/readout.hpp"

namespace bamcafe {

/// `start` is (member, variable), and `paths` receives (saved leg, member, kept row). See `Rules` for the rows.
template <class T>
void simulate(const Equation& equation, Stepping stepping, const T* start, Index members, const std::vector<Leg>& legs,
              const std::vector<Index>& kept, const StreamKey& key, Index first_member, Team& team, T* paths) {
  const Index variables = equation.variables();
  const auto load = [&](Stepper<T>& stepper, Block block) {
    for (Index lane = 0; lane < stepper.width(); ++lane) {
      const T* state = start + (block.first + std::min(lane, block.count - 1)) * variables;  // spare lanes repeat one
      for (Index variable = 0; variable < variables; ++variable) stepper.row(variable)[lane] = state[variable];
    }
  };
  std::vector<Index> place;  // of each leg among the saved ones
  place.reserve(legs.size());
  Index saved = 0;
  for (const Leg& leg : legs) place.push_back(leg.saved ? saved++ : saved);
  const bool derived = std::any_of(kept.begin(), kept.end(), [=](Index row) { return row >= variables; });
  Integrator<T> integrator(equation, stepping, members, team.threads());
  PerThread<Readout<T>> readouts(team.threads());

  const auto save = [&](Stepper<T>& stepper, Block block, Index leg) {
    T* out = paths + (place[leg] * members + block.first) * length(kept);
    if (!derived) {
      for (Index lane = 0; lane < block.count; ++lane)
        for (const Index variable : kept) *out++ = stepper.row(variable)[lane];
      return;
    }
    Readout<T>& readout = readouts.get(block.thread, equation, integrator.groups());
    std::copy_n(stepper.row(0), variables * stepper.width(), readout.row(0));
    readout.evaluate(legs[leg].end(), legs[leg].inputs);
    const StreamKey now{key.seed, key.purpose, key.cycle + std::uint64_t(place[leg])};
    for (Index lane = 0; lane < block.count; ++lane) {
      const auto value_of = [&](Index row) { return readout.row(row)[lane]; };
      for (const Index row : kept) {
        const ObservedLaw* law =
            row < equation.first_draw() ? nullptr : &equation.rules().laws[row - equation.first_draw()];
        const Index member = first_member + block.first + lane;
        *out++ = law == nullptr ? value_of(row) : T(draw(law->kind, arguments_of(*law, value_of), now, member, row));
      }
    }
  };
  integrator.run(legs.data(), length(legs), key, first_member, team, load, save);
  for (Index leg = 0; derived && leg < length(legs); ++leg) {
    const T* values = paths + place[leg] * members * length(kept);
    for (Index i = 0; legs[leg].saved && i < members * length(kept); ++i)
      if (!std::isfinite(values[i]))
        throw Divergence(legs[leg].end(), first_member + i / length(kept), kept[i % length(kept)]);
  }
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
