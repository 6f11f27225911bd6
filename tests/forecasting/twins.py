"""Made-up records, a recipe that trains in a moment, and the exact forecast of a linear model."""

import dataclasses

import numpy as np
import pandas as pd

import bamcafe_ext as bc

OSCILLATOR = bc.models.RechargeOscillator(dt=0.25)
ERROR = 0.1


def tiny(**changes):
    recipe = bc.Recipe(window=4, hidden=4, epochs=1, batch_size=16, residuals="validation")
    return dataclasses.replace(recipe, **changes)


def record(model=OSCILLATOR, rows=160, every=1, start="2000-01-01", variables=("T",), seed=1):
    """A run of the model, with errors of the size ERROR."""
    run = bc.simulate(
        model, duration=(rows - 1) * every, save_every=every, start=start, variables=list(variables), seed=seed
    )
    return run.isel(member=0).to_pandas() + np.random.default_rng(seed).normal(0, ERROR, (rows, len(variables)))


def observed(table, error_std=ERROR, **arguments):
    return bc.Observations(table, error_std, **arguments)


def fitted(table, model=OSCILLATOR, leads=3, **arguments):
    obs = observed(table) if isinstance(table, pd.DataFrame | pd.Series) else table
    return bc.Forecaster(model, leads, **{"recipe": tiny(), "members": 20, "lag": 3, "seed": 0} | arguments).fit(obs)


def assert_same(one, other):
    """Two forecasts are the same bit for bit."""
    for name in ("components", "residuals", "scale"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name))
    np.testing.assert_array_equal(one.components["valid_time"], other.components["valid_time"])


def transition(model, span=1):
    """The oscillator's matrix and noise covariance over `span`, taking Euler steps as the model does."""
    steps = int(np.ceil(span / model.dt - 1e-9))
    dt, matrix, noise = span / steps, np.eye(2), np.zeros((2, 2))
    step = np.eye(2) + dt * np.array([[-model.damping_T, model.frequency], [-model.frequency, -model.damping_h]])
    for _ in range(steps):
        matrix, noise = step @ matrix, step @ noise @ step.T + dt * np.diag([model.noise_T**2, model.noise_h**2])
    return matrix, noise


def kalman_forecasts(model, times, values, leads, error=ERROR):
    """The mean and the standard deviation (row, lead, variable) of the exact forecast from each row of T."""
    mean, covariance, results = np.zeros(2), np.eye(2), []
    ahead = [transition(model, lead) for lead in leads]
    for span, value in zip(np.diff(times, prepend=times[0] - 1), values, strict=True):
        matrix, noise = transition(model, span)
        mean, covariance = matrix @ mean, matrix @ covariance @ matrix.T + noise
        if not np.isnan(value):
            gain = covariance[0] / (covariance[0, 0] + error**2)
            mean, covariance = mean + gain * (value - mean[0]), covariance - np.outer(gain, covariance[0])
        results.append([(a @ mean, np.sqrt(np.diag(a @ covariance @ a.T + q))) for a, q in ahead])
    return np.moveaxis(np.array(results), 2, 0)


def damped_step(x, t, dt, rng, damping, noise):
    return x - damping * x * dt + noise * np.sqrt(dt) * rng.standard_normal(x.shape)


FUNCTION = bc.Function(damped_step, ["x", "y"], 0.5, parameters={"damping": 0.3, "noise": 0.5}, spin_up=10)

POND = bc.Equations(
    {"store": "rain - outflow"},
    {"store": "0.1*store"},
    {"k": 0.3, "gauge": 0.1},
    define={"outflow": "k*store"},
    observe={"flow": "lognormal(outflow, gauge)"},
    inputs=["rain"],
    bounds={"store": (0.01, None)},
    initial={"store": (3, 1)},
    time_unit="day",
    dt=0.5,
    spin_up=0,
)


def pond(rows):
    """Its daily flow and rain."""
    rng, days = np.random.default_rng(0), pd.date_range("2001-01-01", periods=rows, name="time")
    rain = pd.DataFrame({"rain": rng.gamma(1.5, 1.3, rows) * (rng.random(rows) < 0.5)}, days)
    run = bc.simulate(POND, duration=rows - 1, save_every=1, start=days[0], inputs=rain, seed=1)
    return rain.assign(flow=run.sel(variable="flow").values[:, 0])
