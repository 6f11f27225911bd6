// The particle smoother's update: weigh, resample, and keep the copies apart.
#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <vector>

#include "bamcafe/analysis/transform.hpp"
#include "bamcafe/laws.hpp"
#include "bamcafe/noise.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe {

/// Systematic resampling (Kitagawa 1996) in place: a survivor keeps its slot, and a slot that dies takes a copy from
/// nearby. So neighbours are relatives, and a slot's path changes as little as it can.
class Resampler {
 public:
  /// Neighbours are a golden stride apart, so that the first slots, which users get, are a spread of all families.
  explicit Resampler(Index members) : weights_(members), order_(members) {
    auto stride = Index(0.618 * double(members));
    while (std::gcd(stride, members) != 1) ++stride;
    for (Index k = 0; k < members; ++k) order_[k] = k * stride % members;
  }

  [[nodiscard]] double effective_size() const { return effective_size_; }

  /// Chooses the copies, and returns the logarithm of the mean weight.
  double choose(const Eigen::ArrayXd& log_weights, double uniform) {
    const auto members = double(log_weights.size());
    const double highest = log_weights.maxCoeff();
    moves_.clear();
    effective_size_ = 0;
    if (!std::isfinite(highest)) return kImpossible;
    effective_size_ = weigh(log_weights, highest, 1);
    const double log_likelihood = highest + std::log(weights_.mean());
    // A single survivor could never spread out again, so weights that have collapsed are flattened a little.
    double power = 1, size = effective_size_;
    while (size < std::min(kFewestSurvivors, members / 4) && power > 1e-12)
      size = weigh(log_weights, highest, power *= 0.7);

    const double scale = members / weights_.sum();
    double reached = uniform;
    Index taken = 0;
    for (const Index slot : order_) {
      reached += scale * weights_[slot];
      const Index copies = std::min(Index(reached), length(order_)) - taken;
      taken += copies;
      if (copies == 0) dead_.push_back(slot);
      for (Index copy = 1; copy < copies; ++copy) spare_.push_back(slot);
      for (; !dead_.empty() && !spare_.empty(); dead_.pop_back(), spare_.pop_back())
        moves_.push_back({spare_.back(), dead_.back()});
    }
    dead_.clear();
    spare_.clear();
    return log_likelihood;
  }

  template <class T>
  void apply(const std::vector<T*>& rows, Team& team) const {
    team.for_each(length(rows), double(length(rows) * length(moves_)), [&](Index i, int /*thread*/) {
      T* row = rows[i];
      for (const auto& [from, to] : moves_) row[to] = row[from];
    });
  }

 private:
  static constexpr double kImpossible = -745;  // the logarithm of the smallest double
  static constexpr double kFewestSurvivors = 4;

  double weigh(const Eigen::ArrayXd& log_weights, double highest, double power) {
    weights_ = (power * (log_weights - highest)).max(-300.0).exp();
    return weights_.sum() * weights_.sum() / weights_.square().sum();
  }

  Eigen::ArrayXd weights_;
  std::vector<Index> order_, dead_, spare_;
  std::vector<std::array<Index, 2>> moves_;
  double effective_size_ = 0;
};

/// Spreads copies apart, in the directions in which the model's own noise has not.
///
/// Copies should end a forecast a kernel's width apart: h times the ensemble's spread, with h from Scott's rule. What
/// they lack of that is added as noise (Musso et al. 2001). They are also pulled towards the mean, so that the
/// spread stays as it is (Liu and West 2001). The past moves with the present, by regression.
template <class T>
class Jitter {
 public:
  explicit Jitter(Index members) : noise_(round_up(members, kLanes<float>)) {}

  /// Before a forecast: notes which members are equal. They are found anew, so a smoother can resume from its state.
  void find_copies(const Matrix<T>& state, Index variables) {
    const Index members = state.columns();
    copies_.clear();
    if (variables > kMostVariables) return;
    hashes_.assign(members, 0);
    for (Index variable = 0; variable < variables; ++variable) {
      for (Index k = 0; k < members; ++k) {
        const std::uint64_t mixed = (hashes_[k] ^ bit_cast<std::uint64_t>(double(state[variable][k]))) * kOdd;
        hashes_[k] = mixed ^ (mixed >> 32U);
      }
    }
    std::size_t size = 4;
    while (size < 3 * hashes_.size()) size *= 2;
    table_.assign(size, -1);
    for (Index k = 0; k < members; ++k) {
      std::size_t at = (hashes_[k] * kOdd >> 24U) & (size - 1);
      while (table_[at] >= 0 && hashes_[table_[at]] != hashes_[k]) at = (at + 1) & (size - 1);
      if (table_[at] >= 0) copies_.push_back({table_[at], k});
      table_[at] = k;
    }
  }

