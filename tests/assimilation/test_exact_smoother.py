"""On a linear model, the ensemble smoothers converge to statsmodels' exact Kalman smoother."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

import bamcafe_ext as bc

DRIFT = np.array([[-0.3, 1.0, 0.0], [-1.0, -0.2, 0.5], [0.0, 0.0, -0.4]])
NOISE = np.array([0.6, 0.0, 0.9])
MODEL = bc.Equations(
    {"x": "-0.3*x + y", "y": "-x - 0.2*y + 0.5*z", "z": "-0.4*z"},
    {"x": 0.6, "z": 0.9},
    dt=0.125,
    initial=dict.fromkeys("xyz", (0.5, 1)),
    spin_up=0,
)
ROWS, FEW, MANY = 16, 400, 40_000


def transition(span):
    """The mean map and the added covariance of the fewest equal Euler steps over `span`."""
    count = int(np.ceil(span / MODEL.dt))
    step, matrix, covariance = np.eye(3) + DRIFT * span / count, np.eye(3), np.zeros((3, 3))
    for _ in range(count):
        matrix, covariance = step @ matrix, step @ covariance @ step.T + np.diag(NOISE**2) * span / count
    return matrix, covariance


class Case(NamedTuple):
    times: np.ndarray
    values: np.ndarray
    design: np.ndarray
    errors: np.ndarray
    correlation: np.ndarray | None

    @classmethod
    def with_features(cls, features):
        rng = np.random.default_rng(0)
        times = np.cumsum(rng.uniform(0.03, 1, ROWS)) if "uneven times" in features else np.arange(ROWS) / 2
        design = np.array([[1, 1, 0], [0.5, 0, -2]]) if "operator" in features else np.eye(3)[:2]
        errors = rng.uniform(0.2, 1.5, (ROWS, 2)) if "changing errors" in features else np.full((ROWS, 2), 0.5)
        states = [rng.normal(0.5, 1, 3)]
        for matrix, covariance in map(transition, np.diff(times)):
            states.append(rng.multivariate_normal(matrix @ states[-1], covariance))
        correlation = np.array([[1, 0.8], [0.8, 1]]) if "correlated errors" in features else None
        values = states @ design.T + errors * rng.multivariate_normal([0, 0], cls.full(correlation), ROWS)
        values[[2, 9], 0] = values[[0, 12], 1] = values[[5, 6]] = np.nan
        return cls(times, values, design, errors, correlation)

    @staticmethod
    def full(correlation):
        return np.eye(2) if correlation is None else correlation

    def exact(self, rows=ROWS):
        """Given the first `rows` rows."""
        kalman = KalmanSmoother(2, 3)
        kalman.bind(np.where(np.arange(ROWS)[:, None] < rows, self.values, np.nan))
        matrices, covariances = zip(*map(transition, np.append(np.diff(self.times), 1)), strict=True)
        kalman["transition"], kalman["state_cov"] = np.stack(matrices, -1), np.stack(covariances, -1)
        kalman["design"], kalman["selection"] = self.design, np.eye(3)
        kalman["obs_cov"] = np.stack([np.outer(row, row) * self.full(self.correlation) for row in self.errors], -1)
        kalman.initialize_known(np.full(3, 0.5), np.eye(3))
        return kalman.smooth()

    def ensemble(self, members, lag=ROWS, **settings):
        operator = {name: dict(zip("xyz", row, strict=True)) for name, row in zip("ab", self.design, strict=True)}
        data, errors = (pd.DataFrame(table, self.times, ["a", "b"]) for table in (self.values, self.errors))
        obs = bc.Observations(data, errors, operator=operator, error_correlation=self.correlation)
        return bc.smooth(MODEL, obs, members=members, trajectories=members, lag=lag, seed=0, **settings)

    def sampling_error(self, members):
        """Each value adds to a state's error a regression noise of at most 1 / √members standard deviations."""
        return np.sqrt(np.isfinite(self.values).sum() / members)


def deviations(covariances):
    return np.sqrt(np.diagonal(covariances))


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def errors_of(result, exact):
    """Root mean square errors, in units of the exact standard deviations."""
    smoothed, filtered = deviations(exact.smoothed_state_cov), deviations(exact.filtered_state_cov)
    anomalies = (result.samples - result.samples.mean("member")).values
    successive = anomalies[1:].swapaxes(1, 2) @ anomalies[:-1] / (anomalies.shape[1] - 1)
    exact_successive = np.moveaxis(exact.smoothed_state_autocov, -1, 0)[:-1]
    return {
        "filtered mean": rms((result.filtered_mean - exact.filtered_state.T) / filtered),
        "filtered spread": rms(result.filtered_std / filtered - 1),
        "smoothed mean": rms((result.smoothed_mean - exact.smoothed_state.T) / smoothed),
        "smoothed spread": rms(result.smoothed_std / smoothed - 1),
        "lag-one covariance": rms((successive - exact_successive) / (smoothed[1:, :, None] * smoothed[:-1, None])),
        "likelihood": rms(result.log_likelihood - exact.llf_obs),
    }


FEATURES = ["operator", "changing errors", "correlated errors", "uneven times"]


@pytest.mark.parametrize("method", ["sqrt", "perturbed"])
@pytest.mark.parametrize("features", ["gaps alone", *FEATURES, ", ".join(FEATURES)])
def test_errors_shrink_as_members_grow(method, features):
    case = Case.with_features(features)
    few, many = (errors_of(case.ensemble(members, method=method), case.exact()) for members in (FEW, MANY))
    for name, error in many.items():
        assert error < case.sampling_error(MANY), name
        assert error < few[name] / 2.5, name  # a hundred times the members should give a tenth


@pytest.mark.parametrize("method", ["sqrt", "perturbed"])
@pytest.mark.parametrize("lag", [0, 1, 3])
def test_a_fixed_lag_uses_exactly_that_many_later_rows(method, lag):
    case = Case.with_features("uneven times")
    result, exact = case.ensemble(MANY, lag, method=method), [case.exact(row + lag + 1) for row in range(ROWS)]
    mean = np.array([each.smoothed_state[:, row] for row, each in enumerate(exact)])
    std = np.array([deviations(each.smoothed_state_cov)[row] for row, each in enumerate(exact)])
    assert rms((result.smoothed_mean - mean) / std) < case.sampling_error(MANY)
    assert rms(result.smoothed_std / std - 1) < case.sampling_error(MANY)
