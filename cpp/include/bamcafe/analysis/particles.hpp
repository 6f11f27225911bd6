// The particle smoother's update: weigh, resample, and keep the copies apart.
#pragma once

#include <Eigen/Eigenvalues>
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <numeric>
#include <stdexcept>
#include <vector>

#include "bamcafe/analysis/moments.hpp"
#include "bamcafe/analysis/transform.hpp"
#include "bamcafe/laws.hpp"
#include "bamcafe/noise.hpp"
#include "bamcafe/team.hpp"

namespace bamcafe {

using Copies = std::vector<std::array<std::int32_t, 2>>;  // (a member, its copy)

/// Systematic resampling (Kitagawa 1996) in place: a survivor keeps its slot, and a slot that dies takes a copy from
/// nearby. So neighbours are relatives, and a slot's path changes as little as it can.
class Resampler {
 public:
  /// Neighbours are a golden stride apart, so that the first slots, which users get, are a spread of all families.
  explicit Resampler(Index members)
      : weights_(members), order_(members), events_(2 * members + kFewCopies), waiting_(members + 2) {
    auto stride = Index(0.618 * double(members));
    while (std::gcd(stride, members) != 1) ++stride;
    for (Index k = 0; k < members; ++k) order_[k] = std::int32_t(k * stride % members);
  }

  [[nodiscard]] double effective_size() const { return effective_size_; }

  [[nodiscard]] const Copies& moves() const { return moves_; }

  /// Chooses the copies, and returns the logarithm of the mean weight.
  double choose(const Eigen::ArrayXd& log_weights, double uniform, Team& team) {
    const auto members = double(log_weights.size());
    const double highest = log_weights.maxCoeff();
    moves_.clear();
    effective_size_ = 0;
    if (!std::isfinite(highest)) return kImpossible;
    effective_size_ = weigh(log_weights, highest, 1, team);
    const double log_likelihood = highest + std::log(weights_.mean());
    // A single survivor could never spread out again, so weights that have collapsed are flattened a little.
    double power = 1, size = effective_size_;
    while (size < std::min(kFewestSurvivors, members / 4) && power > 1e-12)
      size = weigh(log_weights, highest, power *= 0.7, team);

    pair_up(list_events(members / weights_.sum(), uniform));
    return log_likelihood;
  }

  template <class T>
  void apply(const std::vector<T*>& rows, Team& team) const {
    team.for_each(length(rows), 4 * double(length(rows) * length(moves_)), [&](Index i, int /*thread*/) {
      T* row = rows[i];
      for (const auto& [from, to] : moves_) row[to] = row[from];
    });
  }

 private:
  static constexpr double kImpossible = -745;  // the logarithm of the smallest double
  static constexpr double kFewestSurvivors = 4;
  static constexpr Index kFewCopies = 8, kMembersInTask = 512;

  /// An event is a slot that dies, written as ~slot, or one spare copy of a slot. Returns their number. Neither this
  /// nor the next loop has a branch that chance decides, which would take most of their time.
  Index list_events(double scale, double reached) {
    Index taken = 0, count = 0;
    for (const std::int32_t slot : order_) {
      reached += scale * weights_[slot];
      const Index spare = std::min(Index(reached), length(order_)) - taken - 1;
      taken += spare + 1;
      std::fill_n(events_.begin() + count, kFewCopies, slot ^ -std::int32_t{spare < 0});
      if (spare > kFewCopies) std::fill_n(events_.begin() + count, spare, slot);
      count += std::abs(spare);
    }
    return count;
  }

  /// Each event takes the latest one of the other kind that still waits, or waits itself.
  void pair_up(Index events) {
    moves_.resize(events / 2 + 1);
    Index depth = 0, count = 0;
    for (Index i = 0; i < events; ++i) {
      const std::int32_t event = events_[i], latest = waiting_[depth];
      const Index meets = Index{depth > 0} & Index{(event ^ latest) < 0};
      moves_[count] = {std::max(event, latest), ~std::min(event, latest)};
      waiting_[depth + 1] = event;
      count += meets;
      depth += 1 - 2 * meets;
    }
    moves_.resize(count);
  }

  double weigh(const Eigen::ArrayXd& log_weights, double highest, double power, Team& team) {
    const Index members = weights_.size();
    team.for_each(divide_up(members, kMembersInTask), 10 * double(members), [&](Index task, int /*thread*/) {
      const Index first = task * kMembersInTask, count = std::min(kMembersInTask, members - first);
      weights_.segment(first, count) = (power * (log_weights.segment(first, count) - highest)).max(-300.0).exp();
    });
    return weights_.sum() * weights_.sum() / weights_.square().sum();
  }

