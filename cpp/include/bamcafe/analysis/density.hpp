// The log density of one value, which may be a fractional count, under many members' arguments.
#pragma once

#include <Eigen/Core>
#include <array>
#include <cmath>
#include <limits>

#include "bamcafe/laws.hpp"
#include "bamcafe/program/functions.hpp"

namespace bamcafe {

class Density {
  static constexpr std::size_t kRegisters = 4;  // in step, so that the chains of their logarithms overlap

 public:
  using Values = Eigen::Array<double, kRegisters * kLanes<double>, 1>;

  Density(Law law, double value) : law_(law), y_(value) {
    if (law >= Law::kPoisson) of_value_ = -log_gamma(value + 1);
    if (law == Law::kLognormal) of_value_ = -std::log(value);
  }

  Values operator()(const Values& a, const Values& b, const Values& c) {
    Values total = of_arguments(a, b, c) + of_value_;
    // The later arguments are usually the same for all members, and their terms are the costly ones.
    if (law_ == Law::kStudent || law_ > Law::kPoisson) {
      if (((b - shape_[0]).abs() + (c - shape_[1]).abs()).sum() == 0) {
        total += of_shape_;
      } else {
        for (Index k = 0; k < total.size(); ++k) total[k] += of_shape(b[k], c[k]);
      }
    }
    return std::isfinite(total.sum()) ? total : Values(total.isFinite().select(total, kNever));
  }

 private:
  static constexpr double kNever = -std::numeric_limits<double>::infinity();

  static double times_log(double count, double x) { return count == 0 ? 0 : count * std::log(x); }
  [[nodiscard]] Values value_times_log(const Values& x) const {
    return y_ == 0 ? Values(Values::Zero()) : Values(y_ * log(x));
  }

  static Values log(const Values& x) {
    std::array<Lanes<double>, kRegisters> lanes;
    for (std::size_t i = 0; i < kRegisters; ++i) lanes[i] = load(x.data() + i * kLanes<double>);
    lanes = Functions<double>::log(lanes);
    Values result;
    for (std::size_t i = 0; i < kRegisters; ++i) store(result.data() + i * kLanes<double>, lanes[i]);
    return result;
  }

  /// The second term gives back what the sum has rounded away.
  static Values log1p(const Values& x) {
    const Values sum = 1 + x;
    return log(sum) + (x - (sum - 1)) / sum;
  }

  [[nodiscard]] Values of_arguments(const Values& a, const Values& b, const Values& c) const {
    switch (law_) {
      case Law::kNormal:
        return -((y_ - a) / b).square() / 2 - log(b) - kHalfLogTwoPi;
      case Law::kStudent:
        return -(c + 1) / 2 * log1p(((y_ - a) / b).square() / c);
      case Law::kLognormal:
        return -((log(a) + of_value_) / b).square() / 2 - log(b) - kHalfLogTwoPi;
      case Law::kPoisson:
        return value_times_log(a) - a;
      case Law::kNegativeBinomial:
        return value_times_log(a / (a + b)) - b * log1p(a / b);
      default:
        return a.binaryExpr(b, [y = y_](double n, double p) {
          return y <= n ? log_gamma(n + 1) - log_gamma(n - y + 1) + times_log(n - y, 1 - p) : kNever;
        });
    }
  }

  double of_shape(double b, double c) {
    if (b == shape_[0] && c == shape_[1]) return of_shape_;
    shape_ = {b, c};
    if (law_ == Law::kStudent) of_shape_ = log_gamma((c + 1) / 2) - log_gamma(c / 2) - std::log(b * std::sqrt(c * kPi));
    if (law_ == Law::kNegativeBinomial) of_shape_ = b > 1e9 ? y_ * std::log(b) : log_gamma(y_ + b) - log_gamma(b);
    if (law_ == Law::kBinomial) of_shape_ = times_log(y_, b);
    return of_shape_;
  }

  Law law_;
  double y_, of_value_ = 0, of_shape_ = 0;
  std::array<double, 2> shape_{-1, -1};
};

}  // namespace bamcafe
