"""Twin experiments whose errors are known from other programs."""

import numpy as np
import pytest
from scipy import stats

import bamcafe_ext as bc
from bamcafe_ext.models import Lorenz96, Lorenz96SP, Lorenz96TwoLayer, Triad, TriadOU

CYCLES, SETTLING = 1500, 100


def twin(model, observed, error_std, cycles=CYCLES, **settings):
    truth = bc.simulate(model, duration=0.05 * (cycles - 1), save_every=0.05, seed=0, **settings).isel(member=0)
    seen = truth.sel(variable=observed)
    return truth, bc.Observations(seen + np.random.default_rng(0).normal(0, error_std, seen.shape), error_std)


def assert_score(series, score, reference, rounding=0.005):
    """The sampling error is from 14 batches of time. The reference's is taken to be as large."""
    settled = np.asarray(series)[SETTLING:]
    error = 2**0.5 * stats.sem([score(batch) for batch in np.array_split(settled, 14)])
    # One wild batch would widen the tolerance enough to hide itself.
    assert error < 0.1 * reference, "the run lost the truth for a while"
    assert score(settled) == pytest.approx(reference, abs=3.5 * error + rounding)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("method", "members", "inflation", "filtered", "smoothed"),
    [("sqrt", 24, 1.02, 0.185, 0.11), ("perturbed", 40, 1.06, 0.22, 0.14)],
)
def test_sakov_and_oke_benchmark_scores_as_in_dapper(method, members, inflation, filtered, smoothed):
    model = Lorenz96(forcing=8, noise_std=0, dt=0.05)
    truth, obs = twin(model, list(model.variables), 1, 4000, scheme="rk4")
    start = truth.values[0] + np.random.default_rng(1).normal(0, 0.1, (members, 40))  # the benchmark starts on track
    settings = {"method": method, "members": members, "inflation": inflation, "trajectories": 0}
    result = bc.smooth(model, obs, x0=start, lag=10, localization=None, scheme="rk4", seed=0, **settings)
    for mean, reference in ((result.filtered_mean, filtered), (result.smoothed_mean, smoothed)):
        assert_score(((mean - truth) ** 2).mean("variable") ** 0.5, np.mean, reference)


@pytest.fixture(scope="module")
def two_layer_twin():
    slow = Lorenz96().variables
    return twin(Lorenz96TwoLayer(), list(slow[1::2]), 1, variables=slow)


@pytest.mark.parametrize(
    ("model", "filtered", "smoothed"),
    [
        (Lorenz96TwoLayer(), (0.73, 0.46), (0.62, 0.37)),
        (Lorenz96SP(), (0.83, 0.49), (0.67, 0.37)),
        (Lorenz96(), (1.36, 0.64), (1.04, 0.43)),
    ],
    ids=["perfect", "SP", "1LYR"],
)
def test_errors_of_unobserved_and_observed_sites_in_the_papers_set_up(two_layer_twin, model, filtered, smoothed):
    truth, obs = two_layer_twin
    settings = {"localization": 3, "taper": "boxcar", "trajectories": 0, "dtype": "float32"}
    result = bc.smooth(model, obs, variables=truth["variable"], seed=0, **settings)
    for mean, references in ((result.filtered_mean, filtered), (result.smoothed_mean, smoothed)):
        for first, reference in enumerate(references):
            assert_score((mean - truth)[:, first::2], rms, reference)


def test_the_imperfect_triad_has_the_reference_errors_and_its_samples_vary_more_than_their_mean():
    truth, obs = twin(Triad(), ["u1"], 0.2, 64_000)  # bursts make a shorter record's errors uncertain
    result = bc.smooth(TriadOU(), obs, method="perturbed", seed=0)
    for name, reference, rounding in (("u1", 0.096, 0.0005), ("u2", 0.72, 0.005), ("u3", 0.92, 0.005)):
        assert_score((result.smoothed_mean - truth).sel(variable=name), rms, reference, rounding)
    assert_score(result.samples.sel(variable="u2"), np.std, 1.1, 0.05)
    assert_score(result.smoothed_mean.sel(variable="u2"), np.std, 0.86)
