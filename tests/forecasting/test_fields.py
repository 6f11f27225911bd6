"""Forecasts of fields on a grid, from one small network that all the sites share."""

import dataclasses
import tracemalloc
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import bamcafe_ext as bc
from bamcafe_ext._runtime import spill
from bamcafe_ext.assimilation.methods import Past
from bamcafe_ext.forecasting.forecaster import fitted_of
from bamcafe_ext.forecasting.outcomes import ScatteredCases, misfits
from bamcafe_ext.learning.charts import Chart
from bamcafe_ext.models.model import structure_of
from bamcafe_ext.models.space import Grid, site_names
from forecasting.twins import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")  # a wrong model, coarse steps

DRIFT = "0.5*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - speed*(u[0, 1] - u[0, -1]) - 0.1*u"
QUICK = bc.Recipe(hidden=4, epochs=1, neighbours=2, residuals="validation")
SHAPE, STEP, ERROR = (6, 8), 0.5, 0.2


def model(speed=0.0, shape=SHAPE, **more):
    return bc.Equations({"u": DRIFT}, {"u": 1}, {"speed": speed}, sites=shape, dt=0.125, spin_up=10, **more)


def truth_of(rows, speed=1.5, **more):
    run = bc.simulate(model(speed, **more), duration=(rows - 1) * STEP, save_every=STEP, seed=1)
    return bc.as_field(run.isel(member=0, drop=True), "u").rename("u")


def gridded(truth):
    return bc.Observations(truth + np.random.default_rng(0).normal(0, ERROR, truth.shape), ERROR)


def fitted(obs, model, **more):
    settings = {"recipe": QUICK, "members": 20, "lag": 1, "seed": 0} | more
    return bc.Forecaster(model, [1, 2], **settings).fit(obs)


@pytest.fixture(scope="module")
def twin():
    """The model lacks the flow. The first 200 rows train."""
    truth = truth_of(260)
    return truth, fitted(gridded(truth[:200]), model(), recipe=dataclasses.replace(QUICK, epochs=2))


def hindcast(twin):
    return twin[1].hindcast(gridded(twin[0]), twin[0]["time"].values[200:-2:2])


def test_forecast_learns_the_flow_that_the_model_lacks(twin):
    truth, forecast = twin[0], hindcast(twin)
    mean, std = (bc.as_field(each.sel(lead=1), "u").values for each in (forecast.mean(), forecast.std()))
    start, outcome = truth.values[200:-2:2], truth.values[201:-1:2]
    errors = {"learned": np.std(mean - outcome)}
    for speed in (0, 1.5):  # each model's mean from the true state, by Euler steps
        u = start
        for _ in range(4):
            north, south, east, west = (np.roll(u, turn, axis) for axis in (1, 2) for turn in (-1, 1))
            u = u + 0.125 * (0.5 * (north + south + east + west - 4 * u) - speed * (east - west) - 0.1 * u)
        errors[speed] = np.std(u - outcome)
    assert errors["learned"] - errors[1.5] < 0.35 * (errors[0] - errors[1.5])
    assert std.mean() == pytest.approx(errors["learned"], rel=0.15)


def test_draws_are_fields_whose_neighbours_err_together_as_the_truths_do(twin):
    def together(draws):
        errors = bc.as_field(draws - draws.mean("member"), "u").values
        return np.corrcoef(errors.ravel(), np.roll(errors, 1, axis=-2).ravel())[0, 1]

    real = together(bc.simulate(model(1.5), np.zeros(48), duration=2 * STEP, members=500, seed=0)[-1])
    drawn = together(twin[1].forecast().sample(500, seed=0).sel(lead=2))
    assert real > 0.2 and drawn == pytest.approx(real, abs=0.1)  # 3 standard errors of 18 held-out fields