  /// After it: says whether there is any noise to add.
  bool prepare(const Matrix<T>& state, Index variables, const StreamKey& key) {
    const Index members = state.columns(), count = length(copies_);
    if (count == 0) return false;
    Dense anomalies = state.view().topRows(variables).template cast<double>();
    for (Index i = 0; i < variables; ++i) {
      const double origin = anomalies(i, 0), mean = (anomalies.row(i).array() -= origin).mean();
      const double size = (anomalies.row(i).array() -= mean).matrix().norm();
      anomalies.row(i) *= size > 0 && std::isfinite(size) ? 1 / size : 0;
    }
    const Solver spread(anomalies.lazyProduct(anomalies.transpose()));
    const Index rank = (spread.eigenvalues().array() > kFlat).count();
    if (rank == 0) return false;
    const Eigen::MatrixXd whitening = spread.eigenvalues().tail(rank).cwiseSqrt().cwiseInverse().asDiagonal() *
                                      spread.eigenvectors().rightCols(rank).transpose();

    Dense apart(variables, count);
    for (Index i = 0; i < variables; ++i)
      for (Index k = 0; k < count; ++k) apart(i, k) = anomalies(i, copies_[k][0]) - anomalies(i, copies_[k][1]);
    const Eigen::MatrixXd own = apart.lazyProduct(apart.transpose()) * (double(members) / double(2 * count));
    const Solver noise(whitening.lazyProduct(own).eval().lazyProduct(whitening.transpose()));
    const double wanted = kCoreWidth * kCoreWidth * std::pow(double(members), -2 / double(rank + 4));
    const Index lacking = (noise.eigenvalues().array() < wanted).count();
    if (lacking == 0) return false;

    // Rows of unit length, one for each direction that lacks noise.
    const Eigen::MatrixXd along = noise.eigenvectors().leftCols(lacking).transpose().lazyProduct(whitening);
    factors_.left.reshape(members, lacking);
    factors_.left.view() = along.lazyProduct(anomalies).transpose();
    factors_.right.reshape(lacking, members);
    factors_.right.view().setZero();
    noise_.seed(key, 0);
    for (Index i = 0; i < lacking; ++i) {
      const double variance = wanted - std::max(noise.eigenvalues()[i], 0.0);
      const double size = std::sqrt(variance / double(members)), pull = 1 - std::sqrt(1 - kWithScouts * variance);
      const float* draws = noise_.take(round_up(members, kLanes<float>)).values;
      for (Index copy = 0; copy < count; ++copy) {
        const Index k = copies_[copy][1];
        const double reach = copy % kScoutEvery == kScoutEvery - 1 ? kScoutReach : 1;
        factors_.right[i][k] = reach * size * draws[k] - pull * factors_.left[k][i];
      }
    }
    return true;
  }

  void apply(const std::vector<T*>& rows) {
    updater_.set(factors_);
    updater_.apply(rows.data(), length(rows));
  }

 private:
  using Dense = Matrix<double>::Dense;
  using Solver = Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd>;
  static constexpr Index kMostVariables = 128;
  static constexpr std::uint64_t kOdd = 0x9E3779B97F4A7C15U;
  static constexpr double kFlat = sizeof(T) == sizeof(double) ? 1e-10 : 1e-6;
  // A few copies go much further, so that a truth in the ensemble's tail is found again.
  static constexpr Index kScoutEvery = 24;
  static constexpr double kScoutReach = 7, kCoreWidth = 0.45;
  static constexpr double kWithScouts = 1 + (kScoutReach * kScoutReach - 1) / kScoutEvery;  // a ratio of variances

  std::vector<std::uint64_t> hashes_;
  std::vector<Index> table_;
  std::vector<std::array<Index, 2>> copies_;  // (an earlier member, its copy)
  NormalStream noise_;
  Factors factors_;
  Updater<T> updater_;
};

}  // namespace bamcafe
