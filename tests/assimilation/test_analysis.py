"""One analysis, against the dense formulas of Evensen (2003) and Hunt et al. (2007)."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import bamcafe_ext as bc
from bamcafe_ext.models import Lorenz96, Lorenz96TwoLayer

TIMES = [0, 0.02, 0.05]  # only the last has values, so the first two are lagged states
RING = bc.Equations({"u": "v[1] - u", "v": "u[-1]*u - v"}, {"u": 1}, sites=14)


def dense_update(states, predicted, values, covariance, draws=None):
    """`states` is (member, anything), `predicted` and the standard normal `draws` are (member, observation)."""
    members, root = len(states), np.linalg.cholesky(covariance)
    x, y = states - states.mean(0), predicted - predicted.mean(0)
    gain = np.linalg.solve(y.T @ y + (members - 1) * covariance, y.T @ x)
    if draws is not None:
        return states + (values + draws @ root.T - predicted) @ gain
    vectors, singular, _ = np.linalg.svd(np.linalg.solve(root, y.T).T / (members - 1) ** 0.5)
    shrink = (1 + np.pad(singular, (0, members - len(singular))) ** 2) ** -0.5
    return states.mean(0) + (values - predicted.mean(0)) @ gain + (vectors * shrink) @ vectors.T @ x


def dense_likelihood(predicted, values, covariance):
    return stats.multivariate_normal.logpdf(values, predicted.mean(0), np.cov(predicted.T) + covariance)


def taper_at(distance, radius, taper):
    """Gaspari and Cohn (1999), eq. 4.10, as printed."""
    r = distance / radius
    if taper == "boxcar":
        return float(r <= 1)
    if r <= 1:
        return -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    return r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r) if r < 2 else 0


def site_of(name):
    return int(name[1:].split("_")[0])


def perturbations(members, count):
    """The smoother's draws for the third row, read from `count` variables that each see only their own column."""
    model = bc.Equations({"u": 0}, sites=count)
    start = np.random.default_rng(0).normal(size=(members, count))
    obs = bc.Observations(pd.DataFrame(np.outer([np.nan, np.nan, 0], np.ones(count)), TIMES, model.variables), 1)
    alone = {"localization": 0.1, "method": "perturbed", "inflation": 1, "seed": 0}
    moved = bc.smooth(model, obs, x0=start, members=members, trajectories=members, **alone).samples.values[-1]
    variance = start.var(0, ddof=1)
    return start + (moved - start) * (variance + 1) / variance


class Problem:
    def __init__(self, model, members, observed, error=0.7, correlated=False, dtype="float64", seed=0):
        rng = np.random.default_rng(seed)
        self.model, self.observed, self.dtype = model, list(observed), dtype
        self.start = rng.normal(1, 1, (members, len(model.variables)))
        self.values, self.errors = rng.normal(1, 1, len(observed)), error * rng.uniform(0.5, 2, len(observed))
        self.correlation = np.corrcoef(rng.normal(size=(len(observed), 2 * len(observed) + 2))) if correlated else None
        self.covariance = np.outer(self.errors, self.errors) * (
            self.correlation if correlated else np.eye(len(observed))
        )
        self.prior = self.smooth(np.nan * self.values, localization=None).samples.values.astype(float)
        self.predicted = self.prior[-1][:, [model.variables.index(name) for name in observed]]

    def smooth(self, values=None, **settings):
        data = pd.DataFrame(np.nan, TIMES, self.observed)
        data.iloc[-1] = self.values if values is None else values
        obs, members = bc.Observations(data, self.errors, error_correlation=self.correlation), len(self.start)
        sizes = {"members": members, "trajectories": members, "dtype": self.dtype}
        return bc.smooth(
            self.model, obs, x0=self.start, seed=0, **sizes, **{"method": "sqrt", "inflation": 1} | settings
        )

    def dense(self, method="sqrt", localization=None, taper="gaspari-cohn", inflation=1):
        """The analysed ensemble (time, member, variable)."""
        draws = perturbations(*self.predicted.shape) if method == "perturbed" else None
        sites = np.array([site_of(name) for name in self.model.variables])
        result = self.prior.copy()
        for site in np.unique(sites) if localization else [None]:
            here, weights = np.ones(len(sites), bool), np.ones(len(self.observed))
            if localization:
                apart = np.abs([site_of(name) - site for name in self.observed])
                here = sites == site
                weights = np.array([taper_at(d, localization, taper) for d in np.minimum(apart, sites.max() - apart)])
            if (near := weights > 0).any():
                covariance = self.covariance[np.ix_(near, near)] / weights[near]
                seen = (
                    self.predicted[:, near],
                    self.values[near],
                    covariance,
                    None if draws is None else draws[:, near],
                )
                result[:, :, here] = [dense_update(states[:, here], *seen) for states in self.prior]
        result[-1] += (inflation - 1) * (result[-1] - result[-1].mean(0))
        return result


