// Standard normal numbers for a block of members.
#pragma once

#include <algorithm>
#include <array>
#include <cstdint>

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

}  // namespace detail

/// The Box-Muller transform, in single precision, on `Count` registers at once.
///
/// The top 31 bits of `radial` give u in (0, 1] and the radius sqrt(-2 ln u), which reaches 6.66. `angular` gives an
/// angle on a half circle, and the last bit of `radial` picks the half. The polynomials are minimax fits, with a
/// relative error of at most 1.1e-6.
template <std::size_t Count>
[[gnu::always_inline]] inline void box_muller(const std::array<Bits, Count>& radial,
                                              const std::array<Bits, Count>& angular,
                                              std::array<Lanes<float>, Count>& first,
                                              std::array<Lanes<float>, Count>& second) {
  using Floats = Lanes<float>;
  using Integers = Lanes<std::int32_t>;
  constexpr std::array<float, 7> kLog{-2.00000195F,  1.00002226F,  -0.666290136F, 0.498194637F,
                                      -0.409927114F, 0.373359917F, -0.237923735F};             // -2 ln(1 + f) / f
  constexpr std::array<float, 4> kSin{3.14158202F, -5.16714275F, 2.54189855F, -0.554634913F};  // sin(pi x) / x, in x^2
  constexpr std::array<float, 5> kCos{0.999999953F, -4.93479286F, 4.05841189F, -1.33188001F, 0.219696441F};
  constexpr std::int32_t kRootHalf = 0x3F3504F3;  // the bits of sqrt(1/2)
  constexpr float kMinusTwoLn2 = -1.38629436F;

  // u = 2^exponent (1 + f), with 1 + f from sqrt(1/2) to sqrt(2).
  std::array<Floats, Count> f;
  std::array<Floats, Count> radius;
  for (std::size_t i = 0; i < Count; ++i) {
    const Floats scaled = __builtin_convertvector(bit_cast<Integers>(radial[i] >> 1U), Floats) + 0.5F;  // 2^31 u
    const Integers shifted = bit_cast<Integers>(scaled) - (kRootHalf + (31 << 23));
    f[i] = bit_cast<Floats>((shifted & 0x7FFFFF) + kRootHalf) - 1.0F;
    radius[i] = __builtin_convertvector(shifted >> 23, Floats) * kMinusTwoLn2;
  }
  const auto logarithm = detail::polynomial(kLog, f);
  for (std::size_t i = 0; i < Count; ++i) radius[i] = square_root<float>(radius[i] + f[i] * logarithm[i]);

  std::array<Floats, Count> x;
  std::array<Floats, Count> squared;
  for (std::size_t i = 0; i < Count; ++i) {
    x[i] = __builtin_convertvector(bit_cast<Integers>(angular[i]), Floats) * 0x1p-32F;
    squared[i] = x[i] * x[i];
  }
  const auto sine = detail::polynomial(kSin, squared);
  const auto cosine = detail::polynomial(kCos, squared);
  for (std::size_t i = 0; i < Count; ++i) {
    const auto with_sign = bit_cast<Floats>(bit_cast<Bits>(radius[i]) ^ (radial[i] << 31U));
    first[i] = with_sign * cosine[i];
    second[i] = with_sign * (x[i] * sine[i]);
  }
}

/// Each member's own sequence of normal numbers, made a few draws ahead in a pool laid out [draw][member].
///
/// A member has two generators, so that the members of one double-precision register fill a 32-bit one. Its sequence
/// depends only on the key and its number: not on the block, the precision of the state or the instruction set.
class NormalStream {
 public:
  static constexpr Index kDraws = 32;

  /// `members` is a multiple of kLanes<double>.
  explicit NormalStream(Index members)
      : members_(members), generators_(2 * members / kLanes<float>), pool_(kDraws * members) {}

  void seed(const StreamKey& key, Index first_member) {
    const auto word = [](std::uint64_t value, unsigned which) { return std::uint32_t(value >> (32U * which)); };
    Index member = first_member;
    std::uint64_t half = 0;
    for (Xoshiro& generator : generators_) {
      std::array<Bits, 4> counter{Bits{}, Bits{}, broadcast(word(key.cycle, 0)), broadcast(word(key.cycle, 1))};
      for (Index lane = 0; lane < kLanes<float>; ++lane) {
        const std::uint64_t stream = 2 * static_cast<std::uint64_t>(member) + half;
        counter[0][lane] = word(stream, 0);
        counter[1][lane] = word(stream, 1);
        if (++member == first_member + members_) {
          member = first_member;
          half = 1;
        }
      }
      generator.s = threefry(counter, {word(key.seed, 0), word(key.seed, 1), key.purpose, 0});
    }
    used_ = length(pool_);
  }

  struct Draws {
    const float* values;
    Index count;
  };

  /// Up to `wanted` further values, in the order [draw][member]. Asking for whole draws gives whole draws.
  Draws take(Index wanted) {
    if (used_ == length(pool_)) refill();
    const Draws draws{pool_.data() + used_, std::min(wanted, length(pool_) - used_)};
    used_ += draws.count;
    return draws;
  }

 private:
  static constexpr std::size_t kInterleaved = 4;

  [[gnu::noinline]] void refill() {
    const Index half_round = 2 * members_;  // a round gives two draws from each of a member's two generators
    for (Index index = 0; index < length(generators_); ++index) {
      Xoshiro generator = generators_[index];
      float* out = pool_.data() + index * kLanes<float>;
      for (Index draw = 0; draw < kDraws; draw += 4 * kInterleaved) {
        std::array<Bits, kInterleaved> radial;
        std::array<Bits, kInterleaved> angular;
        for (std::size_t i = 0; i < kInterleaved; ++i) {
          radial[i] = generator.next();
          angular[i] = generator.next();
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
    used_ = 0;
  }

  Index members_;
  Buffer<Xoshiro> generators_;  // lanes in the order [generator of a member][member]
  Buffer<float> pool_;
  Index used_ = 0;
};

}  // namespace bamcafe
