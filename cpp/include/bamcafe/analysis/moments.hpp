// The mean and the spread of one padded row of members.
#pragma once

#include <algorithm>
#include <array>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

template <class T>
Lanes<double> load_doubles(const T* from) {
  if constexpr (sizeof(T) == sizeof(double)) {
    return load(from);
  } else {
    return load_floats<double>(from);
  }
}

template <Index Count = kLanes<double>>
double sum_of_lanes(typename VectorOf<double, Count>::Type x) {
  if constexpr (Count == 2) {
    return x[0] + x[1];
  } else {
    const auto halves = bit_cast<std::array<typename VectorOf<double, Count / 2>::Type, 2>>(x);
    return sum_of_lanes<Count / 2>(halves[0] + halves[1]);
  }
}

/// `x` with zeros from lane `count` on.
inline Lanes<double> first_lanes(Lanes<double> x, Index count) {
  Lanes<double> numbers{};
  for (Index lane = 0; lane < kLanes<double>; ++lane) numbers[lane] = double(lane);
  return numbers < double(count) ? x : Lanes<double>{};
}

struct Moments {
  double mean, variance;
};

/// It sums differences from the first member, which keep their digits however far the row is from zero.
template <class T>
Moments moments(const T* row, Index members) {
  const double origin = row[0];
  Lanes<double> sums{}, squares{};
  for (Index k = 0; k < members; k += kLanes<double>) {
    Lanes<double> x = load_doubles(row + k) - origin;
    if (members - k < kLanes<double>) x = first_lanes(x, members - k);
    sums += x;
    squares += x * x;
  }
  const double sum = sum_of_lanes(sums), shift = sum / double(members);
  return {origin + shift, std::max(sum_of_lanes(squares) - sum * shift, 0.0) / double(members - 1)};
}

}  // namespace bamcafe
