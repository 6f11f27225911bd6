// The matrix routines, the analysis and the smoother, against the textbook formulas in dense Eigen.
#include <Eigen/Eigenvalues>
#include <array>
#include <cmath>
#include <limits>
#include <memory>

#include "bamcafe/models/kernels.hpp"
#include "bamcafe/models/lorenz96.hpp"
#include "bamcafe/smoother.hpp"
#include "check.hpp"
#include "ensembles.hpp"

namespace bamcafe::tests {
namespace {

using Dense = Eigen::MatrixXd;
constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kMissing = std::numeric_limits<double>::quiet_NaN();

Dense random_matrix(Index rows, Index columns, std::uint64_t seed) {
  const auto numbers = normals({seed, 0, 0}, columns, rows);
  return Eigen::Map<const Eigen::MatrixXf>(numbers.data(), rows, columns).cast<double>();
}

template <class T = double>
Matrix<T> padded(const Dense& dense) {
  Matrix<T> matrix(dense.rows(), dense.cols());
  matrix.view() = dense.cast<T>();
  return matrix;
}

template <class T>
Dense dense(const Matrix<T>& matrix) {
  return matrix.view().template cast<double>();
}

// Plain functions rather than expressions, each of which Eigen would compile anew.
Dense product(const Dense& a, const Dense& b) { return a.lazyProduct(b); }
Dense centred(const Dense& x) { return x.colwise() - x.rowwise().mean(); }
double distance(const Dense& a, const Dense& b) { return (a - b).norm(); }

/// I + s s', by its eigenvectors.
class OnePlusGram {
 public:
  explicit OnePlusGram(const Dense& s)
      : solver_(product(s, s.transpose())), values_(1 + solver_.eigenvalues().array()) {}
  [[nodiscard]] double largest() const { return values_.maxCoeff(); }
  [[nodiscard]] double log_determinant() const { return values_.log().sum(); }
  [[nodiscard]] Dense power(double exponent) const {
    Dense scaled = solver_.eigenvectors();
    for (Index i = 0; i < values_.size(); ++i) scaled.col(i) *= std::pow(values_[i], exponent);
    return product(scaled, solver_.eigenvectors().transpose());
  }

 private:
  Eigen::SelfAdjointEigenSolver<Dense> solver_;
  Eigen::ArrayXd values_;
};

/// What an analysis adds to the members of `x`, from S, d and E as in Evidence.
Dense increment(const Dense& x, const Dense& s, const Dense& d, const Dense* e = nullptr) {
  const double root = std::sqrt(double(s.cols() - 1));
  const Dense anomalies = centred(x),
              gain = product(product(anomalies, s.transpose()), OnePlusGram(s).power(-1)) / root;
  const Dense each = d.replicate(1, s.cols());
  if (e != nullptr) return product(gain, each + *e - root * s);
  return product(gain, each) + product(anomalies, OnePlusGram(s.transpose()).power(-0.5)) - anomalies;
}

double misfit(const Dense& s, const Dense& d) {
  const OnePlusGram a(s);
  return product(d.transpose(), product(a.power(-1), d))(0, 0) + a.log_determinant();
}

TEST(products_agree_with_eigen_at_ragged_sizes) {
  for (const Index rows : {1, 2, 5, 8, 11}) {
    for (const Index columns : {1, 7, 16, 25, 67}) {
      const Dense a = random_matrix(rows, 9, 1), b = random_matrix(9, columns, 2), expected = product(a, b);
      const double size = 9 * a.norm() * b.norm();  // the textbook bound on rounding, in units of epsilon
      Matrix<double> wide;
      Matrix<float> narrow;
      multiply(padded(a), padded(b), wide);
      multiply(padded<float>(a), padded<float>(b), narrow);
      CHECK_NEAR(distance(dense(wide), expected), 0, size * kEpsilon);
      CHECK_NEAR(distance(dense(narrow), expected), 0, size * std::numeric_limits<float>::epsilon());
      transpose(padded(b), wide);
      CHECK(distance(dense(wide), b.transpose()) == 0);
    }
  }
}

/// Both methods. A condition limit of 0 forces the route through the SVD.
void check_transform(Index observed, Index members, double scale, double condition_limit) {
  const Dense s = scale * centred(random_matrix(observed, members, 3)), d = random_matrix(observed, 1, 4);
  const Dense e = centred(random_matrix(observed, members, 5)), x = random_matrix(11, members, 6);
  // A Gram matrix magnifies rounding by its condition number, here and in the dense formulas.
  const double rounding = 100 * kEpsilon * OnePlusGram(s).largest() * double(observed + members);
  const Evidence evidence{padded(s), d, padded(e)};
  Transform transform(condition_limit);
  CHECK_NEAR(transform.misfit(evidence), misfit(s, d), rounding * d.squaredNorm() + rounding);
  for (const Method method : {Method::kSquareRoot, Method::kPerturbed}) {
    CHECK_NEAR(transform.compute(evidence, method, true), misfit(s, d), rounding * d.squaredNorm() + rounding);
    const Dense expected = x + increment(x, s, d, method == Method::kPerturbed ? &e : nullptr);
    auto updated = padded(x);
    std::vector<double*> rows;
    for (Index i = 0; i < x.rows(); ++i) rows.push_back(updated[i]);
    Updater<double> updater;
    updater.set(transform);
    updater.apply(rows.data(), length(rows));
    CHECK_NEAR(distance(dense(updated), expected), 0, rounding * x.norm());
  }
}

TEST(the_transform_is_the_kalman_update_with_few_or_many_observations) {
  for (const Index observed : {1, 3, 9, 17, 40})
    for (const Index members : {2, 9, 35})
      for (const double scale : {1e-6, 0.3, 20.0}) check_transform(observed, members, scale, 1e7);
}

TEST(the_route_for_very_precise_observations_is_the_same_update) {
  for (const Index observed : {1, 9, 17})
    for (const Index members : {2, 9, 21}) check_transform(observed, members, 3, 0);
}

/// A smoother of lag 1 on a ring whose even sites are observed, with errors of 0.5.
template <class T>
class Twin {
 public:
  Twin(Index sites, Index members, bool local, Method method, int threads,
       const std::shared_ptr<const Equation>& equation = nullptr)
      : smoother(equation ? equation : still(sites), settings(sites, members, method, threads),
                 Observer(even_sites(sites), {}, members), local ? localization(sites) : Localization{}) {
    smoother.state().view() = random_matrix(sites, members, 8).template cast<T>();
  }

