// Moves a smoother's ensemble from one row to the next.
#pragma once

#include <algorithm>
#include <cstdint>
#include <functional>
#include <utility>

#include "bamcafe/analysis/matrix.hpp"
#include "bamcafe/integrator.hpp"

namespace bamcafe {

template <class T>
class Propagator {
 public:
  /// Takes the integrator's place, for a model that is stepped elsewhere. It changes the variables of `state`.
  using External = std::function<void(Matrix<T>& state, const Leg* legs, Index count, const StreamKey& key)>;

  Propagator(const Equation& equation, Stepping stepping, Index members, int threads, External external)
      : equation_(equation), integrator_(equation, stepping, members, threads), external_(std::move(external)) {}

  [[nodiscard]] bool may_have_noise() const { return external_ || equation_.has_noise(); }

  /// `state` is (row, member), with the variables first. Its other rows are arbitrary afterwards.
  void move(Matrix<T>& state, const Leg* legs, Index count, const StreamKey& key, Team& team) {
    if (legs->steps == 0) return;
    if (external_) return external_(state, legs, count, key);
    // It writes to a second matrix, because a block that diverges is run again from the first.
    moved_.reshape(state.rows(), state.columns());
    const Index variables = equation_.variables();
    const auto load = [&](Stepper<T>& stepper, Block block) {
      for (Index variable = 0; variable < variables; ++variable) {
        T* row = stepper.row(variable);
        copy(state[variable] + block.first, block.count, row);
        if (block.count < stepper.width()) std::fill(row + block.count, row + stepper.width(), row[0]);
      }
    };
    const auto save = [&](Stepper<T>& stepper, Block block, Index /*leg*/) {
      for (Index variable = 0; variable < variables; ++variable)
        copy(stepper.row(variable), block.count, moved_[variable] + block.first);
    };
    integrator_.run(legs, count, key, 0, team, load, save);
    std::swap(state, moved_);
  }

 private:
  static void copy(const T* from, Index count, T* to) {
    if (count == kLanes<T>) {
      store(to, load(from));  // the usual block, which is too short to be worth a call
    } else {
      std::copy_n(from, count, to);
    }
  }

  const Equation& equation_;
  Integrator<T> integrator_;
  External external_;
  Matrix<T> moved_;
};

}  // namespace bamcafe
