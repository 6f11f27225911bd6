"""A file that is cut short, foreign, newer, damaged or made up gives a ValueError that says so."""

import contextlib
import copy
import hashlib
import json
import pickle
import re
import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import bamcafe_ext as bc
from forecasting.make_saved_fixture import FOLDER, made_up_record
from forecasting.twins import assert_same

GOOD = FOLDER / "version1.nc"
ODD_VALUES = [None, True, -1, 0, 3, 10**7, 10**30, 0.5, 1e300, float("nan"), "", "T", [], [1], [[1]], {}, {"T": 1}]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damaged") / "forecaster.nc"


@pytest.fixture(scope="module")
def parts(tmp_path_factory):
    bc.Forecaster.load(GOOD).save(path := tmp_path_factory.mktemp("today") / "forecaster.nc")
    return xr.load_dataset(path, decode_cf=False).drop_encoding()


@pytest.fixture(scope="module")
def blend_parts():
    return xr.load_dataset(FOLDER / "version2.nc", decode_cf=False).drop_encoding()


@pytest.fixture(scope="module")
def first_parts():
    return xr.load_dataset(GOOD, decode_cf=False).drop_encoding()


def write(path, dataset, text=None):
    """With a right checksum, made as docs/saving.md says."""
    text = dataset.attrs["description"] if text is None else text
    content = text.encode() + b"".join(array.values.tobytes() for array in dataset.data_vars.values())
    dataset.assign_attrs(description=text, sha256=hashlib.sha256(content).hexdigest()).to_netcdf(path)
    return path


def places(value, within=()):
    """The path to each entry of nested lists and mappings."""
    for key in value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ():
        yield (*within, key)
        yield from places(value[key], (*within, key))


def with_entry(description, place, value):
    entry = description = copy.deepcopy(description)
    for key in place[:-1]:
        entry = entry[key]
    entry[place[-1]] = value
    return json.dumps(description)


def test_checksum_is_the_documented_one(path, parts):
    assert_same(bc.Forecaster.load(write(path, parts)).forecast(), bc.Forecaster.load(GOOD).forecast())


@pytest.mark.parametrize("kept", [0, 5, 8, 100, 5000, -2000, -1])
def test_file_that_is_cut_short_says_so(path, kept):
    path.write_bytes(GOOD.read_bytes()[:kept])
    with pytest.raises(ValueError, match="cut short"):
        bc.Forecaster.load(path)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC", "text"])
def test_foreign_file_says_so(path, kind):
    if kind == "text":
        path.write_text("time,T\n0,1\n")
    else:
        xr.Dataset({"T": ("time", [1.0])}).to_netcdf(path, format=kind)
    with pytest.raises(ValueError, match="not a saved BAMCAFE forecaster"):
        bc.Forecaster.load(path)


def test_newer_file_says_so(path, parts):
    write(path, parts.drop_vars("source.weights").assign_attrs(format_version=99))
    with pytest.raises(ValueError, match="version 99, from a newer"):
        bc.Forecaster.load(path)


def test_changed_number_fails_the_checksum(path, parts):
    parts.assign({"present.state": 2 * parts["present.state"]}).to_netcdf(path)
    with pytest.raises(ValueError, match="damaged"):
        bc.Forecaster.load(path)


def test_heap_on_which_the_library_would_loop_is_refused(path):
    content = bytearray(GOOD.read_bytes())
    first_object = re.search(b"GCOL", content).start() + 16
    content[first_object : first_object + 16] = bytes(16)
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        bc.Forecaster.load(path)


@settings(max_examples=60)
@given(st.randoms(use_true_random=True), st.binary(min_size=1, max_size=8))
def test_overwritten_bytes_give_a_refusal_or_the_same_forecast(path, rng, junk):
    content = bytearray(GOOD.read_bytes())
    at = rng.randrange(len(content) - len(junk))
    content[at : at + len(junk)] = junk
    path.write_bytes(content)
    try:
        loaded = bc.Forecaster.load(path)
    except ValueError as error:
        assert str(path) in str(error)
    else:
        assert_same(loaded.forecast(), bc.Forecaster.load(GOOD).forecast())


def test_loading_runs_no_code(path, parts, tmp_path):
    class Touch:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    path.write_bytes(pickle.dumps(Touch()))
    with pytest.raises(ValueError, match="not a saved"):
        bc.Forecaster.load(path)
    description, code = json.loads(parts.attrs["description"]), f"open({str(tmp_path / 'ran')!r}, 'w')"
    for place in [
        ("present", "model", "arguments", "drift", "T"),
        ("present", "model", "kind"),
        ("source", "recipe", "network"),
    ]:
        with pytest.raises(ValueError, match=r"damaged|holds no code"):
            bc.Forecaster.load(write(path, parts, with_entry(description, place, code)))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("text", ["", "[]", "{}", "null", "[" * 100_000], ids=len)
def test_description_that_is_not_one_is_refused(path, parts, text):
    with pytest.raises(ValueError, match="damaged"):
        bc.Forecaster.load(write(path, parts, text))


@pytest.mark.parametrize(
    "change",
    [
        lambda parts: parts.isel(residual=slice(0)),
        lambda parts: parts.isel(recent=slice(-1, None)),
        lambda parts: parts.isel(member=slice(3)),
        lambda parts: parts.isel(weight=slice(-1)),
        lambda parts: parts.isel(lead=slice(1)),
        lambda parts: parts.isel(row=slice(-1)),
        lambda parts: parts.transpose(),
        lambda parts: parts.assign(state=parts["state"] * np.nan),
        lambda parts: parts.assign(record_error_std=-parts["record_error_std"]),
    ],
)
def test_arrays_that_do_not_fit_the_description_are_refused(path, first_parts, change):
    with pytest.raises(ValueError, match="damaged"):
        bc.Forecaster.load(write(path, change(first_parts)))


def test_any_array_that_is_shortened_or_not_finite_is_refused(path, parts):
    free = ("source.residuals.0", "source.training_loss", "source.validation_loss")  # any number of these will do
    changed = [parts.isel({dim: slice(-1)}) for dim in parts.dims if parts.sizes[dim] and not dim.startswith(free)]
    changed += [parts.assign({name: parts[name] * np.nan}) for name in ("present.lag_window", "source.weights")]
    for dataset in changed:
        with pytest.raises(ValueError, match="damaged"):
            bc.Forecaster.load(write(path, dataset))


@settings(max_examples=80)
@given(st.randoms(use_true_random=True))
def test_made_up_description_is_refused_or_works(path, parts, first_parts, blend_parts, rng):
    parts = rng.choice([parts, first_parts, blend_parts])
    description = json.loads(parts.attrs["description"])
    text = with_entry(description, rng.choice(list(places(description))), rng.choice(ODD_VALUES))
    with warnings.catch_warnings(action="ignore"):
        try:
            loaded = bc.Forecaster.load(write(path, parts, text))
        except ValueError:
            return
        assert np.isfinite(loaded.forecast().mean()).all()
        with contextlib.suppress(ValueError, bc.DivergenceError):  # the file may describe an unusable model
            loaded.update(made_up_record(62))
