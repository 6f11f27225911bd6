"""The blend follows whichever source is right, on twins where that is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bamcafe_ext as bc
from forecasting.twins import OSCILLATOR, fitted, kalman_forecasts, observed, record, tiny

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.fixture(scope="module")
def table():
    return record(rows=900)


@pytest.fixture(scope="module")
def right(table):
    return fitted(table[:600], leads=6, members=300)


def test_weights_are_shares_by_source_lead_and_variable(right, table):
    weights = right.weights
    assert weights.dims == ("source", "lead", "variable") and (weights >= 0).all()
    np.testing.assert_allclose(weights.sum("source"), 1)
    assert fitted(table[:160], source="physics").weights.sel(source="physics").min() == 1
    assert fitted(table[:160], recipe=tiny(base="paper"), leads=1).weights.sel(source="network").min() == 1
    with pytest.raises(ValueError, match="Did you mean 'physics'"):
        bc.Forecaster(OSCILLATOR, 3, source="physic")


def test_with_the_right_model_it_is_near_the_exact_forecast_of_hidden_variables_too(right, table):
    forecast = right.hindcast(observed(table), table.index[599::5])
    mean, std = kalman_forecasts(OSCILLATOR, np.arange(900), table["T"], range(1, 7))[:, 599::5]
    # An error of 0.3 spreads in the mean would cost 4.5% in CRPS.
    assert np.sqrt(((forecast.mean() - mean) ** 2 / std**2).mean()) < 0.3
    np.testing.assert_allclose(forecast.std().mean("init"), std.mean(axis=0), rtol=0.15)
    assert right.weights.mean(["lead", "variable"]).idxmax() == "physics"


def test_each_draw_is_one_coherent_future(right):
    ours = right.forecast().sample(4000, seed=0).transpose(..., "lead", "variable").values
    last = right.posterior["filtered_samples"].values[-1].repeat(80, axis=0)
    own = bc.simulate(OSCILLATOR, last, duration=6, save_every=1, seed=0).values[1:].swapaxes(0, 1)
    np.testing.assert_allclose(*(np.corrcoef(each.reshape(4000, -1).T) for each in (ours, own)), atol=0.2)


@pytest.mark.filterwarnings("ignore:The innovations")
def test_wrong_model_loses_its_weight(table):
    wrong = OSCILLATOR.replace(damping_T=0.9)
    blend, physics = (fitted(table[:600], wrong, members=100, source=name) for name in ("blend", "physics"))
    assert blend.weights.sel(source="physics", variable="T").max() < 0.3
    ours, theirs = (
        bc.verify(each.hindcast(observed(table), table.index[599:-3:2]), observed(table))["crps"]
        for each in (blend, physics)
    )
    assert (ours < 0.8 * theirs).all()


def test_forcing_that_starts_after_the_record_reaches_the_forecast_in_full():
    model = bc.Equations({"x": "8*(t > 205) - x"}, {"x": 0.5}, dt=0.1, spin_up=10)
    forecast = fitted(record(model, 201, start=0, variables=["x"]), model, [1, 10], members=200).forecast()
    np.testing.assert_allclose(forecast.mean()[1], 8 * (1 - 0.9**49.5), atol=0.15)
    assert abs(forecast.mean()[0]) < 0.6


def test_source_that_diverges_gets_no_weight(table):
    # Observations hold T near zero. Left alone for some months, members pass the rim and explode.
    model = bc.Equations({"T": "0.25*T**3"}, {"T": 0.4}, dt=0.25, time_unit="month", initial={"T": (0, 0.1)}, spin_up=0)
    forecaster = fitted(table[:300] / 4, model, [1, 40], members=100)
    assert forecaster.weights.sel(source="physics", lead=40) == 0
    assert np.abs(forecaster.forecast().quantile([0.001, 0.999])).max() < 3
    with pytest.raises(bc.DivergenceError, match="diverges before lead 40"):
        fitted(table[:300] / 4, model, [1, 40], members=100, source="physics").forecast()


def test_skewness_and_bounds_are_kept():
    model = bc.Equations({"x": "0.5 - 0.5*x"}, {"x": "0.9*sqrt(x)"}, bounds={"x": (0, None)}, dt=0.1, spin_up=20)
    forecast = fitted(record(model, 500, start=0, variables=["x"]), model, [8], members=300).forecast()
    draws = forecast.sample(5000, seed=0).values.ravel()
    assert draws.min() >= 0 and 1 < stats.skew(draws) < 2.6  # the climate is a gamma law with a skewness of 1.8


def test_record_too_short_for_a_network_gets_the_models_forecast_with_a_note(table, tmp_path):
    with pytest.warns(UserWarning, match=r"model's own ensemble.*needs at least \d+ rows"):
        forecaster = fitted(table[:12], members=2000)
    assert forecaster.history is None and (forecaster.weights.sel(source="physics") == 1).all()
    mean, std = kalman_forecasts(OSCILLATOR, np.arange(14), table["T"][:14], [1, 2, 3])[:, -1]
    forecaster.save(tmp_path / "f.nc")
    forecast = bc.Forecaster.load(tmp_path / "f.nc").update(observed(table[:14])).forecast()
    np.testing.assert_allclose(forecast.mean(), mean, atol=0.25 * std.max())
    np.testing.assert_allclose(forecast.std(), std, rtol=0.12)


def test_dataset_rebuilds_the_distribution(right):
    saved = right.forecast().to_dataset()
    rebuilt = bc.Forecast(saved["components"], saved["residuals"], saved.get("scale"))
    np.testing.assert_array_equal(rebuilt.quantile([0.1, 0.9]), right.forecast().quantile([0.1, 0.9]))


def test_pretraining_brings_a_network_nearer_the_right_model_on_a_short_record(table):
    exact = kalman_forecasts(OSCILLATOR, np.arange(900), table["T"], [6])[0, 99::8]

    def error(pretrain):
        recipe = bc.Recipe(pretrain=pretrain, residuals="validation", epochs=8)
        forecaster = fitted(table[:100], leads=[6], source="network", recipe=recipe, members=200)
        assert forecaster.recipe.pretrain is pretrain
        return np.sqrt(((forecaster.hindcast(observed(table), table.index[99::8]).mean() - exact) ** 2).mean())

    assert error(True) < 0.7 * error(False)


def test_autoregression_finds_a_lead_from_another_column_that_the_model_lacks():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=503)
    table = pd.DataFrame({"x": cause[3:], "y": cause[:-3] + rng.normal(0, 0.1, 500)})
    model = bc.Equations({"x": "-x", "y": "-y"}, {"x": 1, "y": 1}, dt=1)
    forecast = fitted(observed(table, 0.01), model, source="autoregression").forecast()
    np.testing.assert_allclose(forecast.mean().sel(variable="y"), cause[-3:], atol=0.1)
    np.testing.assert_allclose(forecast.std().sel(variable="y"), 0.1, rtol=0.3)
