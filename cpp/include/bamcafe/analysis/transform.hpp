// The ensemble transform of one analysis, in low-rank form.
#pragma once

#include <Eigen/LU>
#include <Eigen/SVD>
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <limits>
#include <stdexcept>
#include <utility>

#include "bamcafe/analysis/matrix.hpp"
#include "bamcafe/analysis/positive_definite.hpp"

namespace bamcafe {

enum class Method : std::uint8_t { kSquareRoot, kPerturbed };

/// What p observations say about N members. Everything is scaled by R^-1/2, so that units do not matter.
struct Evidence {
  Matrix<double> anomalies;      // (p, N): S, the predicted observations less their mean, over sqrt(N - 1)
  Eigen::VectorXd innovation;    // (p): d, the observations less their predicted mean
  Matrix<double> perturbations;  // (p, N): E, centred standard normal numbers; for the perturbed method only
};

struct Factors {
  Matrix<double> left;   // (N, rank)
  Matrix<double> right;  // (rank, N)

  /// Those of the inverse of I + left right, by Woodbury's identity.
  void undo() {
    Eigen::MatrixXd inner = right.view();
    if (left.rows() > 0) inner = right.view().lazyProduct(left.view());
    inner.diagonal().array() += 1;
    right.view() = -inner.partialPivLu().solve(Eigen::MatrixXd(right.view()));
  }
};

/// The squared length of the weights w = S' A^-1 d, by which an analysis moves the mean.
struct Surprise {
  double found = 0;
  double expected = 0;  // if the ensemble's spread is right: the degrees of freedom for signal
};

/// The analysis of a variable with the anomalies x (a row of N values) adds x left right to its members. With
/// A = I + S S' (Hunt et al. 2007; Evensen 2003):
///
///   square root   left right = (I + S' S)^-1/2 - I + S' A^-1 d 1' / sqrt(N - 1)
///   perturbed     left right = S' A^-1 ((d 1' + E) / sqrt(N - 1) - S)
///
/// Only the smaller of S S' and S' S is formed. With the latter, `left` is the identity and has no rows.
class Transform : public Factors {
 public:
  /// A Gram matrix loses half the digits of S. Past `condition_limit`, S itself is decomposed.
  explicit Transform(double condition_limit) : condition_limit_(condition_limit) {}

  /// Returns d' A^-1 d + ln det A, which is -2 ln(likelihood) less a constant, if `with_misfit` is set.
  double compute(const Evidence& evidence, Method method, bool with_misfit) {
    if (!form_gram(evidence)) return decompose(evidence, &method);
    const double value = with_misfit ? misfit_from_gram(evidence) : 0;
    if (method == Method::kPerturbed) {
      form_departures(evidence);
      invert(gram_);
      weights_ = gram_.view().lazyProduct(projected_);
      set_surprise(projected_.dot(weights_), weights_.squaredNorm(), gram_.view().trace());
      if (!by_observation_) multiply(left, departures_, scratch_);
      multiply(gram_, by_observation_ ? departures_ : scratch_, right);
    } else {
      form_square_root(evidence);
    }
    if (!by_observation_) left.reshape(0, 0);
    return value;
  }

  [[nodiscard]] const Surprise& surprise() const { return surprise_; }

  /// The same value, with no transform.
  double misfit(const Evidence& evidence) {
    return form_gram(evidence) ? misfit_from_gram(evidence) : decompose(evidence, nullptr);
  }

 private:
  static double root_of_members(const Evidence& evidence) {
    return std::sqrt(double(evidence.anomalies.columns() - 1));
  }

  /// Sets left = S' and gram = I + the smaller Gram matrix, and says whether that is safe to use.
  bool form_gram(const Evidence& evidence) {
    const Matrix<double>& s = evidence.anomalies;
    by_observation_ = s.rows() < s.columns();
    transpose(s, left);
    multiply(by_observation_ ? s : left, by_observation_ ? left : s, gram_);
    largest_ = 1 + gram_.view().norm();
    gram_.add_to_diagonal(1);
    if (by_observation_) {
      projected_ = evidence.innovation;
    } else {
      projected_ = left.view().lazyProduct(evidence.innovation);
    }
    return largest_ <= condition_limit_;
  }

  /// From v' G^-1 v, |G^-1 v|^2 and the trace of G^-1, where G is `gram_` and v is `projected_`.
  void set_surprise(double once, double twice, double trace) {
    surprise_ = {std::max(by_observation_ ? once - twice : twice, 0.0), std::max(double(gram_.rows()) - trace, 0.0)};
  }

  double misfit_from_gram(const Evidence& evidence) {
    eliminated_ = gram_;
    weights_ = projected_;
    const auto [log_determinant, form] = eliminate(eliminated_, weights_.data());
    return log_determinant + (by_observation_ ? form : evidence.innovation.squaredNorm() - form);
  }

