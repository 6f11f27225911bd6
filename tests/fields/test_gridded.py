"""Arrays over (time, y, x) as records, and local analyses on a grid."""

import numpy as np
import pytest
import xarray as xr

import bamcafe_ext as bc
from fields import plane

SHAPE = (4, 5)
MODEL = plane.model(SHAPE)


def field(shape=SHAPE, rows=12):
    values = plane.twin(shape, rows, 1)[0].reshape(rows, *shape)
    values[:, 1, 2] = values[3] = np.nan  # an island, and a gap
    return xr.DataArray(values, {"time": plane.DT * np.arange(rows)}, ("time", "y", "x"), "u")


def test_each_site_is_a_column_row_by_row():
    data = bc.Observations(field(), 0.3).data
    assert list(data) == list(MODEL.variables)
    np.testing.assert_array_equal(data["u3_4"], field()[:, 2, 3])


@pytest.mark.parametrize(
    "form",
    [
        lambda u: u.transpose("x", "time", "y"),
        lambda u: u.rename(y="lat", x="lon").assign_coords(lat=[10.0, 11, 12, 13]).transpose("time", "lon", "lat"),
        lambda u: u.expand_dims(depth=[5.0]),
        lambda u: xr.Dataset({"u": u, "mask": u[0].notnull().drop_vars("time")}),
        lambda u: u.chunk(time=5),
    ],
)
def test_other_forms_of_a_field_read_the_same(form):
    assert bc.Observations(form(field()), 0.3).data.equals(bc.Observations(field(), 0.3).data)


def test_a_part_of_the_grid_is_placed_by_its_cells():
    part = field().assign_coords(y=np.arange(4), x=np.arange(5))[:, 2:, ::2]
    assert list(bc.Observations(part, 1).data) == ["u3_1", "u3_3", "u3_5", "u4_1", "u4_3", "u4_5"]


def test_errors_may_be_a_map():
    errors = xr.DataArray(np.arange(1.0, 21).reshape(SHAPE), dims=("y", "x"))
    for given in (errors, errors.T, errors.values, {"u": errors}):
        assert bc.Observations(field(), given).error_std.iloc[0]["u2_1"] == 6
    with pytest.raises(ValueError, match="error_std does not fit 'u'"):
        bc.Observations(field(), np.ones((5, 4)))


def test_a_field_of_another_size_or_name_is_refused():
    with pytest.raises(ValueError, match=r"grid is 4 × 4, and that of .* is 4 × 5"):
        bc.smooth(MODEL, bc.Observations(field()[..., :4], 1))
    with pytest.raises(ValueError, match="Name the array after the model's field"):
        bc.smooth(MODEL, bc.Observations(field().rename("sst"), 1))
    with pytest.raises(ValueError, match="has no name"):
        bc.Observations(field().rename(None), 1)


@pytest.mark.parametrize(("radius", "side"), [(1.2, 1), (2.5, 2)])
def test_a_local_analysis_is_that_of_plain_numpy_block_by_block(radius, side):
    shape, rng = (9, 11), np.random.default_rng(0)
    prior, values = rng.normal(size=(20, 99)), field(shape)[:1]
    settings = {"members": 20, "x0": prior, "method": "sqrt", "inflation": 1, "taper": "boxcar", "seed": 0}
    found = bc.smooth(plane.model(shape), bc.Observations(values, 0.5), localization=radius, **settings)

    cells, seen, covariance = np.indices(shape).reshape(2, -1).T, values.values.ravel(), np.cov(prior.T)
    for site, cell in enumerate(cells):
        block = cells[(cells // side == cell // side).all(axis=1)]
        apart = np.abs(cells[:, None] - block)
        near = (np.linalg.norm(np.minimum(apart, shape - apart), axis=-1).min(axis=1) <= radius) & ~np.isnan(seen)
        gain = np.linalg.solve(covariance[np.ix_(near, near)] + 0.25 * np.eye(near.sum()), covariance[near, site])
        expected = prior[:, site].mean() + gain @ (seen - prior.mean(axis=0))[near]
        assert found["filtered_mean"].values[0, site] == pytest.approx(expected, abs=1e-9)


def test_a_fields_sites_are_diagnosed_together():
    obs = bc.Observations(field(rows=60), 2)
    table, findings = bc.diagnose(bc.smooth(MODEL, obs, members=40, seed=0))
    assert table["count"].to_dict() == {"u": 59 * 19}
    assert "The innovations of u are only" in findings[0]


def test_the_default_lag_keeps_the_smoothed_spread_honest():
    truth = plane.twin((10, 12), 30, 1)[0].reshape(-1, 10, 12)
    values = truth + 0.3 * np.random.default_rng(1).normal(size=truth.shape)
    obs = bc.Observations(xr.DataArray(values, {"time": plane.DT * np.arange(30)}, ("time", "y", "x"), "u"), 0.3)
    found = bc.smooth(plane.model((10, 12)), obs, seed=0)
    smoothed, filtered = (
        np.std(bc.as_field(found[f"{kind}_mean"], "u").values - truth) for kind in ("smoothed", "filtered")
    )
    assert smoothed < filtered and np.sqrt((found["smoothed_std"] ** 2).mean()) > 0.85 * smoothed
