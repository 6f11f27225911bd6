"""How a blend is judged on scattered values."""

import numpy as np
import pytest

from bamcafe_ext.forecasting.outcomes import ScatteredCases


def cases_at(sites, noise):
    """One start and one lead. Each value is the number of the site that it lies at."""
    values, corners = sites[None, None].astype(float), np.stack([0 * sites, sites], axis=-1)[None, None]
    shares, ones = np.broadcast_to([0.1, 0.9], corners.shape), np.ones(len(sites))
    return ScatteredCases(list("abcd"), values, noise + 0 * values, ones, 100 * ones, corners, shares)


def test_each_zone_is_judged_on_its_own_values_and_a_sparse_one_joins_its_neighbour():
    parts = cases_at(np.repeat([0, 1, 2, 3], [400, 5, 400, 5]), 1).by_zone(np.array([0, 1, 3, 3]))
    assert [names for names, _ in parts] == [["a", "b"], ["c", "d"]]
    assert [set(each.values[np.isfinite(each.values)]) for _, each in parts] == [{0, 1}, {2, 3}]


@pytest.mark.parametrize("noise", [0, 1, 2])
def test_the_cost_of_few_members_is_that_of_a_simulated_normal_forecast(noise):
    draws = np.random.default_rng(0).normal(size=(40_000, members := 48))
    true, own = np.hypot(1, noise), np.hypot(draws.std(axis=1, ddof=1), noise)
    # To second order, the CRPS of N(m, s) exceeds the right one's by this share.
    excess = np.mean(draws.mean(axis=1) ** 2 / 2 + (own - true) ** 2 / 4) / true**2
    found = cases_at(np.zeros(3, int), noise).own_share(np.broadcast_to([-1.0, 1.0], (1, 1, 3, 2)))
    assert found[0] == pytest.approx(members * excess, rel=0.05)  # the sampling error is under 1%