def test_shifting_a_periodic_field_and_its_chart_shifts_the_forecast(twin):
    predictor = fitted_of(twin[1]).source.parts()["network"].predictor
    encoder, rng = predictor.committee.encoder, np.random.default_rng(0)
    mean, std, guide = rng.normal(size=(3, 48)), rng.uniform(0.1, 0.3, 48), rng.normal(size=(2, 48))

    def forecast(shift):
        def moved(values):
            return np.roll(values.reshape(*values.shape[:-1], *SHAPE), shift, (-2, -1)).reshape(values.shape)

        chart = dataclasses.replace(encoder.chart, level=moved(encoder.chart.level), range=moved(encoder.chart.range))
        committee = dataclasses.replace(predictor.committee, encoder=dataclasses.replace(encoder, chart=chart))
        components, _ = dataclasses.replace(predictor, committee=committee).mixture(
            moved(mean)[:, None], moved(mean), np.zeros(3), np.empty((5, 0)), 1, moved(std), moved(guide)
        )
        return components.reshape(2, *SHAPE)

    np.testing.assert_allclose(forecast((2, 5)), np.roll(forecast((0, 0)), (2, 5), (1, 2)), atol=1e-5)


def test_every_site_of_a_large_grid_reads_its_own_neighbours():
    sites = np.arange(100 * 130).reshape(100, 130)
    grid = Grid((site_names("u", sites.shape),), sites.shape, ("periodic", "periodic"))
    rolled = [np.roll(sites, shift, (0, 1)).ravel() for shift in [(3, 0), (0, 3), (0, 0), (0, -3), (-3, 0)]]
    np.testing.assert_array_equal(grid.neighbours(sites.ravel(), reach=1, stride=3).T, rolled)


def test_large_hindcast_lives_on_disk_and_gives_the_same_numbers(twin, monkeypatch):
    kept = hindcast(twin)
    monkeypatch.setattr(spill, "MOST_IN_MEMORY", 1000)
    tracemalloc.start()
    spilled, held = hindcast(twin), tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < kept.components.nbytes / 3
    xr.testing.assert_equal(spilled.mean(), kept.mean())
    xr.testing.assert_equal(spilled.probability(above=1), kept.probability(above=1))
    xr.testing.assert_equal(spilled.sample(3, seed=0), kept.sample(3, seed=0))


def test_weights_do_not_grow_with_the_grid_and_the_rest_grows_in_proportion(twin):
    large = fitted(gridded(truth_of(40, shape=(12, 16))), model(shape=(12, 16)), source="network")
    small, big = (fitted_of(each).source.parts()["network"].state() for each in (twin[1], large))
    assert small["weights"].size == big["weights"].size
    assert big["residuals"].size <= 4 * small["residuals"].size


def scattered(truth, counts):
    rng, rows = np.random.default_rng(0), np.arange(len(truth)).repeat(counts)
    y, x = (rng.uniform(0, size - 1, len(rows)) for size in SHAPE)
    places = {name: ("line", each) for name, each in {"time": truth["time"].values[rows], "y": y, "x": x}.items()}
    values = truth.interp(xr.Dataset(places)).values + rng.normal(0, ERROR, len(rows))
    return pd.DataFrame({name: each[1] for name, each in places.items()} | {"value": values})


@pytest.mark.parametrize("source", ["blend", "autoregression"])
def test_scattered_record_is_fitted_saved_and_updated_with_fuller_rows(source, tmp_path):
    table = scattered(truth_of(70, edges="zero"), np.r_[np.arange(60) % 9, np.full(10, 15)])
    early, whole = (bc.Observations.scattered(each, field="u", error_std=ERROR) for each in (table[:-150], table))
    kept = fitted(early, model(edges="zero"), source=source)
    ahead = kept.hindcast(whole, table["time"].values[-1:])
    kept.save(tmp_path / "field.nc")
    loaded = bc.Forecaster.load(tmp_path / "field.nc")
    assert_same(loaded.forecast(), kept.forecast())
    assert_same(loaded.update(whole).forecast(), kept.update(whole).forecast())
    np.testing.assert_allclose(ahead.mean()[0], kept.forecast().mean(), atol=1e-5)