  /// Gaspari and Cohn's function of half-width 2, at whole distances.
  static double taper(Index site, Index column) {
    return std::array{1.0, 263.0 / 384, 5.0 / 24, 19.0 / 1152, 0.0}[std::min<Index>(std::abs(site - 2 * column), 4)];
  }

  /// Returns the log-likelihood, and leaves the members of the time before in `smoothed`.
  double cycle(const Dense& values, const Leg& leg = {}) {
    const Index sites = smoother.state().rows(), members = smoother.state().columns();
    std::vector<double> errors(values.size(), 0.5), innovation(values.size()), innovation_std(values.size());
    std::vector<T> filtered(sites * members), before(sites * members), mean(sites), deviation(sites), unused(2 * sites);
    Team team(smoother.settings().threads);
    const double value = smoother.cycle(&leg, {values.data(), errors.data(), innovation.data(), innovation_std.data()},
                                        {filtered.data(), mean.data(), deviation.data()},
                                        {before.data(), unused.data(), unused.data() + sites}, team);
    smoothed = Eigen::Map<const Eigen::Matrix<T, -1, -1>>(before.data(), sites, members).template cast<double>();
    return value;
  }

  Smoother<T> smoother;
  Dense smoothed;

 private:
  static std::shared_ptr<const Equation> still(Index sites) {
    return std::make_shared<EquationOf<Lorenz96, RingKernel>>(Lorenz96{sites, 0, 0, 0}, std::vector<double>(sites));
  }

  static SmootherSettings settings(Index sites, Index members, Method method, int threads) {
    SmootherSettings chosen;
    chosen.variables = sites;
    chosen.members = chosen.trajectories = members;
    chosen.lag = 1;
    chosen.kept = indices(sites);
    chosen.method = method;
    chosen.perturbation_purpose = 1;
    chosen.threads = threads;
    return chosen;
  }

  static Sparse even_sites(Index sites) {
    Sparse weights;
    for (Index site = 0; site < sites; site += 2) weights.rows.push_back({{site, 1}});
    return weights;
  }

