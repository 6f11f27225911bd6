// Models of a few variables. Each maps one register for each variable to its drift.
#pragma once

#include <array>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

template <class T, std::size_t Variables>
using Point = std::array<Lanes<T>, Variables>;

/// `gamma2` and `gamma3` are already divided by delta.
struct Triad {
  static constexpr std::size_t kVariables = 3;
  double gamma1, gamma2, gamma3, l12, l13, l23, interaction, forcing;

  template <class T>
  [[nodiscard]] Point<T, 3> drift(const Point<T, 3>& x) const {
    const auto [u1, u2, u3] = x;
    return {T(forcing) - T(gamma1) * u1 + T(l12) * u2 + T(l13) * u3 + T(interaction) * u1 * u2,
            T(l23) * u3 - T(l12) * u1 - T(gamma2) * u2 - T(interaction) * u1 * u1,
            T(-l13) * u1 - T(l23) * u2 - T(gamma3) * u3};
  }
};

struct TriadOU {
  static constexpr std::size_t kVariables = 3;
  double gamma1, l12, l13, interaction, forcing, damping2, mean2, damping3, mean3;

  template <class T>
  [[nodiscard]] Point<T, 3> drift(const Point<T, 3>& x) const {
    const auto [u1, u2, u3] = x;
    return {T(forcing) - T(gamma1) * u1 + T(l12) * u2 + T(l13) * u3 + T(interaction) * u1 * u2,
            T(damping2) * (T(mean2) - u2), T(damping3) * (T(mean3) - u3)};
  }
};

/// Burgers, Jin and van Oldenborgh (2005).
struct RechargeOscillator {
  static constexpr std::size_t kVariables = 2;
  double damping_t, damping_h, frequency;

  template <class T>
  [[nodiscard]] Point<T, 2> drift(const Point<T, 2>& x) const {
    const auto [temperature, heat] = x;
    return {T(frequency) * heat - T(damping_t) * temperature, T(-frequency) * temperature - T(damping_h) * heat};
  }
};

}  // namespace bamcafe
