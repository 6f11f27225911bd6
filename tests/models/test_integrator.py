"""Orders of convergence, repeatability and divergence."""

import pickle

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import bamcafe_ext as bc
from bamcafe_ext.models import Lorenz96, Lorenz96SP, Lorenz96TwoLayer, RechargeOscillator, Triad, TriadOU

MODELS = [
    Lorenz96(9),
    Lorenz96TwoLayer(5, 3),
    Lorenz96SP(4, 2),
    Triad(),
    TriadOU(),
    RechargeOscillator(dt=0.001),
    bc.Equations({"x": "sin(y) - x", "y": "tanh(x*t) - y"}, {"x": "exp(-y**2)", "y": 1}, dt=0.001),
    bc.Equations({"u": "u[1]*v - u", "v": "u[-1] - v"}, {"v": 0.1}, sites=7, dt=0.001),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: type(model).__name__)


def orders(errors):
    """From the errors at steps that halve."""
    return -np.diff(np.log2(errors))


@pytest.mark.parametrize(("scheme", "order", "steps"), [("euler", 1, 400), ("rk4", 4, 40)])
def test_a_forced_pendulum_converges_at_the_schemes_order(scheme, order, steps):
    model = bc.Equations({"x": "v", "v": "cos(2*t) - sin(x) - 0.1*v"})
    exact = solve_ivp(
        lambda t, y: [y[1], np.cos(2 * t) - np.sin(y[0]) - 0.1 * y[1]], (1, 3), [1, 0], "DOP853", rtol=1e-13, atol=1e-14
    ).y[:, -1]
    ends = [
        bc.simulate(model, [1, 0], start=1, duration=2, dt=2 / steps / 2**k, scheme=scheme)[-1, 0] for k in range(3)
    ]
    # The next term of the error moves the measured order by about dt.
    np.testing.assert_allclose(orders(np.linalg.norm(np.array(ends) - exact, axis=1)), order, atol=0.1)


@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_with_noise_both_schemes_have_weak_order_one(scheme):
    model, members = bc.Equations({"x": "-x"}, {"x": 1}), 1_000_000
    exact = (1 - np.exp(-4)) / 2  # the variance at time 2
    ends = [
        bc.simulate(model, [0], duration=2, dt=dt, members=members, scheme=scheme, seed=0) for dt in (0.4, 0.2, 0.1)
    ]
    errors = [np.mean(end.values[-1] ** 2) - exact for end in ends]
    # Sampling moves the smallest error by 3%, and the dt² term moves the order by up to 0.2.
    np.testing.assert_allclose(orders(errors), 1, atol=0.3)


@each_model
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_path_depends_on_neither_threads_nor_the_number_of_members(model, dtype):
    def run(members, threads):
        start = np.full(len(model.variables), 0.5)
        settings = {"members": members, "threads": threads, "dtype": dtype}
        return bc.simulate(model, start, duration=0.2, save_every=0.07, seed=5, **settings).values

    everyone = run(2500, 1)
    for members, threads in [(2500, 2), (2500, 7), (1, 1), (1, 7), (17, 2), (333, 1)]:
        np.testing.assert_array_equal(run(members, threads), everyone[:, :members])
    assert len(np.unique(everyone[-1], axis=0)) == 2500


def test_climate_draws_depend_on_neither_threads_nor_the_number_of_members():
    few, many = (bc.simulate(Triad(), duration=1, members=n, threads=k, seed=1) for n, k in ((3, 1), (70, 2)))
    np.testing.assert_array_equal(few, many[:, :3])


@each_model
def test_saving_more_or_less_leaves_the_path_as_it_is(model):
    start, names = np.full(len(model.variables), 0.5), [model.variables[-1], model.variables[0]]
    plain = bc.simulate(model, start, duration=0.1, members=5, seed=0)
    often = bc.simulate(model, start, duration=0.1, members=5, seed=0, save_every=0.007, variables=names)
    np.testing.assert_allclose(often[-1], plain[-1].sel(variable=names), rtol=1e-13)


@each_model
def test_single_precision_follows_double_precision(model):
    start = np.full(len(model.variables), 0.5)
    runs = [bc.simulate(model, start, duration=0.1, members=40, dtype=dtype, seed=0) for dtype in ("f4", "f8")]
    np.testing.assert_allclose(*runs, atol=100 * np.finfo("f4").eps)  # 100 steps


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("scheme", ["euler", "rk4"])
def test_a_step_that_is_too_long_raises_and_gives_a_remedy(scheme, dtype):
    start = 8 + np.random.default_rng(0).normal(size=(20, 40))
    with pytest.raises(bc.DivergenceError, match=r"Lorenz96 diverged at time .* 'u\d+' of member \d+.*dt=0.5"):
        bc.simulate(Lorenz96(forcing=8), start, duration=100, dt=0.5, scheme=scheme, dtype=dtype, seed=0)


@pytest.mark.parametrize("threads", [1, 2, 7])
def test_divergence_names_the_first_time_member_and_variable_even_if_it_is_not_saved(threads):
    start = np.ones((500, 2))
    start[321, 1] = 2.0**100  # doubles each step, and overflows at 2**1024
    with pytest.raises(bc.DivergenceError) as caught:
        bc.simulate(bc.Equations({"x": 0, "y": "y"}, dt=1), start, duration=5000, variables="x", threads=threads)
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.time, error.member, error.variable) == (924, 321, "y")


def test_a_climate_that_diverges_or_collapses_points_to_initial():
    with pytest.raises(bc.DivergenceError, match="initial="):
        bc.simulate(bc.Equations({"x": "-log(x)"}), duration=1, members=50, seed=0)
    with pytest.raises(ValueError, match=r"no spread.*initial="):
        bc.simulate(bc.Equations({"x": "10*(1 - x)"}), duration=1, members=50, seed=0)
