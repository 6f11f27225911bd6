"""Each law's density and draws, against SciPy's."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import bamcafe_ext as bc

# The law of a state x, and SciPy's.
LAWS = {
    "normal(x, 1.5)": lambda x: stats.norm(x, 1.5),
    "student(x, 2, 3.5)": lambda x: stats.t(3.5, x, 2),
    "student(x, 0.5, 0.8)": lambda x: stats.t(0.8, x, 0.5),
    "lognormal(x, 0.4)": lambda x: stats.lognorm(0.4, scale=x),
    "poisson(x)": stats.poisson,
    "negative_binomial(x, 7)": lambda x: stats.nbinom(7, 7 / (7 + x)),
    "negative_binomial(x, 0.3)": lambda x: stats.nbinom(0.3, 0.3 / (0.3 + x)),
    "binomial(floor(3*x) + 2, 0.3)": lambda x: stats.binom(np.floor(3 * x) + 2, 0.3),
}


def at_rest(law):
    return bc.Equations({"x": 0}, observe={"y": law}, dt=1, spin_up=0)


def log_densities(law, x, values):
    """Particles that are all equal give the law's own density."""
    obs = bc.Observations(pd.DataFrame({"y": values}))
    return bc.smooth(at_rest(law), obs, x0=[x], members=8, method="particle", lag=0, seed=0)["log_likelihood"].values


@pytest.mark.filterwarnings("ignore:The innovations")
@pytest.mark.parametrize("law", LAWS)
@given(x=st.floats(0.05, 1e5))
def test_density_is_scipys(law, x):
    reference = LAWS[law](x)
    values = reference.ppf([1e-4, 0.1, 0.5, 0.9, 1 - 1e-4])
    expected = reference.logpmf(values) if hasattr(reference.dist, "logpmf") else reference.logpdf(values)
    np.testing.assert_allclose(log_densities(law, x, values), expected, rtol=1e-8, atol=1e-8)


def test_a_fractional_count_has_the_density_of_the_gamma_function():
    counts = np.array([0.25, 2.5, 7.1])
    expected = counts * np.log(3) - 3 - special.gammaln(counts + 1)
    np.testing.assert_allclose(log_densities("poisson(x)", 3.0, counts), expected)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("x", [0.4, 9.0, 60.0, 20_000.0])
def test_draws_are_scipys(law, x):
    draws = bc.simulate(at_rest(law), [x], duration=1, members=40_000, variables=["y"], seed=0).values[..., 0]
    reference = LAWS[law](x)
    points = reference.ppf(np.linspace(0.002, 0.998, 60))
    shares = np.searchsorted(np.sort(draws, axis=None), points, side="right") / draws.size
    # By Kolmogorov's law, the largest gap passes this once in 10,000 trials.
    assert np.abs(shares - reference.cdf(points)).max() < 2.23 / np.sqrt(draws.size)
    assert abs(stats.spearmanr(*draws).statistic) < 4 / np.sqrt(draws.shape[1])


def test_draws_do_not_depend_on_threads_or_chunks():
    model = bc.Equations({"x": "5 - x"}, {"x": 1}, observe={"y": "poisson(x**2)"}, dt=0.1, spin_up=1)
    one, *others = (
        bc.simulate(model, duration=3, save_every=1, members=500, seed=3, **how).values
        for how in ({"threads": 1}, {"threads": 3}, {"chunks": 70})
    )
    for other in others:
        np.testing.assert_array_equal(one, other)


@pytest.mark.parametrize(
    ("law", "value", "message"),
    [
        ("poisson(x)", -1, "is -1 at 1, but a poisson count cannot be negative"),
        ("binomial(10, 0.5)", -2, "cannot be negative"),
        ("lognormal(x, 1)", 0, "is 0 at 1, but a lognormal law gives only values above zero"),
    ],
)
@pytest.mark.parametrize("method", ["particle", "sqrt"])
def test_value_that_the_law_cannot_give_is_named(law, value, message, method):
    with pytest.raises(ValueError, match=message):
        bc.smooth(at_rest(law), bc.Observations(pd.DataFrame({"y": [1, value]})), x0=[2.0], method=method)


@pytest.mark.parametrize("error_std", [None, {"y": 1}])
def test_column_with_neither_a_law_nor_an_error_is_named(error_std):
    with pytest.raises(ValueError, match=r"'x'.*no error_std"):
        bc.smooth(at_rest("poisson(x)"), bc.Observations(pd.DataFrame({"x": [1.0, 2.0], "y": 1}), error_std))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        ("poison(x)", "Did you mean 'poisson'"),
        ("normal(x)", r"Write normal\(mean, std\)"),
        ("2*poisson(x)", "is not a law"),
        ("poisson(poisson(x))", "A law goes in observe"),
    ],
)
def test_mistyped_law_is_explained(law, message):
    with pytest.raises(ValueError, match=message):
        at_rest(law)
