"""The double gyre: its speed beside plain SciPy, and the filter benchmark of Sakov and Oke (2008).

python benchmarks/gyre.py [speed] [filter] [auto] [defaults] [--seed 0] [--dtype float64]

`auto` is the filter again, with the inflation and the radius left to the smoother. `defaults` is `smooth` with no
setting at all, so it also spins up its own ensemble, and looks back. The memory is the process's peak so far.
"""

import argparse
import resource
import time
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

import bamcafe_ext as bc

MODEL = bc.models.DoubleGyre()
POINTS, CYCLE, CYCLES, SETTLED, SEEN, ERROR_STD, MEMBERS = MODEL.points, 5, 300, 50, 300, 2, 25
PUBLISHED = {"inflation": 1.04, "localization": 18}  # with these, DAPPER's local filter has an RMSE of 0.64
LEAST_RATIO, MOST_DIFFERENCE, MOST_RMSE, MOST_SECONDS, MOST_GIGABYTES = 5, 1e-6, 0.73, 120, 1.5

N = POINTS - 1
WAVES = (2 * np.cos(np.pi * np.arange(1, N) / N) - 2) * N**2
HELMHOLTZ = WAVES + WAVES[:, None] - MODEL.froude
WIND = MODEL.wind * np.sin(2 * np.pi * np.arange(1, N) / N)[:, None]


def walled(inner: np.ndarray) -> np.ndarray:
    field = np.zeros((POINTS, POINTS))
    field[1:-1, 1:-1] = inner
    return field


def laplacian(f: np.ndarray) -> np.ndarray:
    return walled((f[2:, 1:-1] + f[:-2, 1:-1] + f[1:-1, 2:] + f[1:-1, :-2] - 4 * f[1:-1, 1:-1]) * N**2)


def drift(psi: np.ndarray) -> np.ndarray:
    q = laplacian(psi)  # J(psi, psi) is zero
    psi_x, psi_y, q_x, q_y = psi[:, 2:] - psi[:, :-2], psi[2:] - psi[:-2], q[:, 2:] - q[:, :-2], q[2:] - q[:-2]
    east, north = psi[1:-1] * q_y - q[1:-1] * psi_y, q[:, 1:-1] * psi_x - psi[:, 1:-1] * q_x
    jacobian = psi_x[1:-1] * q_y[:, 1:-1] - psi_y[:, 1:-1] * q_x[1:-1] + east[:, 2:] - east[:, :-2]
    jacobian += north[2:] - north[:-2]
    q_t = -N / 2 * psi_x[1:-1] - MODEL.advection * N**2 / 12 * jacobian - WIND
    q_t -= MODEL.friction * laplacian(laplacian(q))[1:-1, 1:-1]
    return walled(fft.idstn(fft.dstn(q_t, 1) / HELMHOLTZ, 1))


def scipy_run(state: np.ndarray, duration: float) -> np.ndarray:
    """One member at a time, which stays in the cache and is faster than all at once."""
    psi, dt = state.reshape(POINTS, POINTS), MODEL.dt
    for _ in range(round(duration / dt)):
        k1 = drift(psi)
        k2 = drift(psi + dt / 2 * k1)
        k3 = drift(psi + dt / 2 * k2)
        psi = psi + dt / 6 * (k1 + 2 * (k2 + k3) + drift(psi + dt * k3))
    return psi.ravel()


def speed(states: np.ndarray, cycles: int) -> bool:
    """Each takes its turn three times, and its least CPU time counts, with the overhead of the call."""
    runs = {
        "SciPy": lambda: np.array([scipy_run(state, cycles * CYCLE) for state in states]),
        "DoubleGyre": lambda: bc.simulate(MODEL, states, duration=cycles * CYCLE, threads=1).values[-1],
    }
    ends, seconds = {}, dict.fromkeys(runs, np.inf)
    for name, run in [*runs.items()] * 3:
        started = time.process_time()
        ends[name] = run()
        seconds[name] = min(seconds[name], time.process_time() - started)
    each = " and ".join(f"{1000 * spent / len(states) / cycles:.2f} ms in {name}" for name, spent in seconds.items())
    ratio, difference = seconds["SciPy"] / seconds["DoubleGyre"], np.abs(ends["SciPy"] - ends["DoubleGyre"]).max()
    print(
        f"In a call of {cycles}, a member's cycle takes {each}: {ratio:.1f} times as fast (at least {LEAST_RATIO}). "
        f"They differ by {difference:.0e} (at most {MOST_DIFFERENCE:.0e})."
    )
    return ratio >= LEAST_RATIO and difference <= MOST_DIFFERENCE


def filtered(start: np.ndarray, seed: int, **settings: Any) -> bool:
    """The truth runs from `start`."""
    rng = np.random.default_rng(seed)
    truth = bc.simulate(MODEL, start, duration=CYCLE * CYCLES, save_every=CYCLE).values[1:, 0]
    sites = (np.arange(SEEN) + rng.uniform(size=(CYCLES, 1))) * POINTS**2 // SEEN
    rows, sites = np.arange(CYCLES).repeat(SEEN), sites.astype(int).ravel()
    values = truth[rows, sites] + rng.normal(0, ERROR_STD, len(rows))
    table = pd.DataFrame({"time": CYCLE * (rows + 1), "y": sites // POINTS, "x": sites % POINTS, "value": values})

    started, cpu = time.perf_counter(), time.process_time()
    obs = bc.Observations.scattered(table, field="psi", error_std=ERROR_STD)
    posterior = bc.smooth(MODEL, obs, seed=seed, **settings)
    seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6

    errors = posterior["filtered_mean"].values - truth, posterior["filtered_std"].values
    rmse, spread = (np.sqrt((each[SETTLED:] ** 2).mean(axis=1)).mean() for each in errors)
    inflation = float(posterior["inflation"][SETTLED:].mean()) if "inflation" in posterior else settings["inflation"]
    print(
        f"{posterior.attrs['members']} members, inflation {inflation:.3f}, half-width "
        f"{posterior.attrs['localization']:.3g}: RMSE {rmse:.3f} (at most {MOST_RMSE}), "
        f"spread {spread:.3f}, in {seconds:.0f} s ({cpu:.0f} s of CPU) and {gigabytes:.2f} GB"
    )
    return rmse <= MOST_RMSE and seconds <= MOST_SECONDS and gigabytes <= MOST_GIGABYTES


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["speed", "filter"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--dtype", default="float64")
    given, started = parser.parse_args(), time.perf_counter()
    # Independent members of the climate, of which a spin-up needs no double precision.
    climate = bc.simulate(MODEL, duration=0, members=1 + MEMBERS, dtype="float32", seed=given.seed)
    states = climate.values[0].astype(float)
    print(f"Spun up in {time.perf_counter() - started:.0f} s, to a standard deviation of {states.std():.2f}")
    ensemble = {"x0": states[1:], "members": MEMBERS, "lag": 0, "trajectories": 1, "dtype": given.dtype}
    parts = {
        "speed": lambda: speed(states[:16], 1) & speed(states[:16], 10),
        "filter": lambda: filtered(states[0], given.seed, **ensemble, **PUBLISHED),
        "auto": lambda: filtered(states[0], given.seed, **ensemble),
        "defaults": lambda: filtered(states[0], given.seed),
    }
    met = [parts[name]() for name in given.parts]
    raise SystemExit(0 if all(met) else "A target was missed.")
