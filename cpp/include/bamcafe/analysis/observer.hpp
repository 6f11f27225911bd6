// Compares an ensemble with one row of observations.
#pragma once

#include <Eigen/Cholesky>
#include <cmath>
#include <limits>
#include <stdexcept>
#include <vector>

#include "bamcafe/analysis/moments.hpp"
#include "bamcafe/analysis/transform.hpp"
#include "bamcafe/noise.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe {

/// Rows of (index, weight) pairs.
struct Sparse {
  struct Entry {
    Index index;
    double weight;
  };
  std::vector<std::vector<Entry>> rows;
};

/// One row of a record. A value that is NaN was not observed.
struct ObservedRow {
  const double* values;            // (column)
  const double* error_std;         // (column)
  double* innovation;              // (column), a result
  double* innovation_std;          // (column), a result: the innovation's size if model and errors are right
  const double* places = nullptr;  // (column, 2) as (y, x), if the record is scattered
};

/// The field that a scattered record measures. Each value is interpolated between the four sites round its place.
struct ScatteredField {
  std::vector<Index> rows;  // of the ensemble, site by site; none for an ordinary record
  Index width = 0;

  [[nodiscard]] Index height() const { return length(rows) / width; }

  /// A place past the last site lies between it and the first.
  void interpolate(double y, double x, std::vector<Sparse::Entry>& terms) const {
    const double down = y - std::floor(y), right = x - std::floor(x);
    terms.clear();
    for (const Index dy : {0, 1}) {
      for (const Index dx : {0, 1}) {
        const double weight = (dy == 1 ? down : 1 - down) * (dx == 1 ? right : 1 - right);
        if (weight > 0) terms.push_back({rows[(Index(y) + dy) % height() * width + (Index(x) + dx) % width], weight});
      }
    }
  }
};

class Observer {
 public:
  /// `weights` has a row for each column, over the variables. `correlation` is over the columns, or empty.
  Observer(Sparse weights, Eigen::MatrixXd correlation, Index members, ScatteredField field = {})
      : weights_(std::move(weights)),
        field_(std::move(field)),
        correlation_(std::move(correlation)),
        members_(members),
        place_(weights_.rows.size()),
        errors_(weights_.rows.size()),
        noise_(round_up(members, kLanes<float>)) {}

  [[nodiscard]] Index columns() const { return length(weights_.rows); }
  [[nodiscard]] const Sparse& weights() const { return weights_; }
  [[nodiscard]] const ScatteredField& field() const { return field_; }
  /// The columns that the row has, and for a scattered record their (y, x).
  [[nodiscard]] const std::vector<Index>& present() const { return present_; }
  [[nodiscard]] const std::vector<double>& places() const { return places_; }
  [[nodiscard]] Index count() const { return length(present_); }
  /// A column's row in the evidence, or -1.
  [[nodiscard]] Index place(Index column) const { return place_[column]; }
  [[nodiscard]] const Evidence& evidence() const { return evidence_; }
  /// ln det(2 pi R).
  [[nodiscard]] double normalisation() const { return normalisation_; }

  /// Adds each member's log density of a column that the row has. With correlations, it is given the columns before.
  void add_log_density(Index column, Eigen::ArrayXd& sums) const {
    const Index i = place_[column];
    const double whitening = correlation_.size() > 0 ? std::log(whitening_[i][i]) : 0;
    const auto anomalies = std::sqrt(double(members_ - 1)) * evidence_.anomalies.view().row(i).transpose().array();
    sums += whitening - ((evidence_.innovation[i] - anomalies).square() + errors_[column].logarithm) / 2;
  }

