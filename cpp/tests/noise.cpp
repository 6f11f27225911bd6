// The random bits, and the normal numbers made from them.
#include <algorithm>
#include <array>
#include <cmath>
#include <cstdint>

#include "bamcafe/random_bits.hpp"
#include "check.hpp"
#include "ensembles.hpp"

namespace bamcafe::tests {
namespace {

// Each statistic may stray by this many standard errors, so a right sampler fails one in 1.7 million of them.
constexpr double kErrors = 5;

/// The mean of a[i] b[i + shift], in standard errors of independent numbers.
double correlation(const std::vector<float>& a, const std::vector<float>& b, Index shift = 0) {
  double sum = 0;
  for (Index i = 0; i + shift < length(a); ++i) sum += double(a[i]) * b[i + shift];
  return sum / std::sqrt(double(length(a) - shift));
}

TEST(threefry_gives_the_known_answers_of_random123) {
  using Words = std::array<std::uint32_t, 4>;
  struct Known {
    Words counter, key, answer;
  };
  constexpr Words kOnes{~0U, ~0U, ~0U, ~0U};
  for (const auto& [counter, key, answer] : {Known{{}, {}, {0x9c6ca96a, 0xe17eae66, 0xfc10ecd4, 0x5256a7d8}},
                                             Known{kOnes, kOnes, {0x2a881696, 0x57012287, 0xf6c7446e, 0xa16a6732}},
                                             Known{{0x243f6a88, 0x85a308d3, 0x13198a2e, 0x03707344},
                                                   {0xa4093822, 0x299f31d0, 0x082efa98, 0xec4e6c89},
                                                   {0x59cd1dbb, 0xb8879579, 0x86b5d00c, 0xac8b6d84}}}) {
    const auto found =
        threefry({broadcast(counter[0]), broadcast(counter[1]), broadcast(counter[2]), broadcast(counter[3])}, key);
    for (std::size_t word = 0; word < 4; ++word)
      for (Index lane = 0; lane < kLanes<std::uint32_t>; ++lane) CHECK(found[word][lane] == answer[word]);
  }
}

TEST(numbers_have_the_moments_of_a_normal_distribution) {
  const auto numbers = normals(kKey, 1000, 1000);
  constexpr std::array<double, 9> kMoments{1, 0, 1, 0, 3, 0, 15, 0, 105};
  std::array<double, 5> sums{};
  for (const double x : numbers) {
    double power = 1;
    for (double& sum : sums) sum += std::exchange(power, power * x);
  }
  for (std::size_t k = 1; k < sums.size(); ++k) {
    const double error = std::sqrt((kMoments[2 * k] - kMoments[k] * kMoments[k]) / sums[0]);
    CHECK_NEAR(sums[k] / sums[0], kMoments[k], kErrors * error);
  }
}

TEST(both_tails_hold_the_right_share) {
  const auto numbers = normals(kKey, 2000, 2000);
  for (const float level : {0.5F, 1.0F, 2.0F, 3.0F, 4.0F}) {
    const double share = std::erfc(level / std::sqrt(2.0)) / 2, expected = share * double(numbers.size());
    for (const float sign : {-1.0F, 1.0F}) {
      const auto count = std::count_if(numbers.begin(), numbers.end(), [=](float x) { return sign * x > level; });
      CHECK_NEAR(double(count), expected, kErrors * std::sqrt(expected * (1 - share)));
    }
  }
}

// No sample is large enough to count events at 6 sigma, so this checks the map from bits to radius instead.
TEST(the_chance_of_passing_a_radius_is_right_out_to_the_rarest_bits) {
  for (std::uint32_t rank = 0; rank < 1U << 31U; rank += 1 + rank / 50) {
    std::array<Lanes<float>, 1> first, second;
    box_muller<1>({broadcast(rank)}, {broadcast(rank * 2654435761U)}, first, second);
    const double squared = double(first[0][0]) * first[0][0] + double(second[0][0]) * second[0][0];
    const double expected = -2 * std::log((rank + 0.5) * 0x1p-31);
    CHECK_NEAR(squared, expected, 3e-5 * (1 + expected));  // the error of the polynomials for ln, sin and cos
  }
}

TEST(draws_members_and_keys_are_uncorrelated) {
  constexpr Index kMembers = 200, kDraws = 500;
  const auto numbers = normals(kKey, kMembers, kDraws);
  for (const Index shift : {1, 2, 3, 4, 8, 16, 32}) {
    CHECK_NEAR(correlation(numbers, numbers, shift), 0, kErrors);
    CHECK_NEAR(correlation(numbers, numbers, shift * kDraws), 0, kErrors);
  }
  constexpr std::uint64_t kHigh = std::uint64_t{1} << 32U;
  const auto [seed, purpose, cycle] = kKey;
  for (const StreamKey& other : {StreamKey{seed + 1, purpose, cycle}, StreamKey{seed + kHigh, purpose, cycle},
                                 StreamKey{seed, purpose + 1, cycle}, StreamKey{seed, purpose, cycle + 1},
                                 StreamKey{seed, purpose, cycle + kHigh}})
    CHECK_NEAR(correlation(numbers, normals(other, kMembers, kDraws)), 0, kErrors);
  CHECK_NEAR(correlation(numbers, normals(kKey, kMembers, kDraws, Index{kHigh})), 0, kErrors);
}

TEST(a_members_numbers_depend_only_on_the_key_and_its_number) {
  constexpr Index kDraws = 1001;
  const auto all = normals(kKey, 77, kDraws);
  CHECK(normals(kKey, 77, kDraws, 0, 3) == all);
  for (const Index member : {0, 5, 16, 76}) {
    const auto alone = normals(kKey, 1, 37, member);
    CHECK(std::equal(alone.begin(), alone.end(), all.begin() + member * kDraws));
  }
}

}  // namespace
}  // namespace bamcafe::tests
