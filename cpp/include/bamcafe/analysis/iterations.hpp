// The iterative smoother (Sakov et al. 2012; Bocquet and Sakov 2014), as a better prior for an ordinary analysis.
#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <cstddef>
#include <stdexcept>
#include <utility>
#include <vector>

#include "bamcafe/analysis/analysis.hpp"
#include "bamcafe/propagator.hpp"

namespace bamcafe {

/// An analysis multiplies the ensemble by a matrix W. It is exact if the model is linear across the prior's spread.
///
/// So the `anchor`, which is the ensemble after the last analysis, is multiplied by W and run again. The result times
/// W^-1 is what the forecast would have been, were the model as linear everywhere as it is near the answer. That gives
/// a new W, and repeating this is the Gauss-Newton method. The runs are free of noise. What noise added to the first
/// forecast is carried along as a further unknown, so a linear model's answer does not change.
template <class T>
class Iterations {
 public:
  explicit Iterations(const Equation& equation)
      : variables_(equation.variables()), inputs_(equation.inputs()), bounds_(equation.rules().bounds) {}

  /// Before each forecast.
  void note(const Matrix<T>& state, const Leg* legs, Index count) {
    if (std::count_if(legs_.begin(), legs_.end(), [](const Leg& leg) { return leg.saved; }) >= kLongestGap) forget();
    if (legs_.empty()) anchor_ = state;
    for (const Leg* leg = legs; leg != legs + count; ++leg) {
      legs_.push_back(*leg);
      known_.insert(known_.end(), leg->inputs, leg->inputs + inputs_);
    }
  }

  /// After each analysis.
  void forget() {
    legs_.clear();
    known_.clear();
  }

  /// Replaces the forecast in `state`, which `observer` has compared with the row.
  ///
  /// derive(ensemble) fills the rows after the variables, and compare() has the observer look at `state` again.
  /// earlier(rows back, variable) gives the lag window's members at a row with no value, or null.
  template <class Derive, class Compare, class Earlier>
  void improve(Matrix<T>& state, Propagator<T>& model, Analysis<T>& analysis, const Observer& observer, Team& team,
               const Derive& derive, const Compare& compare, const Earlier& earlier) {
    analysis.catch_up(team);
    bool improved = false;
    try {
      if (model.may_have_noise()) run(anchor_, model, team, first_);
      noise_ = state;
      noise_.view().topRows(variables_) -= (model.may_have_noise() ? first_.back() : state).view().topRows(variables_);
      for (Index iteration = 0; iteration < kMostIterations; ++iteration) {
        start_ = anchor_, added_ = noise_, answer_ = state;
        analysis.try_out(observer, 3 * variables_, team, [&](Index row, std::vector<T*>& rows) {
          if (row < variables_) rows.insert(rows.end(), {start_[row], added_[row], answer_[row]});
        });
        if (is_settled() && iteration > 0) break;
        for (const Bound& bound : bounds_)
          if (bound.row < variables_) bound.clip(start_[bound.row], state.columns());
        run(start_, model, team, trial_);
        trial_.back().view().topRows(variables_) += added_.view().topRows(variables_);
        derive(trial_.back());
        const auto rows_of = [&](Index row, std::vector<T*>& rows) {
          for (Matrix<T>& each : trial_)
            if (row < (&each == &trial_.back() ? state.rows() : variables_)) rows.push_back(each[row]);
        };
        if (const Index unknowns = variables_ * (model.may_have_noise() ? 2 : 1);
            analysis.is_global() && unknowns < state.columns() - 1) {
          analysis.apply(regression(unknowns), team, rows_of);
        } else {
          analysis.undo(team, rows_of);
        }
        if (!trial_.back().view().topRows(variables_).allFinite()) break;
        std::swap(state, trial_.back());
        std::swap(trial_, kept_);
        improved = true;
        compare();
      }
    } catch (const Divergence&) {  // NOLINT(bugprone-empty-catch): the last good iteration stands
    }
    for (Index back = 1; improved && back < length(kept_); ++back) {
      const Index at = length(kept_) - 1 - back;
      for (Index variable = 0; variable < variables_; ++variable) {
        T* members = earlier(back, variable);
        for (Index k = 0; members != nullptr && k < state.columns(); ++k)
          members[k] = kept_[at][variable][k] + (model.may_have_noise() ? members[k] - first_[at][variable][k] : 0);
      }
    }
  }

