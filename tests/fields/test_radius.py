"""The localisation radius that is chosen on a plane."""

import numpy as np
import pytest
import xarray as xr

import bamcafe_ext as bc

SHAPE, ERROR = (12, 20), 0.3


def test_a_season_over_the_whole_field_does_not_hide_its_small_scales_from_the_filter():
    drift = "0.05*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - 0.5*u + 8*sin(0.2*t)"
    model = bc.Equations({"u": drift}, {"u": 1}, sites=SHAPE, dt=0.25, initial={"u": (0, 1)}, spin_up=0)
    truth = bc.simulate(model, duration=32, save_every=1, seed=0).isel(member=0)
    seen = bc.as_field(truth, "u") + np.random.default_rng(0).normal(0, ERROR, (33, *SHAPE))
    found = bc.smooth(model, bc.Observations(seen.rename("u"), ERROR), members=30, lag=0, seed=1)
    # The exact filter's error is a little below the observations'. One analysis for the whole field has 3 times that.
    assert np.sqrt(((found["filtered_mean"] - truth) ** 2).mean()) < 1.3 * ERROR


@pytest.mark.parametrize("every", [1, 3])
def test_the_radius_holds_about_half_as_many_values_as_there_are_members(every):
    model = bc.Equations({"u": "-0.01*u"}, {"u": 3}, sites=(36, 36), dt=1, spin_up=0)
    values = np.full((8, 36, 36), np.nan)
    values[:, ::every, ::every] = np.arange(8)[:, None, None]  # the same all over, so it never decorrelates
    obs = bc.Observations(xr.DataArray(values, {"time": np.arange(8.0)}, ("time", "y", "x"), name="u"), 1)
    radius = bc.smooth(model, obs, members=40, lag=0, seed=0).attrs["localization"]
    assert np.pi * (radius / every) ** 2 == pytest.approx(20, rel=0.3)  # a lattice's distances come in steps
