// The columns that have a law, as the smoothers see them.
#pragma once

#include <Eigen/Core>
#include <algorithm>
#include <array>
#include <cmath>
#include <limits>
#include <numeric>
#include <utility>
#include <vector>

#include "bamcafe/analysis/density.hpp"
#include "bamcafe/analysis/observer.hpp"
#include "bamcafe/integrator.hpp"
#include "bamcafe/readout.hpp"

namespace bamcafe {

/// Fills the rows of an ensemble that follow its variables: the expressions, and then one row for each law.
template <class T>
class Sensors {
 public:
  /// A column has a law if its one weight is on that law's row.
  Sensors(const Equation& equation, const Observer& observer, std::vector<Index> kept, int threads)
      : equation_(equation),
        laws_(equation.rules().laws),
        column_(laws_.size(), -1),
        used_(std::move(kept)),
        readouts_(threads) {
    const Sparse& weights = observer.weights();
    used_.insert(used_.end(), observer.field().rows.begin(), observer.field().rows.end());
    for (Index column = 0; column < length(weights.rows); ++column) {
      const auto& terms = weights.rows[column];
      has_law_.push_back(terms.size() == 1 && terms[0].index >= equation.first_draw());
      if (has_law_.back()) column_[terms[0].index - equation.first_draw()] = column;
      for (const auto& term : terms) used_.push_back(term.index);
    }
    for (const ObservedLaw& law : laws_) used_.insert(used_.end(), law.rows.begin(), law.rows.end());
    std::sort(used_.begin(), used_.end());
    used_.erase(std::lower_bound(used_.begin(), std::unique(used_.begin(), used_.end()), equation.first_draw()),
                used_.end());
    used_.erase(used_.begin(), std::lower_bound(used_.begin(), used_.end(), equation.variables()));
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
      for (const Index i : used_) std::copy_n(readout.row(i), count, state[i] + first);
    });
  }

  /// Puts each member's predicted mean in the row of each law that was observed, and returns `row` as if the errors
  /// were normal, with the mean of the members' variances. `jacobian` then turns that likelihood into the values' own.
  ObservedRow as_normal(Matrix<T>& state, const ObservedRow& row, double time, Team& team) {
    values_.assign(row.values, row.values + has_law_.size());
    errors_.assign(row.error_std, row.error_std + has_law_.size());
    jacobian_ = 0;
    for_observed(row, [&](const ObservedLaw& law, Index number, Index column) {
      if (law.kind == Law::kLognormal) jacobian_ -= values_[column] = std::log(values_[column]);
      const double lowest = law.kind == Law::kLognormal ? values_[column] - kDeepest : -HUGE_VAL;  // for a median of 0
      const Index members = state.columns();
      variances_.resize(divide_up(members, kMembersInTask));
      team.for_each(length(variances_), 20 * double(members), [&](Index task, int /*thread*/) {
        variances_[task] = predict(state, law, number, lowest, task * kMembersInTask);
      });
      const double variance = std::accumulate(variances_.begin(), variances_.end(), 0.0) / double(members);
      for (Index k = 0; std::isnan(variance) && k < members; ++k)
        if (!is_in_domain(law.kind, arguments(state, law, k))) throw Divergence(time, k, number);
      errors_[column] = std::sqrt(std::max(variance, law.kind >= Law::kPoisson ? kLeastOfCount : 1e-200));
    });
    return {values_.data(), errors_.data(), row.innovation, row.innovation_std, row.places};
  }

  [[nodiscard]] double jacobian() const { return jacobian_; }

  void add_log_densities(const Matrix<T>& state, const ObservedRow& row, Eigen::ArrayXd& sums, Team& team) const {
    const Index members = state.columns();
    for_observed(row, [&](const ObservedLaw& law, Index /*number*/, Index column) {
      team.for_each(divide_up(members, kMembersInTask), 40 * double(members), [&](Index task, int /*thread*/) {
        Density density(law.kind, row.values[column]);
        constexpr Index kSome = Density::Values::SizeAtCompileTime;
        std::array<Density::Values, 3> given{Density::Values::Ones(), Density::Values::Ones(), Density::Values::Ones()};
        for (Index k = task * kMembersInTask; k < std::min(members, (task + 1) * kMembersInTask); k += kSome) {
          const Index count = std::min(kSome, members - k);
          for (Index i = 0; i < length(law.rows); ++i)
            given[i].head(count) = state.view().row(law.rows[i]).segment(k, count).transpose().template cast<double>();
          sums.segment(k, count) += density(given[0], given[1], given[2]).head(count);
        }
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

  /// Sets some members' means, and returns the sum of their variances, or NaN if one is outside the law's domain.
  template <Law Kind = Law::kNormal>
  static double predict(Matrix<T>& state, const ObservedLaw& law, Index number, double lowest, Index first) {
    if constexpr (Kind != Law::kBinomial)  // a loop for each law has no branch in it
      if (law.kind != Kind) return predict<Law{int(Kind) + 1}>(state, law, number, lowest, first);
    const Index count = std::min(kMembersInTask, state.columns() - first);
    const auto argument = [&](std::size_t i) { return state[law.rows[std::min(i, law.rows.size() - 1)]] + first; };
    const T *a = argument(0), *b = argument(1), *c = argument(2);
    T* means = state[number] + first;
    Eigen::Array<double, kMembersInTask, 1> variances = Eigen::Array<double, kMembersInTask, 1>::Zero();
    for (Index k = 0; k < count; ++k) {
      const Arguments given{a[k], b[k], c[k]};
      const auto [mean, variance] = mean_and_variance(Kind, given);
      means[k] = T(std::max(mean, lowest));
      variances[k] = is_in_domain(Kind, given) ? variance : std::numeric_limits<double>::quiet_NaN();
    }
    return variances.sum();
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
  std::vector<Index> used_;    // the rows of the expressions that are kept or observed
  std::vector<bool> has_law_;
  std::vector<double> values_, errors_, variances_;
  double jacobian_ = 0;
  PerThread<Readout<T>> readouts_;
};

}  // namespace bamcafe
