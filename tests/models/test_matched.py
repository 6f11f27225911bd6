"""Matched increments. Each statistic may stray by five standard errors, or fails once in a million."""

import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import fft, stats

import bamcafe_ext as bc
from bamcafe_ext.models import Lorenz96, Lorenz96SP, Lorenz96TwoLayer, RechargeOscillator, Triad, TriadOU

NEAR, FAR = np.sqrt(1 - np.sqrt(2 / 3)), np.sqrt(1 + np.sqrt(6))
VALUES, CHANCES = np.array([-FAR, -NEAR, NEAR, FAR]), np.array([1, 3, 3, 1]) / 8
# With dx = -x dt + dW and dt = 1, each state is that step's draw.
WHITE = {
    "ring": Lorenz96(7, forcing=0, advection=0, dt=1),
    "small": Triad(1, 1, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1, dt=1),
    "typed": bc.Equations({"x": "-x", "y": "-y"}, {"x": "1 + 0*y", "y": {"w": 1}}, dt=1),
}
SHARED = bc.Equations({"u": "u[1] - 2*u", "v": "u - v"}, {"u": {"w": "1 + u**2/9"}, "v": {"w": -1}}, sites=5)


def draws(model, steps, members, **settings):
    settings |= {"duration": steps, "save_every": 1, "members": members, "scheme": "map", "increments": "matched"}
    with pytest.warns(UserWarning, match="only 1. With increments='matched'.*visibly discrete"):
        return bc.simulate(model, np.zeros(len(model.variables)), **{"seed": 0} | settings).values[1:].astype(float)


def sums_of(steps):
    """The values and the chances of a standardised sum of so many draws."""
    far = np.arange(steps + 1)[:, None, None]
    up, near_up = np.arange(steps + 1)[:, None], np.arange(steps + 1)
    chances = stats.binom.pmf(far, steps, 1 / 4) * stats.binom.pmf(up, far, 0.5)
    values = FAR * (2 * up - far) + NEAR * (2 * near_up - (steps - far))
    return values / np.sqrt(steps), chances * stats.binom.pmf(near_up, steps - far, 0.5)


def test_the_eight_points_share_the_normals_first_five_moments():
    assert [CHANCES @ VALUES**k for k in range(1, 6)] == pytest.approx([stats.norm.moment(k) for k in range(1, 6)])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("kind", WHITE)
def test_each_kernel_draws_those_points_with_their_chances(kind, dtype):
    z = draws(WHITE[kind], 50, 1001, dtype=dtype)
    nearest = np.abs(z[..., None] - VALUES).argmin(axis=-1)
    np.testing.assert_allclose(z, VALUES[nearest], atol=2e-6)  # a double has the 21 bits of its upper half
    for step in (slice(None), 0, 15, 16):  # a word of random bits lasts 16 steps
        counts = np.bincount(nearest[step].ravel(), minlength=4)
        assert stats.chisquare(counts, counts.sum() * CHANCES).pvalue > 1e-6


@pytest.mark.parametrize("powers", [(1, 1), (1, 2), (2, 2)])
def test_draws_are_independent_at_every_lag_of_step_member_and_variable(powers):
    z = draws(WHITE["ring"].replace(sites=45), 75, 135)
    a, b = (z if power == 1 else (z**2 - 1) / np.sqrt(2) for power in powers)
    correlations = fft.irfftn(fft.rfftn(a) * fft.rfftn(b).conj(), z.shape).ravel()[1:] / np.sqrt(z.size)
    assert np.abs(correlations).max() < stats.norm.isf(1e-6 / z.size / 2)