  static Localization localization(Index sites) {
    Domains domains{{}, Places(sites, 1), Places::Zero(sites, 1), Eigen::VectorXd::Zero(1), 2, false};
    Anchors anchors{indices(sites / 2), Places(sites / 2, 1), indices(sites / 2)};
    for (Index site = 0; site < sites; ++site) {
      domains.variables.push_back({site});
      domains.centres(site, 0) = double(site);
      if (site % 2 == 0) anchors.places(site / 2, 0) = double(site);
    }
    return {domains, anchors};
  }
};

template <class T>
void check_cycle(Index members, bool local) {
  constexpr Index kSites = 12, kColumns = 6, kAbsent = 2;
  // Rounding, magnified by a condition number below 100 and summed over the members.
  const double tolerance = 1e3 * std::numeric_limits<T>::epsilon();
  Twin<T> twin(kSites, members, local, Method::kSquareRoot, 1);
  const Dense before = dense(twin.smoother.state()), now = random_matrix(kSites, members, 9);
  CHECK(twin.cycle(Dense::Constant(kColumns, 1, kMissing)) == 0);
  CHECK(distance(dense(twin.smoother.state()), before) == 0);

  Dense values = random_matrix(kColumns, 1, 10);
  values(kAbsent) = kMissing;
  twin.smoother.state().view() = now.cast<T>();
  const double log_likelihood = twin.cycle(values);
  const Dense analysed = dense(twin.smoother.state());
  const auto scaled_evidence = [&](const auto& taper_of) {
    Dense s = Dense::Zero(kColumns, members), d = Dense::Zero(kColumns, 1);
    for (Index column = 0; column < kColumns; ++column) {
      if (column == kAbsent) continue;
      const double weight = std::sqrt(taper_of(column)) / 0.5;
      s.row(column) = weight / std::sqrt(double(members - 1)) * centred(now.row(2 * column));
      d(column) = weight * (values(column) - now.row(2 * column).mean());
    }
    return std::pair{s, d};
  };
  for (Index site = 0; site < kSites; ++site) {
    const auto [s, d] = scaled_evidence([&](Index column) { return local ? Twin<T>::taper(site, column) : 1.0; });
    const Dense current = now.row(site), lagged = before.row(site);
    CHECK_NEAR(distance(analysed.row(site), current + increment(current, s, d)), 0, tolerance * current.norm());
    CHECK_NEAR(distance(twin.smoothed.row(site), lagged + increment(lagged, s, d)), 0, tolerance * lagged.norm());
  }
  const auto [s, d] = scaled_evidence([](Index /*column*/) { return 1.0; });
  const double constant = (kColumns - 1) * std::log(2 * std::acos(-1.0) * 0.25);
  CHECK_NEAR(log_likelihood, -(misfit(s, d) + constant) / 2, tolerance * std::abs(log_likelihood));
}

TEST(a_cycle_updates_the_current_and_the_lagged_state) {
  for (const bool local : {false, true}) {
    for (const Index members : {4, 23}) {
      check_cycle<double>(members, local);
      check_cycle<float>(members, local);
    }
  }
}

template <class T>
void check_threads(bool local, Method method) {
  constexpr Index kSites = 70, kMembers = 101;
  const auto model =
      std::make_shared<EquationOf<Lorenz96, RingKernel>>(Lorenz96{kSites, 4, 1, 1}, std::vector<double>(kSites, 1));
  Twin<T> alone(kSites, kMembers, local, method, 1, model), shared(kSites, kMembers, local, method, 3, model);
  for (int cycle = 0; cycle < 3; ++cycle) {
    const Dense values = random_matrix(kSites / 2, 1, cycle);
    const Leg leg{0.05 * cycle, 0.01, 5};
    CHECK(alone.cycle(values, leg) == shared.cycle(values, leg));
    CHECK(distance(dense(alone.smoother.state()), dense(shared.smoother.state())) == 0);
    CHECK(distance(alone.smoothed, shared.smoothed) == 0);
  }
}

TEST(the_smoother_does_not_depend_on_the_threads) {
  for (const bool local : {false, true}) {
    for (const Method method : {Method::kSquareRoot, Method::kPerturbed}) {
      check_threads<double>(local, method);
      check_threads<float>(local, method);
    }
  }
}

TEST(buckets_find_the_scattered_values_that_a_full_search_does) {
  constexpr Index kHeight = 14, kWidth = 23, kValues = 60, kMembers = 4;
  const Places places =
      (random_matrix(kValues, 2, 3).array().sin() + 1).rowwise() * Eigen::Array2d(6.4, 11.4).transpose();
  Observer observer({std::vector<Localization::Near>(kValues)}, {}, kMembers, {indices(kHeight * kWidth), kWidth});
  std::vector<double> values(kValues, 1), unused(2 * kValues);
  values[7] = kMissing;
  Matrix<double> state(kHeight * kWidth, kMembers);
  state.view() = random_matrix(kHeight * kWidth, kMembers, 4);
  Team team(1);
  observer.observe(state, {values.data(), values.data(), unused.data(), unused.data() + kValues, places.data()}, team);
  for (const double radius : {0.3, 2.0, 5.0, 11.0, 1e300}) {
    const Places centres = places.topRows(20).array().floor();
    Localization localization(
        {{20, {0}}, centres, Places::Constant(20, 2, 0.5), Eigen::Vector2d(0, kWidth), radius, true}, {});
    localization.follow(observer);
    for (Index domain = 0; domain < 20; ++domain) {
      std::vector<Index> found, expected;
      Localization::Near near;
      for (const auto& entry : localization.near(domain, near)) found.push_back(entry.index);
      std::sort(found.begin(), found.end());
      for (const Index column : observer.present()) {
        const Eigen::Array2d apart = (places.row(column) - centres.row(domain)).cwiseAbs();
        const double x = std::min(apart[1], kWidth - apart[1]);
        if (std::hypot(std::max(apart[0] - 0.5, 0.0), std::max(x - 0.5, 0.0)) <= radius) expected.push_back(column);
      }
      CHECK(found == expected);
    }
  }
}

}  // namespace
}  // namespace bamcafe::tests