def assert_matches(problem, tolerance, **settings):
    result, expected = problem.smooth(**settings), problem.dense(**settings)
    for found, exact in [
        (result.samples, expected),
        (result.smoothed_mean, expected.mean(1)),
        (result.smoothed_std, expected.std(1, ddof=1)),
        (result.filtered_samples, [*problem.prior[:-1], expected[-1]]),
    ]:
        np.testing.assert_allclose(found, exact, rtol=0, atol=tolerance)
    return result


# The core accepts an error of about 1e-9 from its Gram matrices, and float32 sums some hundred rounded terms.
TOLERANCE = {"float64": 1e-9, "float32": 5e-5}
each_method = pytest.mark.parametrize("method", ["sqrt", "perturbed"])
each_precision = pytest.mark.parametrize("dtype", TOLERANCE)


@each_method
@each_precision
@pytest.mark.parametrize(
    ("members", "count", "correlated"),
    [(50, 1, False), (50, 7, True), (41, 40, False), (16, 16, True), (10, 40, False), (10, 40, True), (2, 40, False)],
)
def test_global_analysis_and_its_likelihood(method, dtype, members, count, correlated):
    problem = Problem(Lorenz96(), members, Lorenz96().variables[:count][::-1], correlated=correlated, dtype=dtype)
    last = assert_matches(problem, TOLERANCE[dtype], method=method, localization=None, inflation=1.2).isel(time=-1)
    exact = dense_likelihood(problem.predicted, problem.values, problem.covariance)
    assert last.log_likelihood == pytest.approx(exact, rel=1e-9)
    np.testing.assert_allclose(last.innovation, problem.values - problem.predicted.mean(0), atol=1e-12)
    np.testing.assert_allclose(last.innovation_std**2, problem.predicted.var(0, ddof=1) + problem.errors**2)


@each_method
@each_precision
@pytest.mark.parametrize(("taper", "radius"), [("gaspari-cohn", 1.7), ("gaspari-cohn", 40), ("boxcar", 3)])
@pytest.mark.parametrize(
    ("model", "members", "observed"),
    [
        (Lorenz96(20), 30, ["u20", "u1", "u2", "u7"]),
        (Lorenz96(20), 4, Lorenz96(20).variables),
        (Lorenz96TwoLayer(12, 3), 33, ["u2", "u4", "u12", "v6_3"]),
        (RING, 21, ["u1", "v1", "v9"]),
    ],
    ids=["sparse", "few members", "fast variables", "two fields"],
)
def test_local_analysis_of_current_and_lagged_states(method, dtype, taper, radius, model, members, observed):
    problem = Problem(model, members, observed, dtype=dtype)
    assert_matches(problem, TOLERANCE[dtype], method=method, localization=radius, taper=taper, inflation=1.1)