def test_the_tails_of_a_sum_are_those_of_independent_draws_and_near_the_normals():
    walk = bc.Equations({"x": 0}, {"x": 1}, sites=50, dt=1 / 50, scheme="map", increments="matched")
    ends = bc.simulate(walk, np.zeros(50), duration=1, members=200_000, dtype="float32", seed=0).values[-1]
    values, chances = sums_of(50)
    for level in (1, 2, 3, 4, 4.5):
        exact = chances[np.abs(values) > level].sum()
        assert exact == pytest.approx(2 * stats.norm.sf(level), rel=0.08)  # as the manual says
        low, high = stats.binom.interval(1 - 1e-6, ends.size, exact)
        assert low <= (np.abs(ends) > level).sum() <= high


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_the_weak_order_is_one(scheme):
    # dx = -x dt + x dW / 2 from 1 has E[x(1)^2] = exp(-7/4).
    model, errors = bc.Equations({"x": "-x"}, {"x": "x/2"}), []
    for steps in (10, 20, 40):
        with warnings.catch_warnings(action="ignore"):  # of the long steps
            settings = {"dt": 1 / steps, "scheme": scheme, "increments": "matched", "members": 2_000_000, "seed": 0}
            squares = bc.simulate(model, [1.0], duration=1, **settings).values[-1] ** 2
        decay = 1 - 1 / steps if scheme == "euler" else np.exp(-1 / steps)
        own = (decay**2 + 1 / steps / 4) ** steps  # the scheme's exact moment
        assert squares.mean() == pytest.approx(own, abs=5 * squares.std() / np.sqrt(squares.size))
        errors.append(squares.mean() - np.exp(-7 / 4))
    assert np.log2(errors[0] / errors[2]) / 2 == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize(
    "model", [Lorenz96TwoLayer(), Lorenz96SP(), Lorenz96(), Triad()], ids=lambda m: type(m).__name__
)
def test_the_papers_forecasts_and_climates_agree_with_the_gaussian_ones(model):
    start, is_ring = bc.simulate(model, duration=0, seed=0).values[0, 0], "sites" in model.parameters
    settings = {"duration": 4, "save_every": 0.5, "members": 600 if is_ring else 20_000, "dtype": "float32", "seed": 1}
    both = [
        bc.simulate(model, start, increments=kind, **settings).values[[1, 2, -1]] for kind in ("gaussian", "matched")
    ]
    centre, spread = both[0].mean(axis=1, keepdims=True), both[0].std(axis=1, keepdims=True)
    for power in (1, 2, 3, 4):
        terms = [((each - centre) / spread).astype(float) ** power for each in both]
        one, other = (each.mean(axis=2) if is_ring and power > 1 else each for each in terms)
        error = np.sqrt((one.var(axis=1) + other.var(axis=1)) / one.shape[1])
        assert (np.abs(one.mean(axis=1) - other.mean(axis=1)) < 5 * error).all()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("model", [Lorenz96TwoLayer(5, 3), TriadOU(sigma2=0), SHARED], ids=lambda m: type(m).__name__)
def test_a_path_depends_on_the_seed_alone(model, dtype):
    start = np.full(len(model.variables), 0.5)

    def run(**settings):
        settings = {"duration": 50 * model.dt, "members": 301, "seed": 0, "threads": 1} | settings
        return bc.simulate(model, start, dtype=dtype, increments="matched", **settings).values[-1]

    whole = run()
    for members, threads in itertools.product((1, 17, 301), (2, 3)):
        np.testing.assert_array_equal(run(members=members, threads=threads), whole[:members])
    np.testing.assert_array_equal(run(chunks=77), whole)
    np.testing.assert_array_equal(run(save_every=10 * model.dt), whole)
    assert (run(seed=1) != whole).any(axis=1).all()


def test_the_smoother_takes_them_and_a_saved_forecaster_keeps_them(tmp_path):
    model = RechargeOscillator(time_unit=None)
    obs = bc.Observations(bc.simulate(model, duration=60, save_every=1, seed=0).sel(variable=["T"]), 0.3)
    usual, matched = (bc.smooth(model, obs, members=4000, increments=kind, seed=0) for kind in (None, "matched"))
    assert (usual.attrs["increments"], matched.attrs["increments"]) == ("gaussian", "matched")
    gaps = np.abs(matched.filtered_mean - usual.filtered_mean) / usual.filtered_std
    assert 0 < gaps.max() < 0.2  # each mean errs by about 0.03 of the spread
    assert float((matched.smoothed_std / usual.smoothed_std).mean()) == pytest.approx(1, abs=0.02)

    fitted = bc.Forecaster(model, leads=3, source="physics", increments="matched", seed=0).fit(obs)
    fitted.save(tmp_path / "saved.nc")
    other = bc.Forecaster(model, leads=3, source="physics", seed=0).fit(obs)
    means = [each.forecast().mean().values for each in (fitted, bc.Forecaster.load(tmp_path / "saved.nc"), other)]
    assert np.array_equal(means[0], means[1]) and not np.array_equal(means[0], means[2])


def test_few_steps_between_rows_are_warned_of_but_a_short_last_interval_is_not():
    model = bc.Equations({"x": "-x"}, {"x": 1}, dt=0.01, increments="matched")
    with pytest.warns(UserWarning, match="between saved times is only 3.*increments='gaussian'"):
        bc.smooth(model, bc.Observations(pd.DataFrame({"x": np.zeros(9)}, 0.03 * np.arange(9)), 1), seed=0)
    with warnings.catch_warnings(action="error"):
        bc.simulate(model, duration=1.01, save_every=1, seed=0)
        bc.simulate(model, duration=0.03, increments="gaussian", seed=0)
        bc.simulate(Lorenz96(noise_std=0), np.ones(40), duration=0.003, increments="matched")


def test_other_increments_and_a_function_are_refused():
    with pytest.raises(ValueError, match=r"increments is .uniform.*matched"):
        bc.simulate(Triad(), duration=1, increments="uniform")
    with pytest.raises(ValueError, match="draws its own noise"):
        bc.simulate(bc.Function(lambda x, t, dt, rng: x, ["x"], 0.1), [0], duration=1, increments="matched")
