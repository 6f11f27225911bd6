// The columns that have a law, as the smoothers see them.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <limits>
#include <vector>

#include "bamcafe/analysis/observer.hpp"
#include "bamcafe/integrator.hpp"
#include "bamcafe/readout.hpp"

namespace bamcafe {

/// Fills the rows of an ensemble that follow its variables: the expressions, and then one row for each law.
template <class T>
class Sensors {
 public:
  /// A column has a law if its one weight is on that law's row.
  Sensors(const Equation& equation, const Sparse& weights, int threads)
      : equation_(equation), laws_(equation.rules().laws), column_(laws_.size(), -1), readouts_(threads) {
    for (Index column = 0; column < length(weights.rows); ++column) {
      const auto& terms = weights.rows[column];
      has_law_.push_back(terms.size() == 1 && terms[0].index >= equation.first_draw());
      if (has_law_.back()) column_[terms[0].index - equation.first_draw()] = column;
    }
  }

  [[nodiscard]] bool has_law(Index column) const { return has_law_[column]; }

  /// Sets the expressions from the variables, at the end of `leg`.
  void read(Matrix<T>& state, const Leg& leg, Team& team) {
    const Index members = state.columns(), variables = equation_.variables();
    const Index groups = equation_.rules().expressions->preferred_groups(), width = groups * kLanes<T>;
    team.for_each(divide_up(members, width), 8 * double(members * state.rows()), [&](Index block, int thread) {
      Readout<T>& readout = readouts_.get(thread, equation_, groups);
      const Index first = block * width, count = std::min(width, members - first);
      for (Index i = 0; i < variables; ++i) std::copy_n(state[i] + first, count, readout.row(i));
      readout.evaluate(leg.end(), leg.inputs);
      for (Index i = variables; i < equation_.first_draw(); ++i) std::copy_n(readout.row(i), count, state[i] + first);
    });
  }

  /// Puts each member's predicted mean in the row of each law that was observed, and returns `row` as if the errors
  /// were normal, with the mean of the members' variances. `jacobian` then turns that likelihood into the values' own.
  ObservedRow as_normal(Matrix<T>& state, const ObservedRow& row, double time) {
    values_.assign(row.values, row.values + has_law_.size());
    errors_.assign(row.error_std, row.error_std + has_law_.size());
    jacobian_ = 0;
    for_observed(row, [&](const ObservedLaw& law, Index number, Index column) {
      double variance = 0;
      if (law.kind == Law::kLognormal) jacobian_ -= values_[column] = std::log(values_[column]);
      const double lowest = law.kind == Law::kLognormal ? values_[column] - kDeepest : -HUGE_VAL;  // for a median of 0
      for (Index member = 0; member < state.columns(); ++member) {
        const Arguments given = arguments(state, law, member);
        if (!is_in_domain(law.kind, given)) throw Divergence(time, member, number);
        const auto [mean, own] = mean_and_variance(law.kind, given);
        state[number][member] = T(std::max(mean, lowest));
        variance += own / double(state.columns());
      }
      errors_[column] = std::sqrt(std::max(variance, law.kind >= Law::kPoisson ? kLeastOfCount : 1e-200));
    });
    return {values_.data(), errors_.data(), row.innovation, row.innovation_std};
  }

  [[nodiscard]] double jacobian() const { return jacobian_; }

  void add_log_densities(const Matrix<T>& state, const ObservedRow& row, Eigen::ArrayXd& sums, Team& team) const {
    const Index members = state.columns();
    for_observed(row, [&](const ObservedLaw& law, Index /*number*/, Index column) {
      team.for_each(divide_up(members, kMembersInTask), 40 * double(members), [&](Index task, int /*thread*/) {
        Density density(law.kind, row.values[column]);
        for (Index k = task * kMembersInTask; k < std::min(members, (task + 1) * kMembersInTask); ++k)
          sums[k] += density(arguments(state, law, k));
      });
    });
  }

  /// Sets the row of a law to its observed value, or to draws if there is none.
  void complete(Matrix<T>& state, Index number, const ObservedRow& row, const StreamKey& key) const {
    const ObservedLaw& law = laws_[number - equation_.first_draw()];
    const Index column = column_[number - equation_.first_draw()];
    const bool seen = column >= 0 && !std::isnan(row.values[column]);
    for (Index k = 0; k < state.columns(); ++k)
      state[number][k] = T(seen ? row.values[column] : draw(law.kind, arguments(state, law, k), key, k, number));
  }

 private:
  static constexpr Index kMembersInTask = 256;
  static constexpr double kDeepest = 10;
  static constexpr double kLeastOfCount = 0.1;  // a variance: an ensemble that expects no cases must still meet one

  static Arguments arguments(const Matrix<T>& state, const ObservedLaw& law, Index member) {
    return arguments_of(law, [&](Index row) { return state[row][member]; });
  }

  template <class Visit>
  void for_observed(const ObservedRow& row, const Visit& visit) const {
    for (Index i = 0; i < length(laws_); ++i)
      if (column_[i] >= 0 && !std::isnan(row.values[column_[i]]))
        visit(laws_[i], equation_.first_draw() + i, column_[i]);
  }

  const Equation& equation_;
  const std::vector<ObservedLaw>& laws_;
  std::vector<Index> column_;  // of each law, or -1
  std::vector<bool> has_law_;
  std::vector<double> values_, errors_;
  double jacobian_ = 0;
  PerThread<Readout<T>> readouts_;
};

}  // namespace bamcafe
