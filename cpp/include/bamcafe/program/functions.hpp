// Mathematical functions on a register of members.
//
// Eigen vectorises exp and log. Version 3.4 has no accurate vector sin, cos or tanh, so those are here.
#pragma once

#include <Eigen/Core>
#include <cmath>
#include <cstdint>
#include <limits>
#include <type_traits>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

template <class T>
class Functions {
  using V = Lanes<T>;
  using Array = Eigen::Array<T, kLanes<T>, 1>;
  static constexpr bool kDouble = sizeof(T) == sizeof(double);
  using Integers = Lanes<std::conditional_t<kDouble, std::int64_t, std::int32_t>>;

 public:
  static V abs(V x) { return bit_cast<V>(bit_cast<Integers>(x) & ~bit_cast<Integers>(broadcast(T(-0.0)))); }
  // As in NumPy, NaN wins. Otherwise min and max could hide a divergence.
  static V min(V a, V b) { return ((a < b) | (a != a)) ? a : b; }  // NOLINT(misc-redundant-expression)
  static V max(V a, V b) { return ((a > b) | (a != a)) ? a : b; }  // NOLINT(misc-redundant-expression)

  template <class Scalar>
  static V by_lane(V a, V b, const Scalar& scalar) {
    for (Index lane = 0; lane < kLanes<T>; ++lane) a[lane] = T(scalar(a[lane], b[lane]));
    return a;
  }

  /// With the sign of `b`, as in Python.
  static T modulo(T a, T b) {
    const T rest = std::fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
  }

  static V exp(V x) {
    return unless_beyond(kDouble ? 700 : 80, x, to_lanes(to_array(x).exp()), [](T at) { return std::exp(at); });
  }
  static V log(V x) { return to_lanes(to_array(x).log()); }

  /// exp(b log a) loses a digit for each factor of ten in its exponent, so lanes with a large one take the scalar way.
  static V pow(V a, V b) {
    const V exponent = b * log(a);
    V result = to_lanes(to_array(exponent).exp());
    const auto is_usual = (abs(exponent) <= 5) & (a >= std::numeric_limits<T>::min());
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (is_usual[lane] == 0) result[lane] = std::pow(a[lane], b[lane]);
    return result;
  }

  static V sin(V x) {
    return unless_beyond(kLargestAngle, x, shifted_sine(x, 0), [](T at) { return std::sin(at); });
  }
  static V cos(V x) {
    return unless_beyond(kLargestAngle, x, shifted_sine(x, 1), [](T at) { return std::cos(at); });
  }
  static V tan(V x) {
    return unless_beyond(kLargestAngle, x, shifted_sine(x, 0) / shifted_sine(x, 1), [](T at) { return std::tan(at); });
  }

  static V tanh(V x) {
    // Near zero, Lambert's continued fraction x / (1 + x^2 / (3 + x^2 / (5 + ...))) avoids a cancellation.
    constexpr int kLast = kDouble ? 17 : 9;
    V upper = broadcast(T(kLast)), lower = broadcast(T(1));
    for (int odd = kLast - 2; odd >= 1; odd -= 2) {
      const V next = T(odd) * upper + x * x * lower;
      lower = upper;
      upper = next;
    }
    const V power = to_lanes(to_array(2 * max(min(x, broadcast(T(20))), broadcast(T(-20)))).exp());
    const auto near = abs(x) < T(0.5);
    return (near ? x * lower : power - 1) / (near ? upper : power + 1);
  }

 private:
  static constexpr T kLargestAngle = kDouble ? 1e6 : 4e3;  // beyond it, the products in the reduction are not exact

  static Array to_array(V x) {
    Array array;
    store(array.data(), x);
    return array;
  }
  static V to_lanes(const Array& array) { return load(array.data()); }

  /// Lanes whose argument is too large for the vector formula take the scalar function.
  template <class Scalar>
  static V unless_beyond(T limit, V x, V result, const Scalar& scalar) {
    if (to_array(abs(x) <= limit ? V{} : broadcast(T(1))).sum() == 0) return result;
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (!(std::abs(x[lane]) <= limit)) result[lane] = scalar(x[lane]);
    return result;
  }

  /// sin(x + quarter_turns pi / 2), by the Cody-Waite reduction to |r| <= pi / 4 and Taylor series.
  static V shifted_sine(V x, int quarter_turns) {
    constexpr T kRounder = kDouble ? 0x1.8p52 : 0x1.8p23;  // adding it leaves the nearest integer in the last bits
    constexpr T kHigh = kDouble ? 0x1.921fb544p+0 : 0x1.922p+0;  // pi / 2 in three parts
    constexpr T kMiddle = kDouble ? 0x1.0b4611a6p-34 : -0x1.2aep-18;
    constexpr T kLow = T(kDouble ? 0x1.3198a2e037073p-69 : -0x1.de973dcb3b39ap-31);
    const V rounded = x * T(0.6366197723675814) + kRounder;
    const V turns = rounded - kRounder;
    const V r = x - turns * kHigh - turns * kMiddle - turns * kLow;
    V sine = broadcast(T(1)), cosine = sine;
#pragma GCC unroll 8
    for (int n = kDouble ? 16 : 10; n >= 2; n -= 2) {
      sine = 1 - (r * r * (T(1) / T(n * (n + 1)))) * sine;
      cosine = 1 - (r * r * (T(1) / T(n * (n - 1)))) * cosine;
    }
    const Integers quadrant = (bit_cast<Integers>(rounded) & 3) + quarter_turns;
    const V magnitude = (quadrant & 1) != 0 ? cosine : r * sine;
    return (quadrant & 2) != 0 ? -magnitude : magnitude;
  }
};

}  // namespace bamcafe
