// The sine transform of a row of registers, which is one transform for each member.
#pragma once

#include <array>
#include <cmath>
#include <vector>

#include "bamcafe/lanes.hpp"
#include "bamcafe/laws.hpp"

namespace bamcafe {

/// out[k] = sum of f[j] sin(j k pi / n), for j and k from 1 to n - 1, where n is a power of 2. Twice gives f n / 2.
///
/// This is the series of f[j] sin(j t) at n - 1 angles. Wherever cos(m t) = c, a series of 2m terms equals one of m,
/// because sin((m + j) t) = 2c sin(j t) + sin((m - j) t). So the angles are halved into a tree, by the sign of c, until
/// one term is left. All of it is real and in place, with three operations for two values on each level.
///
/// No library is used. FFTW is under the GPL. With pocketfft, as SciPy has it, the transforms along x alone take four
/// times as long as the gyre's whole step does with this.
template <class T>
class SineTransform {
 public:
  explicit SineTransform(Index n) : n_(n), nodes_(n), rest_(n), series_(n) {
    // Node i holds the angles t with cos(terms * t) = cos(angle[i]). Its children are 2i and 2i + 1.
    std::vector<double> angle(n, kPi / 2);
    for (Index i = 1; i < n; ++i) {
      if (i > 1) angle[i] = i % 2 == 0 ? angle[i / 2] / 2 : kPi - angle[i / 2] / 2;
      nodes_[i] = {T(2 * std::cos(angle[i] / 2)), T(std::sin(angle[i])), std::lround(angle[i] / kPi * double(n))};
    }
  }

  /// `out` may be `f`. Neither's places 0 and n are touched.
  void operator()(const Lanes<T>* f, Lanes<T>* out) {
    Lanes<T>*rest = rest_.data(), *series = series_.data();
    // The sums are the series where cos(m t) = 0, and the differences where sin(m t) = 0.
    for (Index m = n_ / 2; m > 0; m /= 2, f = rest) {
      for (Index j = 1; j < m; ++j) {
        const Lanes<T> near = f[j], far = f[2 * m - j];
        series[j] = near + far;
        rest[j] = near - far;
      }
      series[m] = f[m];
      descend(series, m, 1, out);
    }
  }

 private:
  static constexpr Index kInRegisters = 8;

  struct Node {
    T twice_cosine;  // of its first child
    T sine;          // this and `place` serve where it is a leaf
    Index place;
  };

  /// Turns the terms 1 to 2m into two series of m terms: that for c, and then that for -c.
  [[gnu::always_inline]] static void halve(Lanes<T>* f, Index m, T twice_c) {
    for (Index j = 1; j <= m / 2; ++j) {
      const Lanes<T> low = f[m + j], high = f[2 * m - j], first = f[j] + high, last = f[m - j] + low;
      f[j] = first + twice_c * low;
      f[m + j] = first - twice_c * low;
      f[m - j] = last + twice_c * high;
      f[2 * m - j] = last - twice_c * high;
    }
    const Lanes<T> middle = f[m], end = f[2 * m];
    f[m] = middle + twice_c * end;
    f[2 * m] = middle - twice_c * end;
  }

  void descend(Lanes<T>* f, Index terms, Index node, Lanes<T>* out) const {
    if (terms == 1) {
      finish<1>(f, node, out);
    } else if (terms == kInRegisters) {
      std::array<Lanes<T>, kInRegisters + 1> held;
#pragma GCC unroll 8
      for (Index j = 1; j <= kInRegisters; ++j) held[j] = f[j];
      finish<kInRegisters>(held.data(), node, out);
    } else {
      halve(f, terms / 2, nodes_[node].twice_cosine);
      descend(f, terms / 2, 2 * node, out);
      descend(f + terms / 2, terms / 2, 2 * node + 1, out);
    }
  }

  template <Index Terms>
  [[gnu::always_inline]] void finish(Lanes<T>* f, Index node, Lanes<T>* out) const {
    if constexpr (Terms == 1) {
      out[nodes_[node].place] = nodes_[node].sine * f[1];
    } else {
      halve(f, Terms / 2, nodes_[node].twice_cosine);
      finish<Terms / 2>(f, 2 * node, out);
      finish<Terms / 2>(f + Terms / 2, 2 * node + 1, out);
    }
  }

  Index n_;
  std::vector<Node> nodes_;
  Buffer<Lanes<T>> rest_, series_;
};

}  // namespace bamcafe