  /// `state` is (variable, member).
  template <class T>
  void observe(const Matrix<T>& state, const ObservedRow& row, Team& team) {
    present_.clear();
    for (Index column = 0; column < columns(); ++column) {
      place_[column] = std::isnan(row.values[column]) ? -1 : count();
      if (place_[column] >= 0) present_.push_back(column);
      row.innovation[column] = row.innovation_std[column] = std::numeric_limits<double>::quiet_NaN();
    }
    places_.clear();
    for (Index i = 0; row.places != nullptr && i < count(); ++i) {
      const double* place = row.places + 2 * present_[i];
      places_.insert(places_.end(), place, place + 2);
      field_.interpolate(place[0], place[1], weights_.rows[present_[i]]);
    }
    evidence_.anomalies.reshape(count(), members_);
    evidence_.innovation.resize(count());
    team.for_each(divide_up(count(), kColumnsAtOnce), 4 * double(count() * members_), [&](Index task, int /*thread*/) {
      for (Index i = task * kColumnsAtOnce; i < std::min(count(), (task + 1) * kColumnsAtOnce); ++i)
        compare(state, row, i);
    });
    normalisation_ = 0;
    for (const Index column : present_) normalisation_ += errors_[column].logarithm;
    if (correlation_.size() > 0 && count() > 0) decorrelate();
  }

  /// One draw for each observation and member, which all lagged states and all local analyses share.
  void perturb(const StreamKey& key) {
    noise_.seed(key, 0);
    evidence_.perturbations.reshape(count(), members_);
    for (Index i = 0; i < count(); ++i) {
      auto row = evidence_.perturbations.view().row(i).array();
      const float* draws = noise_.take(round_up(members_, kLanes<float>)).values;
      row = Eigen::Map<const Eigen::RowVectorXf>(draws, members_).cast<double>();
      row -= row.mean();
    }
  }

 private:
  static constexpr Index kColumnsAtOnce = 16;

  struct ErrorSize {
    double error = 0, logarithm = 0;
  };

  template <class T>
  void compare(const Matrix<T>& state, const ObservedRow& row, Index i) {
    const Index column = present_[i];
    const Index members = members_;
    double* predicted = evidence_.anomalies[i];
    double origin = 0;  // the first member's value: sums of differences from it keep their digits
    bool added = false;
    for (const auto& [variable, weight] : weights_.rows[column]) {
      const T* values = state[variable];
      const double first = values[0], by = weight;
      for (Index k = 0; k < members; k += kLanes<double>)
        store(predicted + k, (added ? load(predicted + k) : Lanes<double>{}) + by * (load_doubles(values + k) - first));
      origin += by * first;
      added = true;
    }
    if (!added) std::fill_n(predicted, members, 0.0);
    const auto [mean, variance] = moments(predicted, members);
    const double error = row.error_std[column], scale = 1 / (error * std::sqrt(double(members - 1)));
    for (Index k = 0; k < members; k += kLanes<double>)
      store(predicted + k, first_lanes((load(predicted + k) - mean) * scale, members - k));
    row.innovation[column] = (row.values[column] - origin) - mean;
    row.innovation_std[column] = error * std::sqrt(1 + variance / error / error);
    evidence_.innovation[i] = row.innovation[column] / error;
    ErrorSize& known = errors_[column];  // most records repeat their errors
    if (known.error != error) known = {error, 2 * std::log(error * 2.5066282746310002)};  // sqrt(2 pi)
  }

  /// Multiplies the evidence by L^-1, where L L' is the correlation among the columns that are present.
  void decorrelate() {
    if (present_ != factored_) {
      factored_ = present_;
      const Eigen::LLT<Eigen::MatrixXd> cholesky(correlation_(present_, present_));
      if (cholesky.info() != Eigen::Success) throw std::invalid_argument("error_correlation is not positive definite.");
      whitening_.reshape(count(), count());
      whitening_.view() = cholesky.matrixL().solve(Eigen::MatrixXd::Identity(count(), count()));
    }
    multiply(whitening_, evidence_.anomalies, whitened_);
    std::swap(whitened_, evidence_.anomalies);
    evidence_.innovation = whitening_.view().lazyProduct(evidence_.innovation).eval();
    normalisation_ -= 2 * whitening_.view().diagonal().array().log().sum();
  }

  Sparse weights_;
  ScatteredField field_;
  std::vector<double> places_;
  Eigen::MatrixXd correlation_;
  Index members_;
  std::vector<Index> present_, place_, factored_;
  std::vector<ErrorSize> errors_;
  Evidence evidence_;
  Matrix<double> whitening_, whitened_;
  double normalisation_ = 0;
  NormalStream noise_;
};

}  // namespace bamcafe
