"""Typed equations on grids, against NumPy's padding."""

import pickle

import numpy as np
import pytest

import bamcafe_ext as bc

PADS = {"periodic": "wrap", "zero": "constant", "mirror": "symmetric"}
HEAT = {"u": "k*(u[1, 0] + u[-1, 0] + u[0, 1] + u[0, -1] - 4*u) - u"}


def moved(field, offset, edges):
    """`field` is (member, *axes)."""
    for axis, (step, edge) in enumerate(zip(offset, edges, strict=True), 1):
        widths = [(abs(step),) * 2 if k == axis else (0, 0) for k in range(field.ndim)]
        field = np.pad(field, widths, PADS[edge]).take(np.arange(field.shape[axis]) + abs(step) + step, axis)
    return field


def random_case(seed):
    rng = np.random.default_rng(seed)
    shape = [(1, 5), (6, 1), (2, 3), (7, 9), (19, 70), (11,), (2,), (40, 130)][seed % 8]
    edges = [str(edge) for edge in rng.choice(list(PADS), len(shape))]
    o = [[int(rng.integers(-min(size, 3), min(size, 3) + 1)) for size in shape] for _ in range(9)]
    define = {"one": "k + 0*t", "a": f"u{o[0]}*v + one{o[1]}", "s": f"v{o[8]}", "b": f"sin(a{o[2]}) - a*u + s{o[7]}"}
    drift = {"u": f"b{o[3]} - b + a{o[4]}*v{o[5]}", "v": f"tanh(b{o[6]}) + u*v - a"}

    def rates(u, v):
        def at(field, number):
            return moved(field, o[number], edges)

        a = at(u, 0) * v + at(np.full_like(u, 0.7), 1)
        b = np.sin(at(a, 2)) - a * u + at(at(v, 8), 7)
        return at(b, 3) - b + at(a, 4) * at(v, 5), np.tanh(at(b, 6)) + u * v - a, b

    return {"drift": drift, "parameters": {"k": 0.7}, "define": define, "sites": shape, "edges": edges}, rates


@pytest.mark.parametrize("compiled", "01")
@pytest.mark.parametrize("seed", range(24))
def test_offsets_edges_and_intermediate_fields_agree_with_numpy(monkeypatch, drift_of, seed, compiled):
    monkeypatch.setenv("BAMCAFE_COMPILE", compiled)
    arguments, rates = random_case(seed)
    model, shape = bc.Equations(**arguments, scheme="map"), arguments["sites"]
    state = np.random.default_rng(seed).normal(size=(5, 2, *shape))
    du, dv, b = rates(state[:, 0], state[:, 1])
    np.testing.assert_allclose(drift_of(model, state.reshape(5, -1)), np.stack([du, dv], 1).reshape(5, -1), atol=1e-12)
    if len(shape) == 2:
        read = bc.simulate(model, state.reshape(5, -1), duration=0, variables=["b"])
        np.testing.assert_allclose(read.values[0], b.reshape(5, -1), atol=1e-12)


@pytest.mark.parametrize("increments", ["gaussian", "matched"])
@pytest.mark.parametrize(("scheme", "dtype"), [("map", "float64"), ("map", "float32"), ("rk4", "float64")])
@pytest.mark.filterwarnings("ignore:With dt")
def test_a_path_depends_on_neither_threads_members_nor_compiling(monkeypatch, scheme, dtype, increments):
    noise = {"u": "0.5 + tanh(a[1, 0])/4", "v": {"w": "tanh(u[0, 1])", "z": 0.2}}
    model, found = bc.Equations(**random_case(7)[0], noise=noise, bounds={"v": (-1, 1)}), []
    settings = {"duration": 0.2, "scheme": scheme, "dtype": dtype, "increments": increments, "seed": 0}
    for compiled, members, threads in [("0", 1, 1), ("0", 2, 3), ("1", 1, 2), ("1", 19, 2), ("1", 9, 1)]:
        monkeypatch.setenv("BAMCAFE_COMPILE", compiled)
        found.append(bc.simulate(model, np.zeros(10_400), members=members, threads=threads, **settings).values[-1, 0])
    np.testing.assert_array_equal(found, [found[0]] * 5)


