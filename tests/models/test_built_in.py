"""The hand-written kernels, against the equations of Chen and Li (2021) in plain NumPy."""

import pickle

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import linalg, stats

import bamcafe_ext as bc
from bamcafe_ext.models import Lorenz96, Lorenz96SP, Lorenz96TwoLayer, RechargeOscillator, Triad, TriadOU

MODELS = [Lorenz96, Lorenz96TwoLayer, Lorenz96SP, Triad, TriadOU, RechargeOscillator]


def along(ring, k):
    return np.roll(ring, -k, axis=1)


def one_layer(u, m):
    return m.advection * (along(u, 1) - along(u, -2)) * along(u, -1) - m.damping * u + m.forcing


def two_layers(x, m):
    u, v = x[:, : m.sites], x[:, m.sites :]
    coupling = m.h * m.c / m.fast_per_site
    du = -along(u, -1) * (along(u, -2) - along(u, 1)) - u + m.forcing - coupling * v.reshape(*u.shape, -1).sum(2)
    if isinstance(m, Lorenz96SP):
        return np.hstack([du, -m.fast_damping * (v - m.fast_mean)])
    dv = -m.b * m.c * along(v, 1) * (along(v, 2) - along(v, -1)) - m.c * v + coupling * u.repeat(m.fast_per_site, 1)
    return np.hstack([du, dv])


def triads(x, m):
    u1, u2, u3 = x.T
    du1 = -m.gamma1 * u1 + m.L12 * u2 + m.L13 * u3 + m.I * u1 * u2 + m.F
    if isinstance(m, TriadOU):
        return np.c_[du1, -m.damping2 * (u2 - m.mean2), -m.damping3 * (u3 - m.mean3)]
    du2 = -m.L12 * u1 - m.gamma2 / m.delta * u2 + m.L23 * u3 - m.I * u1**2
    return np.c_[du1, du2, -m.L13 * u1 - m.L23 * u2 - m.gamma3 / m.delta * u3]


def recharge(x, m):
    return x @ np.array([[-m.damping_T, m.frequency], [-m.frequency, -m.damping_h]]).T


DRIFTS = dict(zip(MODELS, [one_layer, two_layers, two_layers, triads, triads, recharge], strict=True))


def is_noise(name):
    return "noise" in name or "sigma" in name


@pytest.mark.parametrize("kind", MODELS)
@given(
    sites=st.integers(4, 45),
    fast=st.integers(1, 10),
    members=st.integers(1, 70),
    dtype=st.sampled_from(["float64", "float32"]),
    scheme=st.sampled_from(["euler", "rk4"]),
    seed=st.integers(0, 2**32),
)
@example(sites=4, fast=1, members=1, dtype="float64", scheme="euler", seed=0)
@example(sites=5, fast=10, members=17, dtype="float64", scheme="rk4", seed=1)
@example(sites=3001, fast=3, members=9, dtype="float64", scheme="euler", seed=2)
def test_steps_follow_the_equations_for_any_size_and_parameters(kind, sites, fast, members, dtype, scheme, seed):
    rng = np.random.default_rng(seed)
    fixed = {"sites": sites, "fast_per_site": fast, "delta": rng.uniform(0.3, 3)}
    model = kind(**{name: 0 if is_noise(name) else fixed.get(name, rng.uniform(-2, 2)) for name in kind().parameters})
    x = start = rng.normal(size=(members, len(model.variables))).astype(dtype).astype(float)
    drift, dt = DRIFTS[kind], 0.01
    for _ in range(3):
        slope = drift(x, model)
        if scheme == "rk4":
            k2 = drift(x + dt / 2 * slope, model)
            k3 = drift(x + dt / 2 * k2, model)
            slope = (slope + 2 * k2 + 2 * k3 + drift(x + dt * k3, model)) / 6
        x = x + dt * slope
    run = bc.simulate(model, start, duration=3 * dt, dt=dt, scheme=scheme, dtype=dtype, seed=0)
    assert run.dtype == dtype
    np.testing.assert_allclose(run[-1], x, rtol=0, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("model", "amplitudes"),
    [
        (Lorenz96(5, noise_std=0.7), [0.7] * 5),
        (Lorenz96TwoLayer(4, 2, noise_std=0.5, fast_noise_std=2), [0.5] * 4 + [2] * 8),
        (Lorenz96TwoLayer(4, 2, noise_std=0, fast_noise_std=2), [0] * 4 + [2] * 8),
        (Lorenz96SP(4, 3, noise_std=3, fast_noise_std=0), [3] * 4 + [0] * 12),
        (Triad(delta=0.25), [0.5, 2.4, 1.6]),
        (Triad(sigma2=0), [0.5, 0, 0.8]),
        (TriadOU(), [0.5, 1.3446, 0.8776]),
        (RechargeOscillator(), [0.222, 0.2]),
    ],
)
@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_each_variable_gets_its_own_noise_amplitude(model, amplitudes, scheme):
    members = 20_000
    run = bc.simulate(model, np.ones(len(amplitudes)), duration=model.dt, members=members, scheme=scheme, seed=0)
    spread = run.values[-1].std(axis=0) / model.dt**0.5
    np.testing.assert_allclose(spread, amplitudes, rtol=5 / (2 * members) ** 0.5, atol=1e-9)  # 5 standard errors


