"""as_field, against arrays whose values spell their own sites."""

import numpy as np
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext.data.fields import grid_fields
from bamcafe_ext.models.space import site_names


def labelled(shape, *fields):
    """Over (time, variable, member). The value at row y and column x is 100 y + x."""
    names = [name for field in fields for name in site_names(field, shape)]
    y, x = np.indices(shape)
    values = np.tile((100.0 * y + x).ravel(), len(fields))
    values = np.broadcast_to(values[:, None], (2, len(names), 3))
    return xr.DataArray(values, {"time": [0.5, 1], "variable": names}, ("time", "variable", "member"), "a", {"seed": 1})


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("shuffled", [False, True])
def test_sites_take_the_place_of_the_variables(lazy, shuffled):
    data = labelled((12, 5), "psi", "p", "ps")
    data = data.isel(variable=np.random.default_rng(0).permutation(180)) if shuffled else data
    field = bc.as_field(data.chunk(time=1) if lazy else data, "p")
    assert field.dims == ("time", "y", "x", "member") and (field.name, field.attrs) == ("a", {"seed": 1})
    assert (field.chunks is not None) == lazy and field["time"].values.tolist() == [0.5, 1]
    assert field.shape == (2, 12, 5, 3) and (field == 100 * field["y"] + field["x"]).all()


def test_a_dataset_keeps_its_other_arrays_and_absent_sites_are_nan():
    mean = labelled((3, 4), "u")
    seen = mean.sel(variable=["u1_2", "u2_1"]).rename(variable="observed")
    field = bc.as_field(xr.Dataset({"mean": mean, "seen": seen, "inflation": mean["time"]}), "u")
    assert field["inflation"].dims == ("time",) and field["seen"].shape == field["mean"].shape == (2, 3, 4, 3)
    assert field["seen"][0, ..., 0].to_series().dropna().to_dict() == {(0, 1): 1, (1, 0): 100}
    assert bc.as_field(seen, "u").shape[1:3] == (2, 2) and bc.as_field(seen, "u", (3, 4)).shape[1:3] == (3, 4)


def test_a_ring_has_one_axis():
    ring = xr.DataArray([1, 3, 9], {"variable": ["u1", "u3", "v1_1"]})
    np.testing.assert_array_equal(bc.as_field(ring, "u").sel(x=[0, 1, 2]), [1, np.nan, 3])


@pytest.mark.parametrize("rows", [4, 12])
def test_fields_whose_names_end_in_digits_are_told_apart(rows):
    layers = labelled((rows, 2), "q1", "q2")
    assert bc.as_field(layers, "q2").shape[1:3] == (rows, 2) and grid_fields(layers["variable"]) == ["q1", "q2"]
    with pytest.raises(ValueError, match="sites of 'q1', 'q2'"):
        bc.as_field(layers, "q")


def test_names_that_only_look_alike_are_refused():
    assert grid_fields(site_names("u", (120, 2))) == ["u"]
    for rows, message in ((3, "Its fields are u"), (30, "u11_1 is a site of 'u'")):
        with pytest.raises(ValueError, match=message):
            bc.as_field(labelled((rows, 4), "u"), "u1")
    both = labelled((3, 4), "u", "u1")
    with pytest.raises(ValueError, match="shape="):
        bc.as_field(both, "u")
    assert bc.as_field(both, "u", (3, 4)).notnull().all()


def test_bad_input_names_the_way_out():
    data = labelled((3, 4), "psi")
    for given, field, message in (
        (data, "Psi", "Did you mean 'psi'"),
        (data.isel(variable=0), "psi", "over variable or observed"),
        (data.rename(member="x"), "psi", "Rename it"),
    ):
        with pytest.raises(ValueError, match=message):
            bc.as_field(given, field)


def test_a_result_that_is_maps_already_gives_its_field():
    maps = xr.DataArray(np.arange(8).reshape(2, 2, 2), {"variable": ["u", "v"]}, ("variable", "y", "x"))
    assert bc.as_field(maps, "v").values.tolist() == [[4, 5], [6, 7]]