def test_scattered_values_are_compared_with_the_field_at_their_own_places():
    table = scattered(truth_of(30), 3 + np.arange(30) % 4)
    forecaster = fitted(bc.Observations.scattered(table, field="u", error_std=ERROR), model(), source="physics")
    present, mean = fitted_of(forecaster).present, forecaster.posterior["smoothed_mean"]
    past, valid = (
        Past(present.problem, forecaster.posterior, None, None),
        present.steps.positions(STEP * np.array([4, 7]))[None],
    )
    cases = ScatteredCases.sampled(past, SimpleNamespace(steps=present.steps), valid)
    plane = np.argwhere(np.ones(SHAPE)) @ [1, 10]  # which bilinear weights give exactly
    found = cases.forecast(0, np.broadcast_to(plane[:, None], (2, 48, 5)), 3)[0][..., 1]
    lines = table.set_index("value").loc[cases.values[0][known := ~np.isnan(cases.values[0])]]
    assert set(lines["time"]) == {4 * STEP, 7 * STEP}
    np.testing.assert_allclose(found[known], lines["y"] + 10 * lines["x"])

    # If the mean is that plane, and all values lie 2 above it, so does each site's weighted misfit.
    record = present.record.with_rows(
        dataclasses.replace(present.record.rows, values=present.record.rows.places @ [1, 10] + 2)
    )
    posterior = forecaster.posterior.assign(smoothed_mean=0 * mean + plane)
    sums, weights = misfits(
        Past(dataclasses.replace(present.problem, record=record), posterior, None, None), forecaster.variables
    )
    assert weights.any(axis=0).mean() > 0.9
    np.testing.assert_allclose(sums, 2 * weights)


@pytest.mark.parametrize("size", [0, 0.5])
def test_lasting_misfit_is_recovered_from_noisy_values_and_none_is_made_up(size):
    grid, rng = structure_of(model(shape=(24, 24))).space, np.random.default_rng(0)
    bias, counts = size * np.sin(grid.positions[:, 1] * np.pi / 6), rng.poisson(5, (6, 576))
    chart = Chart(grid, 1, np.zeros((1, 576)), np.ones((1, 576)), np.ones((1, 1)), np.zeros((1, 576)))
    found = chart.corrected(np.array([counts * bias + 2 * counts**0.5 * rng.normal(size=counts.shape), counts])).bias
    assert np.std(found - bias) < (0.15 if size else 0.03)  # a site's own 30 values would leave 0.37


def test_masked_sites_get_wider_forecasts_than_observed_ones():
    truth = truth_of(120, speed=0)
    forecaster = fitted(gridded(truth.where(truth["x"] < 4)), model(), source="network")
    std = bc.as_field(forecaster.forecast().std().sel(lead=1), "u")
    assert std[:, 5:7].mean() > 1.1 * std[:, 1:3].mean()


def test_function_whose_variables_are_a_grids_cells_shares_one_network_too(twin, tmp_path):
    def step(x, t, dt, rng):
        return 0.8 * x + 0.5 * rng.standard_normal(x.shape)

    cells = np.argwhere(np.ones(SHAPE))
    function = bc.Function(step, model().variables, STEP, positions=cells, period=SHAPE, spin_up=5)
    kept = fitted(gridded(twin[0][:60]), function, source="network", recipe=dataclasses.replace(QUICK, guided=True))
    networks = [fitted_of(each).source.parts()["network"].state() for each in (kept, twin[1])]
    assert networks[0]["weights"].size == networks[1]["weights"].size
    kept.save(tmp_path / "field.nc")
    assert_same(bc.Forecaster.load(tmp_path / "field.nc", model=function).forecast(), kept.forecast())
    with pytest.raises(ValueError, match="this model has none"):
        fitted(gridded(twin[0][:60]), bc.Function(step, model().variables, STEP, positions=2 * cells))


def test_recipes_that_cannot_suit_a_grid_are_refused_before_any_work():
    obs = bc.Observations(pd.DataFrame({"u1_1": np.arange(200.0)}, np.arange(200) * STEP), ERROR)
    for recipe, message in [
        (bc.Recipe(neighbours=0), "One network would read all 6,400"),
        (bc.Recipe(neighbours=13), "limit on a grid"),
        (bc.Recipe(guided=True, inputs="smoothed"), "guided=True needs"),
    ]:
        with pytest.raises(ValueError, match=message):
            fitted(obs, model(shape=(80, 80)), recipe=recipe)
