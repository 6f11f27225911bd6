import numpy as np
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bamcafe_ext.report.twins.curves import density, span
from bamcafe_ext.report.twins.results import nearest, skewness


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
