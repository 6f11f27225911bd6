// The laws by which a column is observed: their moments, densities and draws.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>
#include <limits>

#include "bamcafe/lanes.hpp"
#include "bamcafe/random_bits.hpp"

namespace bamcafe {

enum class Law : std::uint8_t { kNormal, kStudent, kLognormal, kPoisson, kNegativeBinomial, kBinomial };
inline constexpr std::array kLawNames{"normal", "student", "lognormal", "poisson", "negative_binomial", "binomial"};

/// (mean, std), (mean, scale, dof), (median, log_std), (mean), (mean, size) or (n, p).
using Arguments = std::array<double, 3>;

inline constexpr double kPi = 3.141592653589793, kHalfLogTwoPi = 0.9189385332046728;

/// For x > 0, by Stirling's series. Unlike std::lgamma, it writes to no global.
inline double log_gamma(double x) {
  double product = 1;
  while (x < 12) product *= x++;
  const double r = 1 / (x * x);
  const double series = (1. / 12 - r * (1. / 360 - r * (1. / 1260 - r * (1. / 1680 - r / 1188)))) / x;
  return (x - 0.5) * std::log(x) - x + kHalfLogTwoPi + series - (product == 1 ? 0 : std::log(product));
}

inline bool is_in_domain(Law law, const Arguments& arguments) {
  const auto [a, b, c] = arguments;
  if (!std::isfinite(a + b + c) || b < 0) return false;
  if (law == Law::kNormal || law == Law::kStudent) return law == Law::kNormal || c > 0;
  return a >= 0 && (law != Law::kNegativeBinomial || b > 0) && (law != Law::kBinomial || b <= 1);
}

/// What a Kalman analysis takes for the law. Those of the log-normal are of the logarithm.
inline std::array<double, 2> mean_and_variance(Law law, const Arguments& arguments) {
  const auto [a, b, c] = arguments;
  switch (law) {
    case Law::kNormal:
      return {a, b * b};
    case Law::kStudent:
      return {a, b * b * (c > 2.5 ? c / (c - 2) : 5)};  // the variance is infinite from 2 down
    case Law::kLognormal:
      return {std::log(a), b * b};
    case Law::kPoisson:
      return {a, a};
    case Law::kNegativeBinomial:
      return {a, a + a * a / b};
    default:
      return {a * b, a * b * (1 - b)};
  }
}

/// Draws that take an uneven number of random bits, and so cannot share a register. SplitMix64 (Steele et al. 2014).
class Dice {
 public:
  Dice(const StreamKey& key, Index member, Index column) : state_(key.seed) {
    for (const std::uint64_t word :
         {std::uint64_t{key.purpose}, key.cycle, std::uint64_t(member), std::uint64_t(column)})
      state_ = next() ^ word;
    state_ = next();
  }

  /// Strictly between 0 and 1.
  double uniform() { return (double(next() >> 12U) + 0.5) * 0x1p-52; }

  double normal() {
    const double radius = std::sqrt(-2 * std::log(uniform()));
    return radius * std::cos(2 * kPi * uniform());
  }

  double draw(Law law, const Arguments& arguments) {
    const auto [a, b, c] = arguments;
    switch (law) {
      case Law::kNormal:
        return a + b * normal();
      case Law::kStudent: {
        const double spread = b * std::sqrt(c / 2 / gamma(c / 2));
        return a + spread * normal();
      }
      case Law::kLognormal:
        return a * std::exp(b * normal());
      case Law::kPoisson:
        return poisson(a);
      case Law::kNegativeBinomial:
        return poisson(a * gamma(b) / b);
      default:
        return binomial(std::floor(a + uniform()), b);  // a fractional n is rounded so as to keep the mean
    }
  }

 private:
  static constexpr double kFew = 24;

  std::uint64_t next() {
    std::uint64_t z = state_ += 0x9E3779B97F4A7C15U;
    z = (z ^ (z >> 30U)) * 0xBF58476D1CE4E5B9U;
    z = (z ^ (z >> 27U)) * 0x94D049BB133111EBU;
    return z ^ (z >> 31U);
  }

  /// Marsaglia and Tsang (2000).
  double gamma(double shape) {
    const double boost = shape < 1 ? std::max(std::pow(uniform(), 1 / shape), 1e-300) : 1;
    const double d = shape + (shape < 1 ? 1 : 0) - 1. / 3, c = 1 / std::sqrt(9 * d);
    while (true) {
      const double x = normal(), root = 1 + c * x, v = root * root * root;
      if (root > 0 && (d > 1e12 || std::log(uniform()) < x * x / 2 + d * (1 - v + std::log(v)))) return boost * d * v;
    }
  }

  /// Jumps to a late event of the process, and then counts the few that are left (Knuth, TAOCP 3.4.1).
  double poisson(double mean) {
    if (!(mean < 1e15)) return mean;
    double count = 0;
    while (mean > kFew) {
      const double events = std::floor(mean * 7 / 8), time = gamma(events);
      if (time >= mean) return count + binomial(events - 1, mean / time);
      count += events;
      mean -= time;
    }
    double left = uniform() * std::exp(mean);
    while (left > 1) {
      left *= uniform();
      ++count;
    }
    return count;
  }

  /// Splits the trials at their median, which has a beta law (the same source).
  double binomial(double n, double p) {
    if (n > 1e15) return n * p;
    double count = 0;
    while (n > kFew) {
      const double lower = std::floor(n / 2) + 1, below = gamma(lower), median = below / (below + gamma(n + 1 - lower));
      count += median < p ? lower : 0;
      n = median < p ? n - lower : lower - 1;
      p = median < p ? (p - median) / (1 - median) : p / median;
    }
    for (auto trial = Index(n); trial > 0; --trial) count += uniform() < p ? 1 : 0;
    return count;
  }

  std::uint64_t state_;
};

}  // namespace bamcafe
