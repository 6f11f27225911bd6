// The Lorenz 96 family. A state is [variable], with one register of members for each variable.
#pragma once

#include "bamcafe/lanes.hpp"
#include "bamcafe/models/ring.hpp"

namespace bamcafe {

struct Lorenz96 {
  Index sites;
  double forcing, damping, advection;

  [[nodiscard]] Index variables() const { return sites; }

  template <class T>
  void drift(const Lanes<T>* x, Lanes<T>* dx) const {
    const T a = T(advection), d = T(damping), f = T(forcing);
    for_sites(x, sites, 0, sites, [=](Index i, auto u) { dx[i] = a * (u(1) - u(-2)) * u(-1) + (f - d * u(0)); });
  }
};

/// The slow layer that both two-layer models share. The state is u, then the fast variables of each site in turn.
struct SlowLayer {
  Index sites, fast_per_site;
  double coupling;  // h c / fast_per_site
  double forcing;

  [[nodiscard]] Index variables() const { return sites * (1 + fast_per_site); }

  /// fast(first, last, push) sets the drift of a site's fast variables, given coupling * u, and returns their sum.
  template <class T, class Fast>
  void drift(const Lanes<T>* x, Lanes<T>* dx, const Fast& fast) const {
    const T k = T(coupling), f = T(forcing);
    const Index each = fast_per_site;
    for_sites(x, sites, 0, sites, [=](Index i, auto u) {
      const Lanes<T> sum = fast(i * each, (i + 1) * each, k * u(0));
      dx[i] = (u(1) - u(-2)) * u(-1) + (f - u(0)) - k * sum;
    });
  }
};

/// The fast variables form one ring of sites * fast_per_site values.
struct Lorenz96TwoLayer {
  SlowLayer slow;
  double c, b;

  [[nodiscard]] Index variables() const { return slow.variables(); }

  template <class T>
  void drift(const Lanes<T>* x, Lanes<T>* dx) const {
    const T advection = T(b * c), damping = T(c);
    const Lanes<T>* ring = x + slow.sites;
    Lanes<T>* dv = dx + slow.sites;
    const Index size = slow.sites * slow.fast_per_site;
    slow.drift<T>(x, dx, [=](Index first, Index last, Lanes<T> push) {
      Lanes<T> sum{};
      for_sites(ring, size, first, last, [&](Index j, auto v) {
        sum += v(0);
        dv[j] = advection * v(1) * (v(-1) - v(2)) + (push - damping * v(0));
      });
      return sum;
    });
  }
};

/// The fast variables are Ornstein-Uhlenbeck processes.
struct Lorenz96SP {
  SlowLayer slow;
  double fast_damping, fast_mean;

  [[nodiscard]] Index variables() const { return slow.variables(); }

  template <class T>
  void drift(const Lanes<T>* x, Lanes<T>* dx) const {
    const T damping = T(fast_damping), pull = T(fast_damping * fast_mean);
    const Lanes<T>* v = x + slow.sites;
    Lanes<T>* dv = dx + slow.sites;
    slow.drift<T>(x, dx, [=](Index first, Index last, Lanes<T> /*push*/) {
      Lanes<T> sum{};
      for (Index j = first; j < last; ++j) {
        sum += v[j];
        dv[j] = pull - damping * v[j];
      }
      return sum;
    });
  }
};

}  // namespace bamcafe
