// Standard normal numbers for a block of members.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <cstring>

#include "bamcafe/lanes.hpp"
#include "bamcafe/random_bits.hpp"

namespace bamcafe {

namespace detail {

/// Horner's rule on several registers in step, so that their chains of dependent operations overlap.
template <std::size_t Count, std::size_t Terms>
[[gnu::always_inline]] inline std::array<Lanes<float>, Count> polynomial(const std::array<float, Terms>& coefficients,
                                                                         const std::array<Lanes<float>, Count>& x) {
  std::array<Lanes<float>, Count> sum;
  for (std::size_t i = 0; i < Count; ++i) sum[i] = x[i] * coefficients[Terms - 1] + coefficients[Terms - 2];
#pragma GCC unroll 8
  for (std::size_t term = Terms - 2; term > 0; --term)
    for (std::size_t i = 0; i < Count; ++i) sum[i] = sum[i] * x[i] + coefficients[term - 1];
  return sum;
}

/// |x| = 2^exponent mantissa, with the mantissa from 1 to 2. Both branches give the same numbers.
inline void split(Lanes<float> x, Lanes<float>& exponent, Lanes<float>& mantissa) {
#if defined(__AVX512F__)
  exponent = _mm512_maskz_getexp_ps(0xFFFF, x);
  mantissa = _mm512_maskz_getmant_ps(0xFFFF, x, _MM_MANT_NORM_1_2, _MM_MANT_SIGN_zero);
#else
  const auto bits = bit_cast<Lanes<std::int32_t>>(x);
  exponent = __builtin_convertvector((bits & 0x7F800000) - 0x3F800000, Lanes<float>) * 0x1p-23F;
  mantissa = bit_cast<Lanes<float>>((bits & 0x7FFFFF) | 0x3F800000);
#endif
}

inline constexpr float kRootGain = kRegisterBytes == 64 ? 2 : 1;

/// kRootGain times the square root of a positive number.
inline Lanes<float> scaled_root(Lanes<float> x) {
#if defined(__AVX512F__)
  // The divider takes 19 cycles for a register this wide. An estimate and a step of Newton's method take three.
  const Lanes<float> reciprocal = _mm512_maskz_rsqrt14_ps(0xFFFF, x), root = x * reciprocal;
  return root * (3.0F - root * reciprocal);
#else
  return square_root<float>(x);
#endif
}

inline Lanes<float> signed_value(Bits bits) {
  return __builtin_convertvector(bit_cast<Lanes<std::int32_t>>(bits), Lanes<float>);
}

}  // namespace detail

/// The Box-Muller transform, in single precision, on `Count` registers at once.
///
/// `radial`, as a signed number, gives a sign, a uniform u in (0, 1] and the radius sqrt(-2 ln u), which reaches 6.66.
/// `angular` gives an angle on a half circle, and the sign picks the half. The polynomials are minimax fits. They move
/// the squared radius by at most 2e-5, and so the chance of passing any radius by at most 1e-5 of itself.
template <std::size_t Count>
[[gnu::always_inline]] inline void box_muller(const std::array<Bits, Count>& radial,
                                              const std::array<Bits, Count>& angular,
                                              std::array<Lanes<float>, Count>& first,
                                              std::array<Lanes<float>, Count>& second) {
  using Floats = std::array<Lanes<float>, Count>;
  // -2 ln(m / 2), raised by 7e-6 so that rounding never takes the squared radius below zero
  constexpr std::array<float, 7> kLog{5.6006958F, -8.4743826F,  7.4055989F,  -4.5561242F,
                                      1.7563363F, -0.38144124F, 0.035615872F};
  // sin(pi x) / x and cos(pi x), in x^2
  constexpr float kBy = 1 / detail::kRootGain;
  constexpr std::array<float, 4> kSin{3.14158202F * kBy, -5.16714275F * kBy, 2.54189855F * kBy, -0.554634913F * kBy};
  constexpr std::array<float, 4> kCos{0.9999933F * kBy, -4.93393804F * kBy, 4.04128414F * kBy, -1.22212789F * kBy};
  constexpr float kMinusTwoLn2 = -1.38629436F;

  Floats exponent, mantissa, radius;
  for (std::size_t i = 0; i < Count; ++i)  // of 2 u
    detail::split(detail::signed_value(radial[i]) * 0x1p-30F + 0x1p-31F, exponent[i], mantissa[i]);
  const Floats logarithm = detail::polynomial(kLog, mantissa);
  for (std::size_t i = 0; i < Count; ++i) radius[i] = detail::scaled_root(exponent[i] * kMinusTwoLn2 + logarithm[i]);

  Floats x, squared;
  for (std::size_t i = 0; i < Count; ++i) {
    x[i] = detail::signed_value(angular[i]) * 0x1p-32F;
    squared[i] = x[i] * x[i];
  }
  const Floats sine = detail::polynomial(kSin, squared), cosine = detail::polynomial(kCos, squared);
  for (std::size_t i = 0; i < Count; ++i) {
    const auto with_sign = bit_cast<Lanes<float>>(bit_cast<Bits>(radius[i]) | (radial[i] & 0x80000000U));
    first[i] = with_sign * cosine[i];
    second[i] = with_sign * (x[i] * sine[i]);
  }
}

/// Each member's own sequence of normal numbers, made a few draws ahead in a pool laid out [draw][member].
///
/// A sequence depends only on the key and the member's number: not on the block, the precision of the state or the
/// instruction set.
class NormalStream {
 public:
  /// `members` is a multiple of kLanes<double>.
  explicit NormalStream(Index members) : members_(members), generators_(2 * members / kLanes<float>) {}

