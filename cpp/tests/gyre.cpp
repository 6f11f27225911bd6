// The sine transform against its sum, and the gyre's drift against the equation that it solves.
#include "bamcafe/models/gyre.hpp"

#include <cmath>
#include <limits>
#include <vector>

#include "check.hpp"
#include "ensembles.hpp"

namespace bamcafe::tests {
namespace {

template <class T>
Buffer<Lanes<T>> random_lanes(Index count) {
  const auto numbers = random_states<T>(count, kLanes<T>);
  Buffer<Lanes<T>> lanes(count);
  for (Index i = 0; i < count; ++i) lanes[i] = load(&numbers[i * kLanes<T>]);
  return lanes;
}

template <class T>
void compare_with_sums(Index n) {
  const auto f = random_lanes<T>(n);
  auto found = f;
  SineTransform<T>{n}(found.data(), found.data());
  // The sums are of size sqrt(n), and the tree's terms can be n times as large.
  const double tolerance = 4 * std::pow(double(n), 1.5) * std::numeric_limits<T>::epsilon();
  for (Index k = 1; k < n; ++k) {
    double sum = 0;
    for (Index j = 1; j < n; ++j) sum += f[j][1] * std::sin(kPi * double(j * k % (2 * n)) / double(n));
    CHECK_NEAR(found[k][1], sum, tolerance);
  }
}

TEST(sine_transform_is_its_sum) {
  for (Index n = 2; n <= 1024; n *= 2) {
    compare_with_sums<double>(n);
    compare_with_sums<float>(n);
  }
}

/// One member's field, which is zero on the walls.
struct Field {
  Index n;
  std::vector<double> values;

  template <class Formula>
  Field(Index cells, const Formula& formula) : n(cells), values((n + 1) * (n + 1)) {
    for (Index y = 1; y < n; ++y)
      for (Index x = 1; x < n; ++x) values[y * (n + 1) + x] = formula(y, x);
  }
  double operator()(Index y, Index x) const { return values[y * (n + 1) + x]; }
};

Field laplacian(const Field& f, double minus = 0) {
  return {f.n, [&](Index y, Index x) {
            return (f(y - 1, x) + f(y + 1, x) + f(y, x - 1) + f(y, x + 1) - 4 * f(y, x)) * double(f.n * f.n) -
                   minus * f(y, x);
          }};
}

/// Arakawa's Jacobian as a sum over the eight neighbours, anticlockwise from the east.
double jacobian(const Field& a, const Field& b, Index y, Index x) {
  const Index dy[] = {0, 1, 1, 1, 0, -1, -1, -1}, dx[] = {1, 1, 0, -1, -1, -1, 0, 1};
  const auto at = [&](const Field& f, Index k) { return f(y + dy[k % 8], x + dx[k % 8]); };
  double sum = 0;
  for (Index k = 0; k < 8; ++k) {
    sum += at(a, k) * at(b, k + 1) - at(a, k + 1) * at(b, k);
    if (k % 2 == 0) sum += at(a, k) * at(b, k + 2) - at(a, k + 2) * at(b, k);
  }
  return sum * double(a.n * a.n) / 12;
}

TEST(gyre_drift_solves_its_equation_whatever_the_walls_hold) {
  for (const Index n : {2, 4, 8, 32, 64}) {
    const DoubleGyre model{n + 1, 3e-10, 5, 2e-5, 900};
    const auto state = random_lanes<double>((n + 1) * (n + 1));
    auto drift = state;
    GyreKernel<double, DoubleGyre> kernel(model, 1);
    for (int repeat = 0; repeat < 2; ++repeat) kernel.evaluate(state.data(), 0, drift.data(), nullptr);

    const Field psi(n, [&](Index y, Index x) { return state[y * (n + 1) + x][1]; });
    const Field psi_t(n, [&](Index y, Index x) { return drift[y * (n + 1) + x][1]; });
    for (Index i = 0; i < length(drift); ++i) CHECK(drift[i][1] == psi_t.values[i]);
    const Field q = laplacian(psi, model.froude), q_t = laplacian(psi_t, model.froude);
    const Field cubed = laplacian(laplacian(laplacian(psi)));
    for (Index y = 1; y < n; ++y) {
      for (Index x = 1; x < n; ++x) {
        const double expected = -(psi(y, x + 1) - psi(y, x - 1)) * double(n) / 2 -
                                model.advection * jacobian(psi, q, y, x) - model.friction * cubed(y, x) -
                                model.wind * std::sin(2 * kPi * double(y) / double(n));
        CHECK_NEAR(q_t(y, x), expected, 1e-8);  // the terms reach 1e4
      }
    }
  }
}

}  // namespace
}  // namespace bamcafe::tests
