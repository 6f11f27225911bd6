// Increments that share the normal's first five moments, for a block of members.
#pragma once

#include <array>
#include <cstdint>

#include "bamcafe/lanes.hpp"
#include "bamcafe/random_bits.hpp"

namespace bamcafe {

/// A draw is +-sqrt(1 - sqrt(2/3)) with chance 3/8 each, or +-sqrt(1 + sqrt(6)) with chance 1/8 each.
///
/// It takes two bits of a word: one that is set a quarter of the time, for the size, and one for the sign. The `table`
/// repeats the four values. Of doubles it holds the upper halves, and every lower half becomes its first entry.
struct MatchedDraw {
  Bits table, shift;

  template <class T>
  [[nodiscard, gnu::always_inline]] Lanes<T> from(Bits words) const {
#if defined(__AVX512F__)
    return bit_cast<Lanes<T>>(
        _mm512_maskz_permutevar_ps(0xFFFF, bit_cast<__m512>(table), bit_cast<__m512i>(words >> shift)));
#elif defined(__AVX2__)
    return bit_cast<Lanes<T>>(_mm256_permutevar_ps(bit_cast<__m256>(table), bit_cast<__m256i>(words >> shift)));
#else
    const Bits bits = words >> shift[0];
    return bit_cast<Lanes<T>>(((bits & 1U) == 0U ? broadcast(table[0]) : broadcast(table[1])) | (bits >> 1U << 31U));
#endif
  }
};

/// Each of a step's draws has a word of its own, which serves it for 16 steps. So a kernel's loop needs one shift and
/// one permute for a draw. As in NormalStream, a member's sequence depends only on the key and its number.
template <class T>
class MatchedStream {
 public:
  MatchedStream(Index members, Index draws_in_step)
      : members_(members),
        draws_(round_up(draws_in_step, 2)),
        generators_(2 * members / kLanes<float>),
        words_(draws_ * members / kLanes<T>) {
    // The doubles' digits are those that bring the second and the fourth moments nearest to 1 and 3.
    constexpr std::uint32_t kNear = sizeof(T) == sizeof(double) ? 0x3FDB6A79U : 0x3EDB53B4U;
    constexpr std::uint32_t kFar = sizeof(T) == sizeof(double) ? 0x3FFDB76BU : 0x3FEDBB5CU;
    for (Index lane = 0; lane < kLanes<float>; ++lane)
      draw_.table[lane] = (lane % 2 == 0 ? kNear : kFar) | (lane % 4 < 2 ? 0 : 0x80000000U);
  }

  void seed(const StreamKey& key, Index first_member, Index band = 0) {
    seed_generators(generators_, key, first_member, band);
    steps_ = 0;
  }

  void begin_step() {
    if (steps_ % kStepsInWord == 0) refill();
    draw_.shift = broadcast(2 * (steps_++ % kStepsInWord));
    next_ = words_.data();
  }

  [[nodiscard]] const MatchedDraw& draw() const { return draw_; }

  /// The words for so many further registers of this step, in the order [draw][member].
  const Bits* take(Index registers) { return (next_ += registers) - registers; }

 private:
  static constexpr std::uint32_t kStepsInWord = 16;

  [[gnu::noinline]] void refill() {
    const Index pair = 2 * members_ / kLanes<T>;  // the registers of one draw from each of a member's two generators
    for (Index index = 0; index < length(generators_); ++index) {
      Xoshiro generator = generators_[index];
      for (Index at = index * kLanes<float> / kLanes<T>, end = length(words_); at < end; at += pair) {
        const Bits first = generator.next_whole(), word = first & (generator.next_whole() | 0xAAAAAAAAU);
        if constexpr (sizeof(T) == sizeof(double)) {
          words_[at] = interleave<0>(Bits{}, word);
          words_[at + 1] = interleave<kLanes<double>>(Bits{}, word);
        } else {
          words_[at] = word;
        }
      }
      generators_[index] = generator;
    }
  }

  MatchedDraw draw_{};
  Index members_, draws_;
  Buffer<Xoshiro> generators_;
  Buffer<Bits> words_;  // for doubles, in the upper halves
  const Bits* next_ = nullptr;
  std::uint32_t steps_ = 0;
};

}  // namespace bamcafe