  void seed(const StreamKey& key, Index first_member, Index band = 0) {
    seed_generators(generators_, key, first_member, band);
    used_ = end_ = 0;
  }

  struct Draws {
    const float* values;
    Index count;
  };

  /// Up to `wanted` further values, in the order [draw][member]. Asking for whole draws gives whole draws.
  Draws take(Index wanted) {
    if (used_ == end_) refill(kPoolValues);
    const Draws draws{pool_.data() + used_, std::min(wanted, end_ - used_)};
    used_ += draws.count;
    return draws;
  }

  /// The same values, all in one piece.
  const float* take_all(Index wanted) {
    if (end_ - used_ < wanted) refill(std::max(kPoolValues / wanted, Index{1}) * wanted - (end_ - used_));
    used_ += wanted;
    return pool_.data() + used_ - wanted;
  }

 private:
  static constexpr std::size_t kInterleaved = kRegisterBytes == 64 ? 4 : 2;  // as the registers allow
  static constexpr Index kPoolValues = 96 * kLanes<float>;

  /// Adds at least `values`, after those that are left.
  [[gnu::noinline]] void refill(Index values) {
    const Index draws = round_up(divide_up(values, members_), 4 * kInterleaved);
    const Index left = end_ - used_, fresh = round_up(left, kLanes<float>);
    end_ = fresh + draws * members_;
    if (length(pool_) < end_) pool_.resize(end_);
    if (left > 0) std::memmove(pool_.data() + fresh - left, pool_.data() + used_, left * sizeof(float));
    used_ = fresh - left;
    const Index half_round = 2 * members_;  // a round gives two draws from each of two generators
    for (Index index = 0; index < length(generators_); ++index) {
      Xoshiro generator = generators_[index];
      float* out = pool_.data() + fresh + index * kLanes<float>;
      for (Index draw = 0; draw < draws; draw += 4 * kInterleaved) {
        std::array<Bits, kInterleaved> radial;
        std::array<Bits, kInterleaved> angular;
        for (std::size_t i = 0; i < kInterleaved; i += 2) {
          radial[i] = generator.next();
          radial[i + 1] = generator.next();
          // The halves of one word lead two angles, which are thus independent down to 5e-5 radians.
          angular[i] = generator.next();
          angular[i + 1] = rotate_left(angular[i], 16);
        }
        std::array<Lanes<float>, kInterleaved> first;
        std::array<Lanes<float>, kInterleaved> second;
        box_muller(radial, angular, first, second);
        for (std::size_t i = 0; i < kInterleaved; ++i) {
          const Index at = (draw / 2 + 2 * static_cast<Index>(i)) * half_round;
          store(out + at, first[i]);
          store(out + at + half_round, second[i]);
        }
      }
      generators_[index] = generator;
    }
  }

  Index members_;
  Buffer<Xoshiro> generators_;
  Buffer<float> pool_;
  Index used_ = 0, end_ = 0;
};

}  // namespace bamcafe
