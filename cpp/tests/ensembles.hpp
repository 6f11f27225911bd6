// Inputs and runs that several tests share.
#pragma once

#include <numeric>
#include <vector>

#include "bamcafe/simulate.hpp"

namespace bamcafe::tests {

inline constexpr StreamKey kKey{2021, 1, 0};

/// (member, draw)
inline std::vector<float> normals(const StreamKey& key, Index members, Index draws, Index first_member = 0,
                                  int threads = 1) {
  std::vector<float> numbers(members * draws);
  Team team(threads);
  standard_normal(key, first_member, members, draws, team, numbers.data());
  return numbers;
}

/// (member, variable)
template <class T>
std::vector<T> random_states(Index members, Index variables) {
  const auto numbers = normals({7, 2, 0}, members, variables);
  return {numbers.begin(), numbers.end()};
}

inline std::vector<Index> indices(Index count) {
  std::vector<Index> all(count);
  std::iota(all.begin(), all.end(), 0);
  return all;
}

/// (leg, member, variable), with the noise of kKey.
template <class T>
std::vector<T> paths(const Equation& equation, const std::vector<T>& start, const std::vector<Leg>& legs,
                     Scheme scheme = Scheme::kEuler, int threads = 1, Index first_member = 0,
                     Increments increments = Increments::kGaussian) {
  std::vector<T> out(legs.size() * start.size());
  Team team(threads);
  simulate(equation, {scheme, increments}, start.data(), length(start) / equation.variables(), legs,
           indices(equation.variables()), kKey, first_member, team, out.data());
  return out;
}

}  // namespace bamcafe::tests