def assert_climate(values, statistic, published, rounding):
    """`values` is (time, member, ...). Sixteen groups of members give the sampling error."""
    groups = [statistic(group.ravel()) for group in np.array_split(values, 16, axis=1)]
    # The published value is also from a finite run, whose error is taken to be as large as ours.
    assert statistic(values.ravel()) == pytest.approx(published, abs=4 * 2**0.5 * stats.sem(groups) + rounding)


def test_two_layer_climate_has_the_reference_moments():
    run = bc.simulate(Lorenz96TwoLayer(), duration=10, save_every=0.25, members=32, seed=0).values
    for values, mean, std in ((run[..., :40], 1.55, 1.06), (run[..., 40:], 0.44, 0.68)):
        assert_climate(values, np.mean, mean, 0.005)
        assert_climate(values, np.std, std, 0.005)


def test_triad_climate_has_the_reference_moments():
    run = bc.simulate(Triad(), duration=100, save_every=0.25, members=320, seed=0)
    reference = {"u1": (0.191, 0.188, 1.6), "u2": (-1.98, 1.21, -0.6), "u3": (-0.045, 0.895, 0)}
    for name, (mean, std, skewness) in reference.items():
        values, rounding = run.sel(variable=name).values, 0.005 if name == "u2" else 0.0005
        assert_climate(values, np.mean, mean, rounding)
        assert_climate(values, np.std, std, rounding)
        assert_climate(values, stats.skew, skewness, 0.05)


def test_recharge_oscillator_starts_in_the_stationary_state_of_its_euler_steps():
    model, members = RechargeOscillator(), 8000
    step = np.eye(2) + model.dt * recharge(np.eye(2), model).T
    exact = linalg.solve_discrete_lyapunov(step, model.dt * np.diag([model.noise_T, model.noise_h]) ** 2)
    start = bc.simulate(model, duration=0, members=members, seed=0).values[0]
    np.testing.assert_allclose(np.cov(start.T), exact, atol=5 * exact.max() * (2 / members) ** 0.5)


def test_two_layer_variables_are_named_by_site():
    names = Lorenz96TwoLayer().variables
    assert (len(names), names[39:42], names[-1]) == (200, ("u40", "v1_1", "v1_2"), "v40_4")


@pytest.mark.parametrize("kind", MODELS)
def test_a_model_is_an_immutable_value(kind):
    model = kind()
    name = list(model.parameters)[-1]
    other = model.replace(**{name: 0.125}, dt=0.5)
    assert (other.parameters[name], other.dt) == (0.125, 0.5)
    assert model == kind() != other
    assert len({model, kind(), other}) == 2
    assert pickle.loads(pickle.dumps(other)) == other
    with pytest.raises(AttributeError, match="replace"):
        model.dt = 1
    with pytest.raises(AttributeError):
        del model.dt
    with pytest.raises(TypeError):
        model.parameters[name] = 1


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (lambda: Lorenz96(forcin=8), TypeError, "Did you mean 'forcing'"),
        (lambda: Lorenz96().replace(forcin=8), ValueError, "Did you mean 'forcing'"),
        (lambda: Lorenz96(sites=3), ValueError, "sites must be at least 4"),
        (lambda: Lorenz96(sites=4.5), TypeError, "sites must be a whole number"),
        (lambda: Lorenz96(forcing=np.nan), ValueError, "forcing must be finite"),
        (lambda: Lorenz96(forcing="8"), TypeError, "forcing must be a number"),
        (lambda: Lorenz96(noise_std=-1), ValueError, "noise_std must be at least 0"),
        (lambda: Lorenz96SP(fast_per_site=0), ValueError, "fast_per_site must be at least 1"),
        (lambda: Lorenz96TwoLayer(10**6, 10**6), ValueError, "at most"),
        (lambda: Triad(delta=0), ValueError, "delta must be above zero"),
        (lambda: Triad(dt=0), ValueError, "dt must be above zero"),
        (lambda: Triad(time_unit="months"), ValueError, "Did you mean 'month'"),
    ],
)
def test_a_bad_parameter_is_refused_by_name(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize("value", [np.float32(8), np.float16(8), np.int8(8), np.array(8.0)])
@pytest.mark.filterwarnings("error")
def test_numpy_scalars_serve_as_parameters(value):
    assert Lorenz96(np.int64(6), value) == Lorenz96(6, 8.0)
