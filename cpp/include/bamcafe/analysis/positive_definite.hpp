// Functions of a matrix I + G, where G is a Gram matrix. Its eigenvalues are at least 1.
#pragma once

#include <algorithm>
#include <cmath>
#include <utility>

#include "bamcafe/analysis/matrix.hpp"

namespace bamcafe {

struct Elimination {
  double log_determinant;  // ln det A
  double form;             // b' A^-1 b
};

/// Gaussian elimination of the upper triangle, which is a sixth of the work of `invert`. It destroys `a` and `b`.
inline Elimination eliminate(Matrix<double>& a, double* b) {
  const Index size = a.rows();
  double product = 1, logarithm = 0, form = 0;
  for (Index k = 0; k < size; ++k) {
    const double* pivot_row = a[k];
    const double reciprocal = 1 / pivot_row[k], value = b[k];
    if (product > 1e200) logarithm += std::log(std::exchange(product, 1));
    product *= pivot_row[k];
    form += value * value * reciprocal;
    for (Index i = k + 1; i < size; ++i) {
      double* row = a[i];
      const double factor = pivot_row[i] * reciprocal;
      b[i] -= factor * value;
      for (Index j = i - i % kLanes<double>; j < size; j += kLanes<double>)
        store(row + j, load(row + j) - factor * load(pivot_row + j));
    }
  }
  return {logarithm + std::log(product), form};
}

/// Replaces `a` by its inverse, by Gauss-Jordan elimination. A positive definite matrix needs no pivoting.
inline void invert(Matrix<double>& a) {
  const Index size = a.rows(), stride = a.stride();
  Lanes<double> lane_numbers{};
  for (Index lane = 0; lane < kLanes<double>; ++lane) lane_numbers[lane] = double(lane);
  for (Index k = 0; k < size; ++k) {
    double* pivot_row = a[k];
    const double reciprocal = 1 / pivot_row[k];
    // Column k is replaced inside its register: a vector load just after a scalar store would stall.
    const Index home = k - k % kLanes<double>;
    const auto is_k = lane_numbers == double(k - home);
    store(pivot_row + home, is_k ? broadcast(1.0) : load(pivot_row + home));
    for (Index j = 0; j < stride; j += kLanes<double>) store(pivot_row + j, load(pivot_row + j) * reciprocal);
    for (Index i = 0; i < size; ++i) {
      if (i == k) continue;
      double* row = a[i];
      const double factor = row[k];
      store(row + home, is_k ? Lanes<double>{} : load(row + home));
      for (Index j = 0; j < stride; j += kLanes<double>) store(row + j, load(row + j) - factor * load(pivot_row + j));
    }
  }
}

/// The symmetric square root and its inverse, by the coupled Newton-Schulz iteration (Higham 2008, eq. 6.35) with the
/// scaling of Chen and Chow (2014). It is all matrix products, and bounds on the eigenvalues fix the number of rounds.
class SquareRoot {
 public:
  /// The eigenvalues of `a` are from 1 to `largest`.
  void compute(const Matrix<double>& a, double largest) {
    const Index size = a.rows();
    root_.reshape(size, size);
    root_.assign([by = 1 / largest](auto x) { return by * x; }, a);
    double lowest = 1 / std::sqrt(largest);  // bounds the square roots of the eigenvalues of Z Y, which tend to 1
    for (bool first = true; first || lowest < 1 - 1e-15; first = false) {
      const double gain = std::sqrt(3 / (1 + lowest + lowest * lowest));
      lowest *= gain * (3 - gain * gain * lowest * lowest) / 2;
      // T = gain (3 I - gain^2 Z Y) / 2;  Y <- Y T;  Z <- T Z;  and Z starts as I.
      step_.reshape(size, size);
      if (!first) multiply(inverse_root_, root_, step_);
      step_.assign([by = -gain * gain * gain / 2](auto x) { return by * x; }, first ? root_ : step_);
      step_.add_to_diagonal(1.5 * gain);
      multiply(root_, step_, product_);
      std::swap(root_, product_);
      if (!first) multiply(step_, inverse_root_, product_);
      std::swap(inverse_root_, first ? step_ : product_);
    }
    root_.assign([by = std::sqrt(largest)](auto x) { return by * x; }, root_);
    inverse_root_.assign([by = 1 / std::sqrt(largest)](auto x) { return by * x; }, inverse_root_);
  }

  [[nodiscard]] const Matrix<double>& root() const { return root_; }
  [[nodiscard]] const Matrix<double>& inverse_root() const { return inverse_root_; }

 private:
  Matrix<double> root_, inverse_root_, step_, product_;
};

}  // namespace bamcafe
