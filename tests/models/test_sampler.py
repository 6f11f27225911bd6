"""The normal numbers. Nothing here depends on the algorithm, and a true sampler fails a check once in a million."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import fft, stats

import bamcafe_ext as bc
from bamcafe_ext._native import core

CHANCE = 1e-6
SHAPE = (75, 135, 105)  # (step, member, variable); odd, so that no circular lag is its own mirror image


def raw(members, draws, seed=0, purpose=1, first_member=0, threads=1):
    return core.standard_normal(members, draws, seed, purpose, first_member, threads)


# With dx = -x dt + dW and dt = 1, each state is that step's normal number.
def white_ring(sites):
    return bc.models.Lorenz96(sites, forcing=0, advection=0, dt=1)


WHITE_TRIAD = bc.models.Triad(1, 1, 1, 0, 0, 0, 0, 0, 1, 1, 1, 1, dt=1)


def stepped(model, steps, members, **settings):
    start = np.zeros(len(model.variables))
    return bc.simulate(model, start, duration=steps, save_every=1, members=members, **settings).values[1:]


def cycled(model, cycles, members, seed=0):
    obs = bc.Observations(pd.DataFrame({"u1": np.full(cycles + 1, np.nan)}), 1)
    start = np.zeros(len(model.variables))
    return bc.smooth(model, obs, x0=start, members=members, trajectories=members, lag=0, seed=seed).samples.values[1:]


def assert_count(count, trials, probability, what):
    low, high = stats.binom.interval(1 - CHANCE, trials, probability)
    assert low <= count <= high, f"{what}: {count}, where {trials * probability:.1f} are expected"


def assert_normal_tails(chunks):
    total, parts = 0, []
    for chunk in chunks:
        total += chunk.size
        parts.append(chunk.ravel()[np.flatnonzero(~(np.abs(chunk) <= 4))])  # with any NaN
    tail = np.concatenate(parts).astype(float)
    assert np.isfinite(tail).all()
    for level in (4, 4.25, 4.5, 4.75, 5, 5.25, 5.5, 5.7, 6, 6.5, 7):
        beyond = stats.norm.sf(level)
        assert_count((tail > level).sum(), total, beyond, f"above {level}")
        assert_count((tail < -level).sum(), total, beyond, f"below -{level}")
        assert_count((np.abs(tail) > level).sum(), total, 2 * beyond, f"beyond {level}")
    for level in (4, 5):
        far = np.abs(tail[np.abs(tail) > level])
        assert stats.kstest(stats.norm.sf(far) / stats.norm.sf(level), "uniform").pvalue > CHANCE


def test_tail_counts_are_right_out_to_six_sigma():
    # Of 1.5e9 draws, 860 pass 5 sigma, 18 pass 5.7 and 3 pass 6. A sampler that stops at 5.7 fails.
    assert_normal_tails(raw(64, 2344, first_member=64 * chunk) for chunk in range(10_000))


@pytest.mark.parametrize(
    "chunk",
    [
        pytest.param(lambda seed: stepped(white_ring(40), 300, 80, seed=seed), id="float64"),
        pytest.param(lambda seed: stepped(white_ring(40), 300, 80, seed=seed, dtype="float32"), id="float32"),
        pytest.param(lambda seed: raw(250_000, 4, seed), id="first draws of a stream"),
    ],
)
def test_tail_counts_are_right_wherever_numbers_are_drawn(chunk):
    assert_normal_tails(map(chunk, range(50)))


def test_a_fine_histogram_is_normal():
    bins, counts = 2048, 0
    for seed in range(100):
        places = np.clip(raw(32, 10_000, seed).ravel() * 256.0 + np.float64(bins / 2), 0, bins - 1)
        counts = counts + np.bincount(places.astype(int), minlength=bins)
    edges = np.r_[-np.inf, (np.arange(1, bins) - bins / 2) / 256, np.inf]
    expected = counts.sum() * np.diff(stats.norm.cdf(edges))
    for width in (1, 16, 128):  # narrow bins see ripples, and wide ones a slight error of shape
        assert stats.chisquare(*(each.reshape(-1, width).sum(1) for each in (counts, expected))).pvalue > CHANCE


SOURCES = {
    "raw": lambda: raw(SHAPE[1], SHAPE[0] * SHAPE[2]).reshape(SHAPE[1], SHAPE[0], -1).swapaxes(0, 1),
    "seeds": lambda: np.stack([raw(*SHAPE[1:], seed=seed) for seed in range(SHAPE[0])]),
    "high bits of seeds": lambda: np.stack([raw(*SHAPE[1:], seed=seed << 48) for seed in range(SHAPE[0])]),
    "purposes": lambda: np.stack([raw(*SHAPE[1:], purpose=purpose) for purpose in range(SHAPE[0])]),
    "far members": lambda: np.stack([raw(*SHAPE[1:], first_member=k << 31) for k in range(SHAPE[0])]),
    "ring": lambda: stepped(white_ring(SHAPE[2]), *SHAPE[:2], seed=1),
    "ring in float32": lambda: stepped(white_ring(SHAPE[2]), *SHAPE[:2], seed=2, dtype="float32"),
    "triad": lambda: stepped(WHITE_TRIAD, 567, 625, seed=3),
    "equations": lambda: stepped(bc.Equations({"u": "-u"}, {"u": "1 + 0*u"}, sites=SHAPE[2], dt=1), *SHAPE[:2], seed=4),
    "cycles": lambda: cycled(white_ring(SHAPE[2]), *SHAPE[:2]),
    "cycles of the triad": lambda: cycled(WHITE_TRIAD, 567, 625),
}


@pytest.fixture(scope="module", params=SOURCES)
def z(request):
    return SOURCES[request.param]().astype(float)


def limit(comparisons):
    return stats.norm.isf(CHANCE / 2 / comparisons)


def test_moments_are_normal(z):
    square = z * z
    hermite = (z, (square - 1) / 2**0.5, z * (square - 3) / 6**0.5, (square * (square - 6) + 3) / 24**0.5)
    assert max(abs(polynomial.mean()) for polynomial in hermite) * z.size**0.5 < limit(4)


def test_values_and_squares_are_uncorrelated_at_every_shift(z):
    """Every combination of shifts in step, member and variable at once."""
    spectra = [fft.rfftn(values.astype(np.float32)) for values in (z, (z * z - 1) / 2**0.5)]
    for one, other in itertools.combinations_with_replacement(spectra, 2):
        sums = fft.irfftn(one * other.conj(), z.shape).ravel()[1:]
        assert np.abs(sums).max() / z.size**0.5 < limit(z.size)


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "members", "variables"])
def test_no_two_slices_are_correlated_in_value_or_size(z, axis):
    rows = np.moveaxis(z, axis, 0).reshape(z.shape[axis], -1)[:150].astype(np.float32)
    for values in (rows, np.abs(rows)):
        pairs = np.corrcoef(values, dtype=np.float32)[np.triu_indices(len(rows), 1)]
        assert np.abs(pairs).max() * rows.shape[1] ** 0.5 < limit(len(pairs))


@pytest.mark.parametrize("axis", [0, 1, 2], ids=["steps", "members", "variables"])
def test_sums_vary_as_those_of_independent_numbers(z, axis):
    """A sampler that recycles a pool conserves its sum of squares, which no single correlation shows."""
    count = z.shape[axis]
    sums, squares = z.sum(axis).ravel()[:20_000], (z * z).sum(axis).ravel()[:20_000]
    assert stats.kstest(sums / count**0.5, "norm").pvalue > CHANCE
    assert stats.kstest(squares, "chi2", (count,)).pvalue > CHANCE


def test_extremes_do_not_come_together():
    extreme = np.concatenate([np.abs(raw(64, 8192, seed)) > 3 for seed in range(64)])
    member, draw = np.nonzero(extreme[:-32, :-32])
    for shift in range(1, 33):
        for what, others in (("draws", (member, draw + shift)), ("members", (member + shift, draw))):
            assert_count(extreme[others].sum(), len(draw), 2 * stats.norm.sf(3), f"{shift} {what} apart")


@pytest.mark.parametrize(("members", "first", "threads"), [(1, 0, 1), (17, 0, 2), (33, 5, 7), (100, 200, 2)])
def test_a_members_numbers_depend_only_on_its_own_number(members, first, threads):
    everyone = raw(300, 1000)
    np.testing.assert_array_equal(raw(members, 777, 0, 1, first, threads), everyone[first : first + members, :777])
