import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bamcafe_ext.experiments.claims.verdict import Claim
from bamcafe_ext.experiments.expected import Expected, check
from bamcafe_ext.experiments.figures.curves import density, span
from bamcafe_ext.experiments.measures import skewness
from bamcafe_ext.experiments.world import nearest

SCORES = xr.Dataset(
    {"rmse": (("system", "lead", "variable"), [[[1.0, 3.0], [2.0, 2.0]], [[2.0, 3.0], [2.0, 2.2]]])},
    {"system": ["perfect", "other"], "lead": [1, 2], "variable": ["a", "b"]},
)


@pytest.mark.parametrize(
    ("expected", "measured", "met"),
    [
        (Expected("other", "rmse", [1, 2], high=1.3), "1.000 to 2.000", "no"),
        (Expected("other", "rmse", [1, 2], high=1.3, average="sites"), "1.050 to 1.250", "yes"),
        (Expected("other", "rmse", [1, 2], low=1.3, average="all"), "1.275", "no"),
        (Expected("other", "rmse", [2, 3], high=1.3, variables=["b"]), "1.100", "yes, at the leads run"),
        (Expected("other", "rmse", [3], high=1.3), "–", "not run"),
        (Expected("absent", "rmse", [1], high=1.3), "–", "not run"),
    ],
)
def test_expected_scores_are_checked_as_worked_by_hand(expected, measured, met):
    assert check(SCORES, [expected]).loc[0, ["Measured", "Met"]].tolist() == [measured, met]


def test_the_verdict_follows_from_the_checks():
    verdicts = [Claim("", "", "", checks).verdict for checks in ([], [True, True], [True, False], [False])]
    assert verdicts == ["not tested", "reproduced", "partly reproduced", "not reproduced"]


@given(st.floats(1e3, 1e30))
def test_an_outlier_of_any_size_leaves_a_drawn_density_alone(outlier):
    values = np.append(np.random.default_rng(0).normal(size=5000), outlier).astype(np.float32)
    grid = span(values)
    assert grid[-1] < 5
    # At the peak, the kernel's bias is 0.005 and the sampling error 0.012.
    np.testing.assert_allclose(density(values, grid), stats.norm.pdf(grid), atol=0.04)


def test_skewness_agrees_with_scipy():
    values = np.random.default_rng(0).gamma(2, size=(3, 200))
    np.testing.assert_allclose(skewness(xr.DataArray(values, dims=("a", "member")), "member"), stats.skew(values, 1))


@given(st.sets(st.integers(1, 100), min_size=1), st.sets(st.integers(1, 100), min_size=1))
def test_the_leads_shown_were_run_and_include_those_wanted(leads, wanted):
    assert leads & wanted <= set(nearest(sorted(leads), sorted(wanted))) <= leads