  /// Within a gap, it remembers the legs since the anchor, and the anchor.
  void save(std::vector<double>& memory) const {
    for (Index i = 0; i < length(legs_); ++i) {
      const Leg& leg = legs_[i];
      memory.insert(memory.end(), {leg.start, leg.dt, double(leg.steps), double(leg.restarts), double(leg.saved)});
      memory.insert(memory.end(), known_.begin() + i * inputs_, known_.begin() + (i + 1) * inputs_);
    }
    for (Index variable = 0; !legs_.empty() && variable < variables_; ++variable)
      memory.insert(memory.end(), anchor_[variable], anchor_[variable] + anchor_.columns());
  }

  void restore(const double* first, const double* last, const Matrix<T>& state) {
    forget();
    if (first == last) return;
    const Index size = last - first - variables_ * state.columns(), width = 5 + inputs_;
    if (size <= 0 || size % width != 0 || first[size - width + 4] == 0) throw std::invalid_argument("Bad memory.");
    anchor_ = state;
    for (const double* end = first + size; first != end; first += width) {
      if (first[2] < 0 || first[2] > 1e12) throw std::invalid_argument("Bad memory.");
      legs_.push_back({first[0], first[1], std::int64_t(first[2]), first[3] != 0, first[4] != 0});
      known_.insert(known_.end(), first + 5, first + width);
    }
    for (Index variable = 0; variable < variables_; ++variable)
      for (Index k = 0; k < state.columns(); ++k) anchor_[variable][k] = T(*first++);
  }

 private:
  static constexpr Index kMostIterations = 10;
  static constexpr double kFlat = sizeof(T) == sizeof(double) ? 1e-13 : 1e-9;
  static constexpr Index kLongestGap = 64;  // rows
  static constexpr double kSettled = 0.05;  // the answer's change over its spread

  /// Fills `stops` with the ensemble at each row since the anchor.
  void run(const Matrix<T>& start, Propagator<T>& model, Team& team, std::vector<Matrix<T>>& stops) {
    std::size_t count = 0;
    for (Index i = 0, first = 0; i < length(legs_); ++i) {
      legs_[i].inputs = inputs_ > 0 ? known_.data() + i * inputs_ : nullptr;
      if (!legs_[i].saved) continue;
      stops.resize(std::max(stops.size(), ++count));
      stops[count - 1] = count == 1 ? start : stops[count - 2];
      model.move(stops[count - 1], legs_.data() + first, i + 1 - first, {0, kSilence, 0}, team);
      first = i + 1;
    }
    stops.resize(count);
  }

  /// W^-1 would magnify the nonlinear part of a run too. With members to spare, a regression on the unknowns leaves
  /// that part alone (Garcia-Fernandez et al. 2015), and moves the rest from their trial values back to the prior's.
  [[nodiscard]] Factors regression(Index unknowns) const {
    using Dense = typename Matrix<double>::Dense;
    const Index members = anchor_.columns();
    Dense tried(unknowns, members), back(unknowns, members);
    for (Index i = 0; i < unknowns; ++i) {
      tried.row(i) = (i < variables_ ? start_ : added_).view().row(i % variables_).template cast<double>();
      back.row(i) =
          (i < variables_ ? anchor_ : noise_).view().row(i % variables_).template cast<double>() - tried.row(i);
      tried.row(i).array() -= double(tried(i, 0));
      const double size = (tried.row(i).array() -= tried.row(i).mean()).matrix().norm(),
                   scale = size > 0 ? 1 / size : 0;
      tried.row(i) *= scale;
      back.row(i) *= scale;
    }
    const Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> gram(tried.lazyProduct(tried.transpose()));
    const Eigen::ArrayXd values = gram.eigenvalues(), inverses = (values > kFlat).select(values.inverse(), 0);
    const Eigen::MatrixXd scaled = gram.eigenvectors() * inverses.matrix().asDiagonal();
    Factors factors{{members, unknowns}, {unknowns, members}};
    factors.left.view() = tried.transpose().lazyProduct(scaled);
    factors.right.view() = gram.eigenvectors().transpose().lazyProduct(back);
    return factors;
  }

  bool is_settled() {
    means_.resize(variables_);
    double change = 0;
    for (Index variable = 0; variable < variables_; ++variable) {
      const auto [mean, variance] = moments(answer_[variable], answer_.columns());
      const double moved = mean - std::exchange(means_[variable], mean);
      change += variance > 0 ? moved * moved / variance : 0;
    }
    return change < kSettled * kSettled * double(variables_);
  }

  Index variables_, inputs_;
  const std::vector<Bound>& bounds_;
  std::vector<Leg> legs_;
  std::vector<double> known_, means_;  // the legs' inputs; the last answer
  Matrix<T> anchor_, noise_, start_, added_, answer_;
  std::vector<Matrix<T>> first_, trial_, kept_;  // by row since the anchor
};

}  // namespace bamcafe
