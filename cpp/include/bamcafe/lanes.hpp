// One SIMD register of ensemble members, and storage that suits it.
#pragma once

#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <new>
#include <utility>
#include <vector>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

namespace bamcafe {

using Index = std::ptrdiff_t;

#if defined(__AVX512F__)
inline constexpr Index kRegisterBytes = 64;
#elif defined(__AVX2__)
inline constexpr Index kRegisterBytes = 32;
#else
inline constexpr Index kRegisterBytes = 16;
#endif
inline constexpr Index kCacheLine = 64;

template <class T, Index Count>
struct VectorOf {
  using Type __attribute__((vector_size(Count * sizeof(T)))) = T;
};

template <class T>
inline constexpr Index kLanes = kRegisterBytes / sizeof(T);

/// Arithmetic on Lanes is elementwise, so a member's result does not depend on which members share its register.
template <class T>
using Lanes = typename VectorOf<T, kLanes<T>>::Type;

constexpr Index divide_up(Index n, Index size) { return (n + size - 1) / size; }
constexpr Index round_up(Index n, Index size) { return divide_up(n, size) * size; }

template <class To, class From>
To bit_cast(const From& from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(static_cast<void*>(&to), static_cast<const void*>(&from), sizeof to);
  return to;
}

template <class T>
Lanes<T> broadcast(T value) {
  return value - Lanes<T>{};
}

template <class T>
Lanes<T> load(const T* from) {
  Lanes<T> lanes;
  std::memcpy(&lanes, from, sizeof lanes);
  return lanes;
}

template <class T>
void store(T* to, Lanes<T> lanes) {
  using Unaligned __attribute__((aligned(alignof(T)))) = Lanes<T>;
  *reinterpret_cast<Unaligned*>(to) = lanes;  // unlike memcpy, this tells the compiler that only T values change
}

/// Loads kLanes<T> floats as T.
template <class T>
Lanes<T> load_floats(const float* from) {
  if constexpr (sizeof(T) == sizeof(float)) {
    return load(from);
  } else {
    // GCC splits the generic conversion into halves, so the wide registers name their instruction.
#if defined(__AVX512F__)
    return _mm512_maskz_cvtps_pd(0xFF, _mm256_loadu_ps(from));
#elif defined(__AVX2__)
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#else
    return Lanes<T>{from[0], from[1]};
#endif
  }
}

template <Index From, class Vector, std::size_t... Lane>
Vector interleave(Vector a, Vector b, std::index_sequence<Lane...> /*lanes*/) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, (From + Lane / 2 + Lane % 2 * sizeof...(Lane))...);
#else
  return __builtin_shuffle(a, b, decltype(a < b){(From + Lane / 2 + Lane % 2 * sizeof...(Lane))...});
#endif
}

/// Interleaves the lanes of `a` and `b`, from lane `From` on.
template <Index From, class Vector>
Vector interleave(Vector a, Vector b) {
  return interleave<From>(a, b, std::make_index_sequence<sizeof a / sizeof a[0]>{});
}

/// The compiler makes this one instruction, given -fno-math-errno.
template <class T>
Lanes<T> square_root(Lanes<T> x) {
  Lanes<T> root;
  for (Index lane = 0; lane < kLanes<T>; ++lane) root[lane] = std::sqrt(x[lane]);
  return root;
}

/// Gives each buffer whole cache lines, so that two threads never write to one line.
template <class T>
struct CacheAligned {
  using value_type = T;
  CacheAligned() = default;
  template <class Other>
  explicit CacheAligned(const CacheAligned<Other>& /*unused*/) {}

  T* allocate(std::size_t count) {
    const auto bytes = static_cast<std::size_t>(round_up(static_cast<Index>(count * sizeof(T)), kCacheLine));
    return static_cast<T*>(::operator new(bytes, std::align_val_t{kCacheLine}));
  }
  void deallocate(T* data, std::size_t /*count*/) {
    ::operator delete(static_cast<void*>(data), std::align_val_t{kCacheLine});
  }
  bool operator==(const CacheAligned& /*unused*/) const { return true; }
  bool operator!=(const CacheAligned& /*unused*/) const { return false; }
};

template <class T>
using Buffer = std::vector<T, CacheAligned<T>>;

template <class Container>
Index length(const Container& container) {
  return static_cast<Index>(container.size());
}

}  // namespace bamcafe
