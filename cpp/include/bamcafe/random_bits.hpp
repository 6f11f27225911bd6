// Random bits, one generator in each SIMD lane.
#pragma once

#include <array>
#include <cstdint>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

using Bits = Lanes<std::uint32_t>;

/// Names a family of streams. Streams that differ in any field, or in the member, are independent.
struct StreamKey {
  std::uint64_t seed = 0;
  std::uint32_t purpose = 0;
  std::uint64_t cycle = 0;
};

inline Bits rotate_left(Bits x, unsigned by) { return (x << by) | (x >> (32U - by)); }

/// Threefry-4x32 with 20 rounds (Salmon et al. 2011): for each key, a bijection of the counter that looks random.
[[gnu::always_inline]] inline std::array<Bits, 4> threefry(std::array<Bits, 4> x,
                                                           const std::array<std::uint32_t, 4>& key) {
  constexpr std::array<std::array<unsigned, 2>, 8> kRotations{
      {{10, 26}, {11, 21}, {13, 27}, {23, 5}, {6, 20}, {17, 11}, {25, 10}, {18, 20}}};
  const std::array<std::uint32_t, 5> schedule{key[0], key[1], key[2], key[3],
                                              0x1BD11BDAU ^ key[0] ^ key[1] ^ key[2] ^ key[3]};
  const auto inject = [&](unsigned count) {
    for (unsigned word = 0; word < 4; ++word) x[word] += schedule[(count + word) % 5];
    x[3] += count;
  };
  inject(0);
#pragma GCC unroll 20
  for (unsigned round = 0; round < 20; ++round) {
    Bits& first = x[round % 2 == 0 ? 1 : 3];
    Bits& second = x[round % 2 == 0 ? 3 : 1];
    x[0] += first;
    first = rotate_left(first, kRotations[round % 8][0]) ^ x[0];
    x[2] += second;
    second = rotate_left(second, kRotations[round % 8][1]) ^ x[2];
    if (round % 4 == 3) inject(round / 4 + 1);
  }
  return x;
}

/// xoshiro128+ (Blackman and Vigna 2021). Its lowest bits are linear, so they serve only as a number's last digits.
struct Xoshiro {
  std::array<Bits, 4> s;

  Bits next() {
    const Bits result = s[0] + s[3];
    // Three-way exclusive ors are one instruction each with AVX-512.
    const Bits mixed = s[1] ^ s[3];
    s = {s[0] ^ mixed, s[0] ^ s[1] ^ s[2], s[0] ^ s[2] ^ (s[1] << 9U), rotate_left(mixed, 11)};
    return result;
  }

  /// xoshiro128++, whose bits are all good.
  Bits next_whole() {
    const Bits first = s[0];
    return rotate_left(next(), 7) + first;
  }
};

/// Two generators for each of some members, with the lanes in the order [generator of a member][member]. So the members
/// of one double-precision register fill a 32-bit one. The bands of a grid have streams of their own.
inline void seed_generators(Buffer<Xoshiro>& generators, const StreamKey& key, Index first_member, Index band) {
  const auto word = [](std::uint64_t value, unsigned which) { return std::uint32_t(value >> (32U * which)); };
  const auto members = std::uint32_t(length(generators) * kLanes<float> / 2);
  const std::uint64_t first = 2 * static_cast<std::uint64_t>(first_member);
  Bits lanes{};
  for (Index lane = 0; lane < kLanes<float>; ++lane) lanes[lane] = std::uint32_t(lane);
  for (Xoshiro& generator : generators) {
    const Bits low = word(first, 0) + (lanes < members ? 2 * lanes : 2 * (lanes - members) + 1);
    const Bits high = word(first, 1) + (low < word(first, 0) ? broadcast(1U) : Bits{});
    generator.s = threefry({low, high, broadcast(word(key.cycle, 0)), broadcast(word(key.cycle, 1))},
                           {word(key.seed, 0), word(key.seed, 1), key.purpose, std::uint32_t(band)});
    lanes += std::uint32_t{kLanes<float>};
  }
}

}  // namespace bamcafe
