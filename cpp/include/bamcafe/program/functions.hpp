// Mathematical functions on a register of members.
//
// Eigen vectorises exp. Version 3.4 has no accurate vector sin, cos or tanh, and its log takes twice as long as ours.
#pragma once

#include <Eigen/Core>
#include <array>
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
  using Words = Lanes<std::conditional_t<kDouble, std::uint64_t, std::uint32_t>>;

 public:
  static V abs(V x) { return bit_cast<V>(bit_cast<Integers>(x) & ~bit_cast<Integers>(broadcast(T(-0.0)))); }
  // As in NumPy, NaN wins. Otherwise min and max could hide a divergence.
  static V min(V a, V b) { return ((a < b) | (a != a)) ? a : b; }  // NOLINT(misc-redundant-expression)
  static V max(V a, V b) { return ((a > b) | (a != a)) ? a : b; }  // NOLINT(misc-redundant-expression)

  template <class Scalar>
  static V by_lane(V a, V b, const Scalar& scalar) {
    V result{};
    for (Index lane = 0; lane < kLanes<T>; ++lane) {
      const bool repeats = lane > 0 && a[lane] == a[lane - 1] && b[lane] == b[lane - 1];
      result[lane] = repeats ? result[lane - 1] : T(scalar(a[lane], b[lane]));
    }
    return result;
  }

  /// With the sign of `b`, as in Python.
  static T modulo(T a, T b) {
    const T rest = std::fmod(a, b);
    return rest != 0 && (rest < 0) != (b < 0) ? rest + b : rest;
  }

  static V exp(V x) {
    return unless_beyond(kDouble ? 700 : 80, x, to_lanes(to_array(x).exp()), [](T at) { return std::exp(at); });
  }

  template <std::size_t Count>
  using Some = std::array<V, Count>;

  template <std::size_t Count>
  [[gnu::always_inline]] static Some<Count> log(const Some<Count>& x) {
    Some<Count> result = usual_log(x);
    Integers are_usual = ~Integers{};
    for (const V& each : x) are_usual &= is_normal(each);
    if (!all(are_usual))
      for (std::size_t i = 0; i < Count; ++i) result[i] = mended_log(result[i], x[i]);
    return result;
  }

  /// On several registers in step, so that their long chains of dependent operations overlap. exp(b log a) loses a
  /// digit for each factor of ten in its exponent, so lanes with a large one take the scalar way.
  template <std::size_t Count>
  [[gnu::always_inline]] static Some<Count> pow(const Some<Count>& a, const Some<Count>& b) {
    Some<Count> exponent = usual_log(a);
    std::array<Integers, Count> is_usual;
    Integers are_usual = ~Integers{};
    for (std::size_t i = 0; i < Count; ++i) {
      exponent[i] *= b[i];
      are_usual &= is_usual[i] = (abs(exponent[i]) <= kLargestExponent) & is_normal(a[i]);
    }
    Some<Count> result = usual_exp(exponent);
    if (!all(are_usual))
      for (std::size_t i = 0; i < Count; ++i) result[i] = mended_pow(result[i], a[i], b[i], is_usual[i]);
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

  static constexpr T kLargestExponent = 5;
  static constexpr int kDigits = std::numeric_limits<T>::digits - 1;
  static constexpr T kRounder = kDouble ? 0x1.8p52 : 0x1.8p23;  // adding it leaves the nearest integer in the last bits
  static constexpr T kLn2High = kDouble ? 0x1.62e42feep-1 : 0x1.62e4p-1;  // its products with exponents are exact
  static constexpr T kLn2Low = T(kDouble ? 0x1.a39ef35793c76p-33 : 0x1.7f7d1cf79abcap-20);

  static bool all(Integers holds) {
#if defined(__AVX512F__)
    return _mm512_test_epi32_mask(bit_cast<__m512i>(holds), bit_cast<__m512i>(holds)) == 0xFFFF;
#elif defined(__AVX2__)
    return _mm256_movemask_epi8(bit_cast<__m256i>(holds)) == -1;
#else
    const auto halves = bit_cast<std::array<std::int64_t, 2>>(holds);
    return (halves[0] & halves[1]) == -1;
#endif
  }

  static Integers is_normal(V x) { return (x >= std::numeric_limits<T>::min()) & (x <= std::numeric_limits<T>::max()); }

  [[gnu::noinline]] static V mended_log(V result, V x) {
    const Integers is_usual = is_normal(x);
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (is_usual[lane] == 0) result[lane] = std::log(x[lane]);
    return result;
  }

  [[gnu::noinline]] static V mended_pow(V result, V a, V b, Integers is_usual) {
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (is_usual[lane] == 0) result[lane] = std::pow(a[lane], b[lane]);
    return result;
  }

  template <std::size_t Terms, class Term>
  static constexpr std::array<T, Terms> series(Term term) {
    std::array<T, Terms> coefficients{};
    for (std::size_t n = 0; n < Terms; ++n) coefficients[n] = T(term(int(n)));
    return coefficients;
  }

  /// Horner's rule on the even and the odd powers apart, which halves the chain.
  template <std::size_t Count, std::size_t Terms>
  [[gnu::always_inline]] static Some<Count> polynomial(const std::array<T, Terms>& coefficients, const Some<Count>& x) {
    Some<Count> even, odd, squared;
    for (std::size_t i = 0; i < Count; ++i) {
      even[i] = broadcast(coefficients[Terms - 2]);
      odd[i] = broadcast(coefficients[Terms - 1]);
      squared[i] = x[i] * x[i];
    }
#pragma GCC unroll 8
    for (std::size_t term = Terms - 2; term > 0; term -= 2) {
      for (std::size_t i = 0; i < Count; ++i) {
        even[i] = even[i] * squared[i] + coefficients[term - 2];
        odd[i] = odd[i] * squared[i] + coefficients[term - 1];
      }
    }
    for (std::size_t i = 0; i < Count; ++i) even[i] += odd[i] * x[i];
    return even;
  }

  /// Of positive normal numbers x = 2^k m, with m near 1: log m = 2 (s + s^3 / 3 + ...), where s = (m - 1) / (m + 1).
  template <std::size_t Count>
  [[gnu::always_inline]] static Some<Count> usual_log(const Some<Count>& x) {
    constexpr auto kSeries = series<kDouble ? 10 : 4>([](int n) { return 2.0 / (2 * n + 3); });
    const auto one = bit_cast<Words>(broadcast(T(1))), least = bit_cast<Words>(broadcast(T(0.7071067811865476)));
    Some<Count> k, less_one, s, squared;
    for (std::size_t i = 0; i < Count; ++i) {
      const Words biased = (bit_cast<Words>(x[i]) + (one - least)) >> kDigits;
      less_one[i] = bit_cast<V>(bit_cast<Words>(x[i]) + one - (biased << kDigits)) - 1;
      k[i] = bit_cast<V>(biased + bit_cast<Words>(broadcast(kRounder))) - (kRounder + (kDouble ? 1023 : 127));
      s[i] = less_one[i] / (less_one[i] + 2);
      squared[i] = s[i] * s[i];
    }
    Some<Count> sum = polynomial(kSeries, squared);
    for (std::size_t i = 0; i < Count; ++i)  // 2 s = (m - 1) - s (m - 1), which keeps the first term exact
      sum[i] = k[i] * kLn2High + (s[i] * (squared[i] * sum[i] - less_one[i]) + (k[i] * kLn2Low + less_one[i]));
    return sum;
  }

  /// Far from overflow: exp(k log 2 + r), by the Taylor series in r.
  template <std::size_t Count>
  [[gnu::always_inline]] static Some<Count> usual_exp(const Some<Count>& x) {
    constexpr auto kSeries = series<kDouble ? 12 : 6>([](int n) {
      double term = 1;
      for (int k = 2; k <= n + 2; ++k) term /= k;
      return term;
    });
    Some<Count> rounded, r;
    for (std::size_t i = 0; i < Count; ++i) {
      rounded[i] = x[i] * T(1.4426950408889634) + kRounder;
      const V k = rounded[i] - kRounder;
      r[i] = x[i] - k * kLn2High - k * kLn2Low;
    }
    Some<Count> sum = polynomial(kSeries, r);
    for (std::size_t i = 0; i < Count; ++i) {
      const V near_one = sum[i] * (r[i] * r[i]) + r[i] + 1;
      sum[i] = bit_cast<V>(bit_cast<Words>(near_one) + (bit_cast<Words>(rounded[i]) << kDigits));
    }
    return sum;
  }

  static Array to_array(V x) {
    Array array;
    store(array.data(), x);
    return array;
  }
  static V to_lanes(const Array& array) { return load(array.data()); }

  /// Lanes whose argument is too large for the vector formula take the scalar function.
  template <class Scalar>
  static V unless_beyond(T limit, V x, V result, const Scalar& scalar) {
    if (all(abs(x) <= limit)) return result;
    for (Index lane = 0; lane < kLanes<T>; ++lane)
      if (!(std::abs(x[lane]) <= limit)) result[lane] = scalar(x[lane]);
    return result;
  }

  /// sin(x + quarter_turns pi / 2), by the Cody-Waite reduction to |r| <= pi / 4 and Taylor series.
  static V shifted_sine(V x, int quarter_turns) {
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