@settings(max_examples=40)
@given(
    st.integers(2, 70),
    st.lists(st.sampled_from(RING.variables), min_size=1, unique=True),
    st.sampled_from(["sqrt", "perturbed"]),
    st.sampled_from([None, 0.4, 1.3, 2, 5.5]),
    st.sampled_from([0.03, 0.3, 3, 300]),
)
@pytest.mark.filterwarnings("ignore:The innovations")
def test_any_sizes_match_the_dense_analysis(members, observed, method, localization, error):
    assert_matches(Problem(RING, members, observed, error), 1e-8, method=method, localization=localization)


@each_method
@each_precision
@pytest.mark.parametrize("localization", [None, 3])
@pytest.mark.parametrize("error", [1e-2, 1e-3, 1e-4, 1e-6, 1e-8])
def test_very_precise_observations(method, dtype, localization, error):
    problem = Problem(Lorenz96(12), 30, ["u1", "u2", "u5", "u9"], error, dtype=dtype)
    result = assert_matches(problem, 10 * TOLERANCE[dtype], method=method, localization=localization)
    exact = dense_likelihood(problem.predicted, problem.values, problem.covariance)
    assert result.log_likelihood[-1] == pytest.approx(exact, rel=1e-7)


@each_method
def test_one_exact_observation_does_not_drown_the_others(method):
    problem = Problem(Lorenz96(12), 30, ["u1", "u2", "u5"], np.array([1, 1e-8, 1]))
    # Weights that span 1e8 leave eight digits for the smaller ones.
    assert_matches(problem, 1e-6, method=method, localization=None)


@pytest.mark.filterwarnings("ignore:The innovations")
def test_more_exact_observations_than_members_give_the_least_squares_fit():
    problem = Problem(Lorenz96(), 10, Lorenz96().variables, 1e-8)
    mean, anomalies = problem.predicted.mean(0), problem.predicted - problem.predicted.mean(0)
    weights = np.linalg.lstsq((anomalies / problem.errors).T, (problem.values - mean) / problem.errors, rcond=1e-10)[0]
    result = problem.smooth(localization=None)
    np.testing.assert_allclose(result.samples[-1], np.tile(mean + weights @ anomalies, (10, 1)), atol=1e-7)


def test_perturbations_are_centred_independent_standard_normal_numbers():
    draws = perturbations(5000, 12)
    np.testing.assert_allclose(draws.mean(0), 0, atol=1e-12)
    np.testing.assert_allclose(np.cov(draws.T), np.eye(12), atol=5 * (2 / 5000) ** 0.5)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-6


@pytest.mark.parametrize("members", [10, 60])
@pytest.mark.parametrize(("count", "blocks"), [(32, 1), (40, 2), (96, 3)])
def test_a_localised_likelihood_sums_blocks_of_at_most_32_neighbours(members, count, blocks):
    sites = np.random.default_rng(0).permutation(count)
    problem = Problem(Lorenz96(96), members, [f"u{site + 1}" for site in sites])
    exact = sum(
        dense_likelihood(problem.predicted[:, block], problem.values[block], problem.covariance[np.ix_(block, block)])
        for block in np.split(np.argsort(sites), blocks)
    )
    assert problem.smooth().log_likelihood[-1] == pytest.approx(exact, rel=1e-9)


def test_a_weighted_sum_reaches_the_neighbours_of_each_of_its_terms():
    start = np.random.default_rng(0).normal(size=(20, 12))
    obs = bc.Observations(pd.DataFrame({"a": [1.0]}), 1, operator={"a": {"u1": 1, "u7": -2, "u4": 0}})
    found = bc.smooth(Lorenz96(12), obs, x0=start, members=20, localization=1, taper="boxcar", inflation=1).samples[0]
    updated = dense_update(start, start[:, [0]] - 2 * start[:, [6]], np.ones(1), np.eye(1))
    np.testing.assert_allclose(found, np.where(np.isin(np.arange(12), [11, 0, 1, 5, 6, 7]), updated, start), atol=1e-12)
