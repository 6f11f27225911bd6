"""The relative entropy of samples, against closed forms."""

import numpy as np
import pytest
import xarray as xr

from bamcafe_ext.verification import relative_entropy

SHAPE = (100, 2500)


def cells(values):
    return xr.DataArray(values, dims=("cell", "member"))


def between_normals(mean, std):
    """From N(0, 1) to N(mean, std²)."""
    return np.log(std) + (1 + mean**2) / (2 * std**2) - 0.5


@pytest.mark.parametrize(("mean", "std"), [(0, 1), (0.2, 1), (0.5, 1), (0, 2), (1, 3)])
def test_normals_match_the_closed_form(mean, std):
    rng = np.random.default_rng(0)
    estimates = relative_entropy(cells(rng.normal(size=SHAPE)), cells(rng.normal(mean, std, SHAPE)))
    assert estimates.mean() == pytest.approx(between_normals(mean, std), abs=4 * estimates.std().item() / 10)


def test_skewed_samples_of_unequal_sizes_match_the_closed_form():
    rng = np.random.default_rng(1)
    estimates = relative_entropy(cells(rng.exponential(1, SHAPE)), cells(rng.exponential(2, (100, 400))))
    assert estimates.mean() == pytest.approx(np.log(2) - 0.5, abs=4 * estimates.std().item() / 10)


@pytest.mark.parametrize(("mean", "std", "documented"), [(1, 1, 0.492), (2, 1, 1.84), (0, 0.5, 0.572)])
def test_the_bias_is_as_documented_where_q_misses_a_tail(mean, std, documented):
    rng = np.random.default_rng(2)
    estimates = relative_entropy(cells(rng.normal(size=SHAPE)), cells(rng.normal(mean, std, SHAPE)))
    assert estimates.mean() == pytest.approx(documented, abs=4 * estimates.std().item() / 10)


def test_samples_that_do_not_overlap_give_a_large_finite_number():
    p, q = np.random.default_rng(3).normal(size=(2, 2500))
    assert relative_entropy(p, q + 3) < relative_entropy(p, q + 100) < 6
    assert 4 < relative_entropy(np.zeros(2500), np.ones(2500)) < 10
    assert relative_entropy(np.ones(100), np.ones(50)) == pytest.approx(0, abs=1e-12)


def test_neither_the_unit_nor_the_size_of_an_outlier_matters():
    p, q = np.random.default_rng(4).normal(size=(2, 2500))
    q += 0.5
    expected = relative_entropy(p, q)
    assert isinstance(expected, float)
    assert relative_entropy(1e14 * np.exp(p), 1e14 * np.exp(q)) == expected
    # Moving 5 of 2,500 members takes 0.2% of q's probability from where p is.
    assert relative_entropy(p, np.r_[q[5:], [1e6] * 5]) == pytest.approx(expected, abs=0.01)


def test_other_dimensions_broadcast_and_keep_their_labels():
    rng = np.random.default_rng(5)
    p = xr.DataArray(rng.normal(size=(200, 2)), {"member": np.arange(200), "variable": ["T", "h"]})
    q = xr.DataArray(rng.normal(size=(3, 90, 2)), {"lead": [1, 2, 5], "member": np.arange(90), "variable": ["T", "h"]})
    result = relative_entropy(p, q)
    assert dict(result.sizes) == {"variable": 2, "lead": 3}
    assert result.sel(lead=5, variable="h") == relative_entropy(p.values[:, 1], q.values[2, :, 1])


@pytest.mark.parametrize(
    ("p", "error", "message"),
    [
        (np.zeros(3), ValueError, "at least 10"),
        (np.full(20, np.nan), ValueError, "NaN"),
        (np.zeros((20, 2)), ValueError, "1-D"),
        (["a"] * 20, TypeError, "real numbers"),
        (xr.DataArray(np.zeros(20)), ValueError, "member"),
        (cells(np.zeros((3, 20))), ValueError, "different cells"),
    ],
)
def test_bad_samples_name_the_cause(p, error, message):
    with pytest.raises(error, match=message):
        relative_entropy(p, cells(np.zeros((2, 20))))
