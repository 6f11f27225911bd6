"""The bootstrap's intervals and the verdict, on scores whose truth is known."""

import numpy as np
import pytest
import scoringrules
from scipy.signal import lfilter

from bamcafe_ext.verification.bootstrap import Resamples, bounds
from bamcafe_ext.verification.cells import Scores, score_shape
from bamcafe_ext.verification.verdict import Outcome, compare, judge

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BASELINES = ("physics", "autoregression", "persistence", "climatology")


def red_noise(rng, shape, memory):
    noise = rng.normal(0, np.sqrt(1 - memory**2), (shape[0] + 50, *shape[1:]))
    return lfilter([1], [1, -memory], noise, axis=0)[50:]


def verdict(ours, theirs, trained=1000, leads=None, **others):
    _, count, columns = ours.shape
    leads = leads or list(range(1, count + 1))
    crps = dict.fromkeys(BASELINES, theirs) | {"bamcafe": ours} | others
    return judge(crps, leads, [f"x{i}" for i in range(columns)], np.full(columns, trained), leads, seed=0)


@pytest.mark.parametrize(("starts", "memory"), [(250, 0), (250, 0.8), (60, 0.5)])
def test_intervals_cover_the_true_score_although_starts_are_dependent(starts, memory):
    rng = np.random.default_rng(0)
    crps = 5 + red_noise(rng, (starts, 600), memory)
    scores = Scores(crps, crps**2, crps, crps, crps)
    lower, upper = bounds(scores, 0 * crps, crps, Resamples.of(crps, 1, rng))["crps"]
    # 600 trials give a standard error of 0.009, and blocks are known to fall a few points short. Single starts in
    # place of blocks would cover 0.49 and 0.74 of the dependent cases.
    assert 0.89 < np.mean((lower < 5) & (upper > 5)) < 0.98


def test_verdict_names_the_leads_of_each_outcome():
    rng = np.random.default_rng(0)
    theirs = rng.gamma(4, size=(300, 8, 1))
    ours = theirs * np.array([0.5, 0.6, 0.7, 1, 1, 0.8, 1.5, 1])[:, None]
    assert verdict(ours, theirs, leads=[1, 2, 3, 4, 5, 6, 20, 100])[0] == (
        "The forecast of x0 beats climatology at leads 1 to 3 and 6 (CRPS 20 to 50% lower), cannot be told apart from "
        "it at leads 4 and 5, loses to it at lead 20 (CRPS 50% higher), and has too few starts to be judged at "
        "lead 100."
    )


def test_a_gap_that_may_be_chance_is_given_with_its_size():
    ours, theirs = np.random.default_rng(0).gamma(4, size=(2, 100, 1, 1))
    ours *= 1.03 * theirs.sum() / ours.sum()
    assert "at any lead: its CRPS is 1.03 times as large, a difference that chance" in verdict(ours, theirs)[1]


def test_baseline_with_skill_is_named_when_the_forecast_has_none():
    theirs = np.random.default_rng(0).gamma(4, size=(100, 2, 1))
    assert verdict(theirs, theirs, physics=theirs / 2)[0].endswith("at any lead, but physics does.")


def test_columns_are_judged_together_whatever_their_units():
    theirs = np.random.default_rng(0).gamma(4, size=(200, 1, 5)) * [1e12, 1, 1, 1, 1]
    assert "beats climatology at lead 1 (CRPS 36% lower)" in verdict(theirs * [1.2, 0.5, 0.5, 0.5, 0.5], theirs)[0]


def test_equal_systems_seldom_differ_at_any_of_many_leads_and_columns():
    rng, wrong = np.random.default_rng(0), 0
    for seed in range(150):
        crps = {name: np.exp(red_noise(rng, (150, 6, 4), 0.5) / 2) for name in ("bamcafe", "climatology")}
        outcome = compare(crps, [("bamcafe", "climatology")], False, np.zeros(4), range(1, 7), seed).outcome
        wrong += (outcome != Outcome.TIES).any()
    assert wrong <= 15  # 5% of 150, plus three standard errors; 24 separate tests would err in 70% of the trials


@pytest.mark.parametrize(("trained", "starts"), [(60, 600), (300, 150)])
def test_on_white_noise_even_the_true_distribution_does_not_beat_climatology(trained, starts):
    wins = 0
    for seed in range(25):
        values = np.random.default_rng(seed).normal(size=trained + starts + 2)
        outcomes = np.lib.stride_tricks.sliding_window_view(values[trained:], 3)[..., None]
        climatology = score_shape(0 * outcomes, 1.0, np.sort(values[:trained]), outcomes).crps
        ideal = scoringrules.crps_normal(outcomes, 0.0, 1.0, backend="numpy")
        wins += not verdict(ideal, climatology, trained)[0].startswith("Nothing beats climatology")
    assert wins == 0