  void form_square_root(const Evidence& evidence) {
    square_root_.compute(gram_, largest_);
    const Matrix<double>& inverse_root = square_root_.inverse_root();
    weights_ = inverse_root.view().lazyProduct(projected_);
    projected_ = inverse_root.view().lazyProduct(weights_);
    set_surprise(weights_.squaredNorm(), projected_.squaredNorm(), inverse_root.view().squaredNorm());
    projected_ /= root_of_members(evidence);
    if (by_observation_) {
      // (I + S' S)^-1/2 - I = -S' (A + A^1/2)^-1 S
      gram_.assign([](auto a, auto root) { return a + root; }, gram_, square_root_.root());
      invert(gram_);
      gram_.assign([](auto x) { return -x; }, gram_);
      multiply(gram_, evidence.anomalies, right);
    } else {
      right = inverse_root;
      right.add_to_diagonal(-1);
    }
    for (Index i = 0; i < right.rows(); ++i) right.add_to_row(i, projected_[i]);
  }

  void form_departures(const Evidence& evidence) {
    departures_.reshape(evidence.anomalies.rows(), evidence.anomalies.columns());
    const double scale = 1 / root_of_members(evidence);
    for (Index i = 0; i < departures_.rows(); ++i)
      departures_.view().row(i) = scale * (evidence.perturbations.view().row(i).array() + evidence.innovation[i]) -
                                  evidence.anomalies.view().row(i).array();
  }

  /// The same from S = U diag(s) V', for observations that are far more precise than the ensemble.
  double decompose(const Evidence& evidence, const Method* method) {
    const Eigen::MatrixXd s = evidence.anomalies.view();
    if (!std::isfinite(s.squaredNorm())) throw std::overflow_error("The ensemble's spread is not finite.");
    const Eigen::JacobiSVD<Eigen::MatrixXd> svd(s, Eigen::ComputeThinU | Eigen::ComputeThinV);
    const Index rank = std::max<Index>(svd.rank(), 1);
    const Eigen::ArrayXd values = svd.singularValues().head(rank), grown = 1 + values.square();
    const Eigen::MatrixXd u = svd.matrixU().leftCols(rank);
    const Eigen::VectorXd along = u.transpose().lazyProduct(evidence.innovation);
    if (method != nullptr) {
      surprise_ = {(along.array() * values / grown).square().sum(), (values.square() / grown).sum()};
      left.reshape(s.cols(), rank);
      left.view() = svd.matrixV().leftCols(rank).rowwise() - svd.matrixV().leftCols(rank).colwise().mean();
      right.reshape(rank, s.cols());
      if (*method == Method::kPerturbed) form_departures(evidence);
      for (Index i = 0; i < rank; ++i) {
        const double gain = values[i] / grown[i];
        if (*method == Method::kPerturbed) {
          right.view().row(i) = gain * u.col(i).transpose().lazyProduct(departures_.view());
        } else {
          right.view().row(i) = (1 / std::sqrt(grown[i]) - 1) * left.view().col(i).transpose().array() +
                                gain * along[i] / root_of_members(evidence);
        }
      }
    }
    const double outside = rank < s.rows() ? (evidence.innovation - u.lazyProduct(along)).squaredNorm() : 0;
    return (along.array().square() / grown).sum() + outside + grown.log().sum();
  }

  double condition_limit_;
  Surprise surprise_;
  bool by_observation_ = true;
  double largest_ = 1;  // bounds the eigenvalues of gram_
  Matrix<double> gram_, eliminated_, departures_, scratch_;
  Eigen::VectorXd projected_, weights_;
  SquareRoot square_root_;
};

/// Applies a Transform to rows of members, in their own precision.
template <class T>
class Updater {
 public:
  void set(const Factors& transform) {
    if constexpr (sizeof(T) == sizeof(double)) {
      left_ = &transform.left;
      right_ = &transform.right;
    } else {
      narrow(transform.left, narrow_left_);
      narrow(transform.right, narrow_right_);
      left_ = &narrow_left_;
      right_ = &narrow_right_;
    }
  }

  void apply(T* const* rows, Index count) {
    const Index members = right_->columns();
    for (Index first = 0; first < count; first += kRowsAtOnce) {
      anomalies_.reshape(std::min(kRowsAtOnce, count - first), members);
      // The transform ignores a constant, so the first member serves as well as the mean to keep the digits.
      for (Index i = 0; i < anomalies_.rows(); ++i) {
        const T* row = rows[first + i];
        T* out = anomalies_[i];
        const T origin = row[0];
        for (Index k = 0; k < members; k += kLanes<T>) store(out + k, load(row + k) - origin);
      }
      if (left_->rows() > 0) multiply(anomalies_, *left_, weights_);
      add_product(left_->rows() > 0 ? weights_ : anomalies_, *right_, rows + first);
    }
  }

 private:
  static constexpr Index kRowsAtOnce = 8;

  const Matrix<T>* left_ = nullptr;
  const Matrix<T>* right_ = nullptr;
  Matrix<T> narrow_left_, narrow_right_, anomalies_, weights_;
};

}  // namespace bamcafe