@pytest.mark.parametrize("increments", ["gaussian", "matched"])
def test_every_point_has_its_own_noise_and_a_source_is_shared_point_by_point(increments):
    model = bc.Equations({"u": 0, "v": 0, "w": 0}, {"u": 1, "v": {"s": 1}, "w": {"s": -1}}, sites=(50, 120), dt=0.05)
    ends = bc.simulate(model, np.zeros(18_000), duration=1, increments=increments, seed=0).values[-1, 0]
    u, v, w = ends.reshape(3, 50, 120)
    np.testing.assert_array_equal(v, -w)
    for a, b in [(u, u), (u, v), (v, v)]:
        correlations = np.fft.ifft2(np.fft.fft2(a) * np.fft.fft2(b).conj()).real / a.size
        correlations[0, 0] -= a is b
        assert np.abs(correlations).max() < 6 / np.sqrt(a.size)  # at any of 6,000 lags


def test_runge_kutta_decays_a_fourier_mode_at_its_exact_rate():
    model = bc.Equations(HEAT, parameters={"k": 0.2}, sites=(32, 48), dt=0.05)
    y, x = np.indices((32, 48))
    mode = np.cos(2 * np.pi * (3 * y / 32 + 5 * x / 48)).ravel()
    rate = 0.2 * (2 * np.cos(2 * np.pi * 3 / 32) + 2 * np.cos(2 * np.pi * 5 / 48) - 4) - 1
    end = bc.simulate(model, mode, duration=1, scheme="rk4", threads=2).values[-1, 0]
    np.testing.assert_allclose(end, mode * np.exp(rate), atol=1e-7)


def test_a_mirror_keeps_the_total(drift_of):
    model = bc.Equations({"u": HEAT["u"] + " + u"}, parameters={"k": 0.2}, sites=(5, 8), edges="mirror", scheme="map")
    assert drift_of(model, np.random.default_rng(0).normal(size=40)).sum() == pytest.approx(0, abs=1e-13)


def test_names_go_row_by_row_and_the_model_survives_printing_and_pickling():
    model = bc.Equations(HEAT, {"u": 1}, {"k": 0.2}, sites=(2, 3), edges=("zero", "periodic"))
    assert model.variables == ("u1_1", "u1_2", "u1_3", "u2_1", "u2_2", "u2_3")
    assert eval(str(model), {"Equations": bc.Equations}) == model == pickle.loads(pickle.dumps(model))
    assert model.replace(k=0.2) == model != bc.Equations(HEAT, {"u": 1}, {"k": 0.2}, sites=(2, 3))


@pytest.mark.parametrize(
    ("text", "arguments", "message"),
    [
        ("u[1]", {"sites": (3, 4)}, "two whole numbers"),
        ("u[1, 0.5]", {"sites": (3, 4)}, "two whole numbers"),
        ("u[1, 0]", {"sites": 4}, "a whole number"),
        ("u[4, 0]", {"sites": (3, 4), "edges": "zero"}, "reaches 4 points along an axis of 3"),
        ("u", {"sites": (3, 4, 5)}, r"pair \(y, x\)"),
        ("u", {"sites": (3, 0)}, "A size in sites"),
        ("u", {"sites": (3, 4), "edges": "open"}, "periodic, zero, mirror"),
        ("u", {"sites": (3, 4), "edges": ["zero"]}, "one for each axis"),
        ("u", {"edges": "zero"}, "Give sites"),
        ("u", {"sites": (4000, 4000)}, "16,000,000 variables.*limit is 4,194,304"),
        ("u", {"sites": (2000, 2000), "define": {"a": "u"}}, "8,000,000 variables"),
    ],
)
def test_mistakes_are_named(text, arguments, message):
    with pytest.raises(ValueError, match=message):
        bc.Equations({"u": text}, **arguments)