  Eigen::ArrayXd weights_;
  std::vector<std::int32_t> order_, events_, waiting_;
  Copies moves_;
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

  /// After a resampling.
  void note(const Copies& copies, Index variables) {
    if (variables <= kMostVariables) copies_ = copies;
  }

  void save(std::vector<double>& memory) const {
    for (const auto& pair : copies_) memory.insert(memory.end(), pair.begin(), pair.end());
  }

  void restore(const double* first, const double* last, Index members) {
    if ((last - first) % 2 != 0 || !std::all_of(first, last, [=](double k) { return k >= 0 && k < double(members); }))
      throw std::invalid_argument("Bad memory.");
    for (copies_.clear(); first != last; first += 2)
      copies_.push_back({std::int32_t(first[0]), std::int32_t(first[1])});
  }

  /// Around the next forecast: says whether there is any noise to add, and forgets the copies.
  bool prepare(const Matrix<T>& state, Index variables, const StreamKey& key, Team& team) {
    const bool lacks = !copies_.empty() && find_factors(state, variables, key, team);
    copies_.clear();
    return lacks;
  }

  void apply(const std::vector<T*>& rows) {
    updater_.set(factors_);
    updater_.apply(rows.data(), length(rows));
  }

 private:
  static Eigen::MatrixXd gram(const Matrix<double>& rows) {
    Eigen::MatrixXd products(rows.rows(), rows.rows());
    for (Index i = 0; i < rows.rows(); ++i)
      for (Index j = 0; j <= i; ++j) products(i, j) = products(j, i) = rows.view().row(i).dot(rows.view().row(j));
    return products;
  }

  bool find_factors(const Matrix<T>& state, Index variables, const StreamKey& key, Team& team) {
    const Index members = state.columns(), count = length(copies_), pairs = std::min(count, kMostPairs);
    anomalies_.reshape(variables, members);
    apart_.reshape(variables, pairs);
    team.for_each(variables, 4 * double(variables * members), [&](Index i, int /*thread*/) {
      const auto [mean, variance] = moments(state[i], members);
      const double size = std::sqrt(variance * double(members - 1));
      anomalies_.view().row(i) = (state.view().row(i).template cast<double>().array() - mean) *
                                 (size > 0 && std::isfinite(size) ? 1 / size : 0);
      for (Index k = 0; k < pairs; ++k) {
        const auto [one, other] = copies_[k * (count / pairs)];
        apart_[i][k] = anomalies_[i][one] - anomalies_[i][other];
      }
    });
    const Solver spread(gram(anomalies_));
    const Index rank = (spread.eigenvalues().array() > kFlat).count();
    if (rank == 0) return false;
    const Eigen::MatrixXd whitening = spread.eigenvalues().tail(rank).cwiseSqrt().cwiseInverse().asDiagonal() *
                                      spread.eigenvectors().rightCols(rank).transpose();

    const Eigen::MatrixXd own = gram(apart_) * (double(members) / double(2 * pairs));
    const Solver noise(whitening.lazyProduct(own).eval().lazyProduct(whitening.transpose()));
    const double wanted = kCoreWidth * kCoreWidth * std::pow(double(members), -2 / double(rank + 4));
    const Index lacking = (noise.eigenvalues().array() < wanted).count();
    if (lacking == 0) return false;

    // Rows of unit length, one for each direction that lacks noise.
    const Eigen::MatrixXd along = noise.eigenvectors().leftCols(lacking).transpose().lazyProduct(whitening);
    factors_.left.reshape(members, lacking);
    factors_.left.view() = along.lazyProduct(anomalies_.view()).transpose();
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

  using Solver = Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd>;
  static constexpr Index kMostVariables = 128;
  static constexpr Index kMostPairs = 1024;  // from which the model's own noise is measured
  static constexpr double kFlat = sizeof(T) == sizeof(double) ? 1e-10 : 1e-6;
  // A few copies go much further, so that a truth in the ensemble's tail is found again.
  static constexpr Index kScoutEvery = 24;
  static constexpr double kScoutReach = 7, kCoreWidth = 0.45;
  static constexpr double kWithScouts = 1 + (kScoutReach * kScoutReach - 1) / kScoutEvery;  // a ratio of variances

  Copies copies_;
  Matrix<double> anomalies_, apart_;  // (variable, member) with rows of length 1; (variable, pair)
  NormalStream noise_;
  Factors factors_;
  Updater<T> updater_;
};

}  // namespace bamcafe
