// The integrator and the built-in models, against one member at a time in plain double precision.
#include <algorithm>
#include <cmath>
#include <functional>
#include <limits>

#include "bamcafe/models/kernels.hpp"
#include "bamcafe/models/lorenz96.hpp"
#include "bamcafe/models/small.hpp"
#include "check.hpp"
#include "ensembles.hpp"

namespace bamcafe::tests {
namespace {

using State = std::vector<double>;
using Drift = std::function<State(const State&)>;

State plus(State x, double scale, const State& y) {
  for (Index i = 0; i < length(x); ++i) x[i] += scale * y[i];
  return x;
}

State drift_step(const Drift& f, const State& x, double dt, Scheme scheme) {
  const State k1 = f(x);
  if (scheme == Scheme::kEuler) return plus(x, dt, k1);
  const State k2 = f(plus(x, dt / 2, k1)), k3 = f(plus(x, dt / 2, k2)), k4 = f(plus(x, dt, k3));
  return plus(plus(plus(plus(x, dt / 6, k1), dt / 3, k2), dt / 3, k3), dt / 6, k4);
}

/// Each step takes one of the member's normal numbers for each variable that has noise.
template <class T>
void compare_in_precision(const Equation& equation, const Drift& drift, const State& noise, Index members,
                          Scheme scheme) {
  const std::vector<Leg> legs{{0, 0.002, 7}, {0.014, 0.002, 0}, {0.014, 0.001, 5}};
  const Index variables = length(noise);
  // Each of the 12 steps rounds a few times, on values below 8.
  const double tolerance = 12 * 8 * 4 * std::numeric_limits<T>::epsilon();
  const auto start = random_states<T>(members, variables);
  const auto found = paths(equation, start, legs, scheme);
  for (Index member = 0; member < members; ++member) {
    State x(start.begin() + member * variables, start.begin() + (member + 1) * variables);
    const auto draws = normals(kKey, 1, 12 * variables, member);
    auto draw = draws.begin();
    for (Index leg = 0; leg < length(legs); ++leg) {
      for (Index step = 0; step < legs[leg].steps; ++step) {
        x = drift_step(drift, x, legs[leg].dt, scheme);
        for (Index i = 0; i < variables; ++i)
          if (noise[i] != 0) x[i] += noise[i] * std::sqrt(legs[leg].dt) * *draw++;
      }
      for (Index i = 0; i < variables; ++i)
        CHECK_NEAR(found[(leg * members + member) * variables + i], x[i], tolerance);
    }
  }
}

template <template <class, class> class Kernel, class Model>
void compare(const Model& model, const State& noise, const Drift& drift) {
  const EquationOf<Model, Kernel> equation(model, noise);
  for (const Scheme scheme : {Scheme::kEuler, Scheme::kRungeKutta4}) {
    for (const Index members : {1, 19}) {
      compare_in_precision<double>(equation, drift, noise, members, scheme);
      compare_in_precision<float>(equation, drift, noise, members, scheme);
    }
  }
}

/// The value at place `i` of the ring of `size` values that starts at x[first].
double on_ring(const State& x, Index first, Index size, Index i) { return x[first + (i + 2 * size) % size]; }

/// The drift of a two-layer model with the coupling 0.7 and the forcing 4, given that of fast variable j.
Drift two_layers(Index sites, Index each, const std::function<double(const State&, Index)>& fast) {
  return [=](const State& x) {
    const auto u = [&](Index i) { return on_ring(x, 0, sites, i); };
    State dx(x.size());
    for (Index i = 0; i < sites; ++i) dx[i] = (u(i + 1) - u(i - 2)) * u(i - 1) - u(i) + 4;
    for (Index j = 0; j < sites * each; ++j) {
      dx[j / each] -= 0.7 * x[sites + j];
      dx[sites + j] = fast(x, j);
    }
    return dx;
  };
}

TEST(lorenz96_follows_its_equation_on_rings_of_any_size) {
  for (const Index sites : {1, 2, 3, 4, 5, 40}) {
    compare<RingKernel>(Lorenz96{sites, 4, 0.9, 1.1}, State(sites, 0.8), [=](const State& x) {
      const auto u = [&](Index i) { return on_ring(x, 0, sites, i); };
      State dx(sites);
      for (Index i = 0; i < sites; ++i) dx[i] = 1.1 * (u(i + 1) - u(i - 2)) * u(i - 1) - 0.9 * u(i) + 4;
      return dx;
    });
  }
}

TEST(two_layer_models_follow_their_equations) {
  constexpr Index kSites = 6;
  for (const Index each : {1, 3, 4, 9}) {
    const SlowLayer slow{kSites, each, 0.7, 4};
    State noise(kSites * (1 + each), 0.5);
    std::fill_n(noise.begin(), kSites, 1.0);
    compare<RingKernel>(Lorenz96TwoLayer{slow, 2, 1.5}, noise, two_layers(kSites, each, [=](const State& x, Index j) {
                          const auto v = [&](Index k) { return on_ring(x, kSites, kSites * each, j + k); };
                          return 1.5 * 2 * v(1) * (v(-1) - v(2)) - 2 * v(0) + 0.7 * x[j / each];
                        }));
    compare<RingKernel>(Lorenz96SP{slow, 3, 0.2}, noise,
                        two_layers(kSites, each, [](const State& x, Index j) { return 3 * (0.2 - x[kSites + j]); }));
  }
}

TEST(small_models_follow_their_equations) {
  const auto first = [](const State& u) { return -2 * u[0] + 0.3 * u[1] + 0.1 * u[2] + 5 * u[0] * u[1] + 1.5; };
  compare<SmallKernel>(Triad{2, 0.2, 0.4, 0.3, 0.1, 0.6, 5, 1.5}, {0.5, 0, 0.8}, [=](const State& u) {
    return State{first(u), -0.3 * u[0] - 0.2 * u[1] + 0.6 * u[2] - 5 * u[0] * u[0],
                 -0.1 * u[0] - 0.6 * u[1] - 0.4 * u[2]};
  });
  compare<SmallKernel>(TriadOU{2, 0.3, 0.1, 5, 1.5, 0.2, -1, 0.4, 0.7}, {0.5, 1.2, 0.8},
                       [=](const State& u) { return State{first(u), 0.2 * (-1 - u[1]), 0.4 * (0.7 - u[2])}; });
  compare<SmallKernel>(RechargeOscillator{0.3, 0.1, 0.5}, {0.2, 0.2},
                       [](const State& x) { return State{-0.3 * x[0] + 0.5 * x[1], -0.5 * x[0] - 0.1 * x[1]}; });
}

template <class T>
void check_independence_of_blocks(const Equation& equation) {
  const std::vector<Leg> legs{{0, 0.002, 60}};
  const Index variables = equation.variables();
  const auto start = random_states<T>(301, variables);
  const auto all = paths(equation, start, legs);
  for (const int threads : {2, 7}) CHECK(paths(equation, start, legs, Scheme::kEuler, threads) == all);
  for (const Index count : {1, 17, 130}) {
    const std::vector<T> some(start.begin() + 3 * variables, start.begin() + (3 + count) * variables);
    const auto found = paths(equation, some, legs, Scheme::kEuler, 2, 3);
    CHECK(std::equal(found.begin(), found.end(), all.begin() + 3 * variables));
  }
}

TEST(a_path_depends_on_neither_the_threads_nor_the_other_members) {
  const EquationOf<Lorenz96, RingKernel> ring({9, 4, 1, 1}, State(9, 1));
  const EquationOf<Triad, SmallKernel> triad({2, 0.2, 0.4, 0.3, 0.1, 0.6, 5, 1.5}, {0.5, 1.2, 0.8});
  check_independence_of_blocks<double>(ring);
  check_independence_of_blocks<float>(ring);
  check_independence_of_blocks<double>(triad);
  check_independence_of_blocks<float>(triad);
}

template <class T>
void check_matched_draws() {
  // With dx = -x dt + dW and dt = 1, each state is that step's draw.
  const EquationOf<Lorenz96, RingKernel> white({9, 0, 1, 0}, State(9, 1));
  const std::vector<Leg> legs(40, {0, 1, 1});
  const auto all = paths(white, std::vector<T>(9 * 301), legs, Scheme::kEuler, 2, 0, Increments::kMatched);
  double far = 0, sum = 0;
  for (const double z : all) {
    CHECK_NEAR(std::abs(z), std::sqrt(std::abs(z) > 1 ? 1 + std::sqrt(6.0) : 1 - std::sqrt(2.0 / 3)), 2e-6);
    far += std::abs(z) > 1 ? 1 : 0;
    sum += z;
  }
  const auto count = double(all.size());
  CHECK_NEAR(far, count / 4, 5 * std::sqrt(count * 3 / 16));
  CHECK_NEAR(sum, 0, 5 * std::sqrt(count));
  const auto one = paths(white, std::vector<T>(9), legs, Scheme::kEuler, 1, 17, Increments::kMatched);
  CHECK(std::equal(one.end() - 9, one.end(), all.begin() + (39 * 301 + 17) * 9));
}

TEST(matched_draws_have_their_points_and_chances_in_any_block) {
  check_matched_draws<double>();
  check_matched_draws<float>();
}

TEST(the_earliest_divergence_is_reported_on_any_number_of_threads) {
  // Each step doubles the state, so 2^k overflows at step 1024 - k.
  const EquationOf<RechargeOscillator, SmallKernel> doubling({-1, -1, 0}, {0, 0});
  State start(2 * 600, 1);
  start[2 * 555 + 1] = 0x1p24;
  for (const int threads : {1, 3}) {
    Divergence found(0, 0, 0);
    try {
      paths(doubling, start, {{0, 1, 2000}}, Scheme::kEuler, threads);
    } catch (const Divergence& where) {
      found = where;
    }
    CHECK(found.time == 1000 && found.member == 555 && found.variable == 1);
  }
}

}  // namespace
}  // namespace bamcafe::tests
