// The Lorenz 96 family. A state is [variable], with one register of members for each variable.
//
// A model states its drift ring by ring, in the order of the state: ring(first, sites, formula) takes formula(i, u) as
// the drift at site i, where u[k] is the value k sites along. A ring may have moved on by the time that the next is
// stated, so what a later ring needs of it goes into `kept`, which has a register for each site.
#pragma once

#include <type_traits>
#include <vector>

#include "bamcafe/lanes.hpp"

namespace bamcafe {

struct Lorenz96 {
  Index sites;
  double forcing, damping, advection;

  [[nodiscard]] Index variables() const { return sites; }
  [[nodiscard]] static Index kept() { return 0; }

  template <class T, class Ring>
  void drift(const Lanes<T>* /*x*/, Lanes<T>* /*kept*/, const Ring& ring) const {
    const T a = T(advection), d = T(damping), f = T(forcing);
    ring(0, sites, [=](Index /*i*/, const auto& u) { return a * (u[1] - u[-2]) * u[-1] + (f - d * u[0]); });
  }
};

/// The slow layer that both two-layer models share. The state is u, then the fast variables of each site in turn.
struct SlowLayer {
  Index sites, fast_per_site;
  double coupling;  // h c / fast_per_site
  double forcing;

  [[nodiscard]] Index fast() const { return sites * fast_per_site; }

  /// Calls keep(i, coupling * u) at each site.
  template <class T, class Ring, class Keep>
  void drift(const Lanes<T>* x, const Ring& ring, const Keep& keep) const {
    const T k = T(coupling), f = T(forcing);
    const auto with = [&](auto each) {
      ring(0, sites, [=, fast = x + sites](Index i, const auto& u) {
        keep(i, k * u[0]);
        return (u[1] - u[-2]) * u[-1] + (f - u[0]) - k * sum<T>(fast + i * each, each);
      });
    };
    // With few fast variables, a loop over them would cost more than the rest of the site.
    if (fast_per_site == 4) {
      with(std::integral_constant<Index, 4>{});
    } else {
      with(fast_per_site);
    }
  }

  template <class T>
  static Lanes<T> sum(const Lanes<T>* v, Index count) {
    Lanes<T> total = v[0];
    for (Index j = 1; j < count; ++j) total += v[j];
    return total;
  }
};

/// The fast variables form one ring of sites * fast_per_site values.
class Lorenz96TwoLayer {
 public:
  Lorenz96TwoLayer(SlowLayer slow, double c, double b) : slow_(slow), c_(c), b_(b) {
    for (Index j = 0; j < slow.fast(); ++j) site_of_.push_back(j / slow.fast_per_site * kRegisterBytes);
  }

  [[nodiscard]] Index variables() const { return slow_.sites + slow_.fast(); }
  [[nodiscard]] Index kept() const { return slow_.sites; }

  template <class T, class Ring>
  void drift(const Lanes<T>* x, Lanes<T>* kept, const Ring& ring) const {
    const T advection = T(b_ * c_), damping = T(c_);
    slow_.drift<T>(x, ring, [=](Index i, Lanes<T> push) { kept[i] = push; });
    ring(slow_.sites, slow_.fast(), [=, site_of = site_of_.data()](Index j, const auto& v) {
      const auto push = *reinterpret_cast<const Lanes<T>*>(reinterpret_cast<const char*>(kept) + site_of[j]);
      return advection * v[1] * (v[-1] - v[2]) + (push - damping * v[0]);
    });
  }

 private:
  SlowLayer slow_;
  double c_, b_;
  std::vector<Index>
      site_of_;  // each fast variable's place in `kept`, in bytes: a shift would compete with the vectors
};

/// The fast variables are Ornstein-Uhlenbeck processes.
struct Lorenz96SP {
  SlowLayer slow;
  double fast_damping, fast_mean;

  [[nodiscard]] Index variables() const { return slow.sites + slow.fast(); }
  [[nodiscard]] static Index kept() { return 0; }

  template <class T, class Ring>
  void drift(const Lanes<T>* x, Lanes<T>* /*kept*/, const Ring& ring) const {
    const T damping = T(fast_damping), pull = T(fast_damping * fast_mean);
    slow.drift<T>(x, ring, [](Index /*i*/, Lanes<T> /*push*/) {});
    ring(slow.sites, slow.fast(), [=](Index /*j*/, const auto& v) { return pull - damping * v[0]; });
  }
};

}  // namespace bamcafe
