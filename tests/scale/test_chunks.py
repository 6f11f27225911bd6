"""simulate(chunks=) in this process."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import bamcafe_ext as bc

dask = pytest.importorskip("dask")
pytest.importorskip("zarr")

MODELS = [
    bc.models.Lorenz96(sites=8, dt=0.005),
    bc.models.RechargeOscillator(),
    bc.Equations({"x": "-x + sin(t)", "y": "x - y"}, noise={"x": "0.1 + 0.1*abs(y)"}, spin_up=0.1),
]


@given(
    model=st.sampled_from(MODELS),
    members=st.integers(1, 70),
    chunks=st.integers(5, 80),
    start=st.sampled_from(["climate", "one state", "ensemble"]),
    dtype=st.sampled_from(["float64", "float32"]),
    scheme=st.sampled_from(["euler", "rk4"]),
)
def test_chunks_change_no_bit(model, members, chunks, start, dtype, scheme):
    ensemble = np.random.default_rng(0).normal(size=(members, len(model.variables)))
    x0 = {"climate": None, "one state": ensemble[0], "ensemble": ensemble}[start]
    settings = {"duration": 0.2, "save_every": 0.07, "members": members, "dtype": dtype, "scheme": scheme, "seed": 3}
    lazy = bc.simulate(model, x0, chunks=chunks, **settings)
    assert max(lazy.chunksizes["member"]) == min(chunks, members)
    assert lazy.dtype == dtype
    xr.testing.assert_identical(lazy.compute(), bc.simulate(model, x0, **settings))


def test_a_drawn_seed_is_shared_by_all_chunks_and_recorded():
    lazy = bc.simulate(MODELS[1], duration=1, members=5, chunks=1)
    xr.testing.assert_identical(lazy.compute(), bc.simulate(MODELS[1], duration=1, members=5, seed=lazy.attrs["seed"]))


def test_two_lazy_ensembles_are_not_confused_in_one_graph():
    one, other = (bc.simulate(MODELS[1], duration=1, members=4, chunks=2, seed=seed) for seed in (0, 1))
    assert (one - other).values.all()


def test_a_later_change_of_x0_does_not_reach_the_lazy_result():
    x0 = np.ones((4, 2))
    lazy = bc.simulate(MODELS[1], x0, duration=1, chunks=2, seed=0)
    x0[:] = 9
    assert (lazy.values[0] == 1).all()


def test_only_the_chunks_asked_for_are_run_and_each_has_its_own_noise():
    sizes = []

    def step(x, t, dt, rng):
        sizes.append(len(x))
        return x + rng.standard_normal(x.shape)

    lazy = bc.simulate(bc.Function(step, ["x"], dt=1), [0], duration=1, members=10, chunks=4, seed=0)
    assert not sizes
    lazy.isel(member=9).compute()
    assert sizes == [2]
    assert len(np.unique(lazy.values[-1])) == 10


def test_divergence_names_the_member_of_the_whole_ensemble():
    x0 = np.zeros((40, 1))
    x0[37] = 10
    with pytest.raises(bc.DivergenceError) as raised:
        bc.simulate(bc.Equations({"x": "x**3"}), x0, duration=1, chunks=16).compute()
    assert raised.value.member == 37


def test_an_ensemble_streams_to_zarr_without_being_held(tmp_path):
    settings = {"x0": [0, 0], "duration": 100, "save_every": 0.1, "members": 4000, "seed": 0}
    bc.simulate(MODELS[1], duration=1, chunks=1).to_zarr(tmp_path / "imports.zarr", zarr_format=2)
    tracemalloc.start()
    lazy = bc.simulate(MODELS[1], chunks=100, **settings)
    with dask.config.set(num_workers=2):
        lazy.to_zarr(tmp_path / "paths.zarr", zarr_format=2, encoding={"state": {"compressors": None}})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # Two threads hold a chunk and up to two copies each: 6 chunks of the 40.
    assert peak < lazy.nbytes / 4
    xr.testing.assert_identical(xr.open_zarr(tmp_path / "paths.zarr")["state"], bc.simulate(MODELS[1], **settings))


@pytest.mark.parametrize(("chunks", "error"), [(0, ValueError), (2.5, TypeError), ("auto", TypeError)])
def test_chunks_is_a_number_of_members(chunks, error):
    with pytest.raises(error, match="chunks"):
        bc.simulate(MODELS[1], duration=1, chunks=chunks)
