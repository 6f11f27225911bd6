"""The smoother at its defaults, beside the tuned scores that DAPPER 1.7.1 lists for published set-ups.

    python benchmarks/assimilation.py [NAME...] [--seeds 3] [--first-seed 0]

A run is given its members, RK4, a start drawn as the truth's was, and no localisation where the reference has none. The
score is the filter's RMS error, averaged over time after the first tenth, and the median of the seeds.
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bamcafe_ext as bc


class SetUp(NamedTuple):
    source: str
    model: Any
    start: np.ndarray
    start_variance: float
    interval: float
    error_variance: float
    members: int
    reference: float
    settings: dict[str, Any]
    apart: int = 1  # of the observed variables
    rows: int = 2000


def lorenz96(sites: int) -> tuple[Any, np.ndarray, float]:
    return bc.models.Lorenz96(sites=sites, forcing=8, noise_std=0, dt=0.05), np.eye(sites)[0], 0.001


def kuramoto_sivashinsky(sites: int = 128, dt: float = 0.5) -> tuple[Any, np.ndarray, float]:
    """On a ring of length 32π, by the exponential Runge–Kutta scheme of Cox and Matthews (2002)."""
    k = np.arange(sites // 2 + 1) / 16
    z = dt * (k**2 - k**4)[:, None] + np.exp(1j * np.pi * (np.arange(16) + 0.5) / 16)  # a contour around each rate
    whole, half, e = np.exp(dt * (k**2 - k**4)), np.exp(dt * (k**2 - k**4) / 2), np.exp(z)
    parts = (
        (np.exp(z / 2) - 1) * z**2,
        e * (4 - 3 * z + z**2) - 4 - z,
        2 + z + e * (z - 2),
        e * (4 - z) - 4 - 3 * z - z**2,
    )
    q, first, middle, last = (dt * (part / z**3).mean(axis=1).real for part in parts)

    def advection(v: np.ndarray) -> np.ndarray:
        return -0.5j * k * np.fft.rfft(np.fft.irfft(v) ** 2)

    def step(x: np.ndarray, t: float, dt: float, rng: np.random.Generator) -> np.ndarray:
        at_v = advection(v := np.fft.rfft(x))
        at_a = advection(a := half * v + q * at_v)
        at_b = advection(half * v + q * at_a)
        at_c = advection(half * a + q * (2 * at_b - at_v))
        return np.fft.irfft(whole * v + first * at_v + 2 * middle * (at_a + at_b) + last * at_c)

    model = bc.Function(step, [f"u{site}" for site in range(sites)], dt, positions=np.arange(sites), period=sites)
    angle = 2 * np.pi * np.arange(sites) / sites
    return model, bc.simulate(model, np.cos(angle) * (1 + np.sin(angle)), duration=150).values[-1, 0], 0.001


L63 = bc.Equations({"x": "10*(y - x)", "y": "28*x - y - x*z", "z": "x*y - 8/3*z"}), np.array([1.509, -1.531, 25.46]), 2
L96, KS = lorenz96(40), kuramoto_sivashinsky()
GLOBAL, ITERATIVE = {"localization": None}, {"method": "iterative", "lag": 1}
SET_UPS = {
    "Lorenz 96": SetUp("Sakov and Oke 2008", *L96, 0.05, 1, 24, 0.18, GLOBAL),
    "Lorenz 96, every 0.6, iterative": SetUp(
        "Sakov et al. 2012", *L96, 0.6, 1, 25, 0.46, GLOBAL | ITERATIVE, rows=1000
    ),
    "Lorenz 96, localised": SetUp("Hoteit et al. 2015", *L96, 0.05, 1, 10, 0.20, {}),
    "Lorenz 96, every 0.4, localised, iterative": SetUp("Bocquet 2016", *L96, 0.4, 1, 10, 0.42, ITERATIVE, rows=1000),
    "Lorenz 96, half seen every 0.4": SetUp("Frei and Künsch 2013", *L96, 0.4, 0.5, 400, 0.80, GLOBAL, 2, 1000),
    "Lorenz 96, 10 sites, half seen": SetUp("Bocquet et al. 2010", *lorenz96(10), 0.05, 1.5, 8, 0.31, GLOBAL, 2),
    "Lorenz 63": SetUp("Sakov et al. 2012", *L63, 0.25, 2, 100, 0.56, {}),
    "Lorenz 63, default members": SetUp("Sakov et al. 2012", *L63, 0.25, 2, 300, 0.57, {}),
    "Lorenz 63, 3 members": SetUp("Sakov et al. 2012", *L63, 0.25, 2, 3, 0.60, {}),
    "Lorenz 63, iterative": SetUp("Sakov et al. 2012", *L63, 0.25, 2, 10, 0.31, ITERATIVE),
    "Lorenz 63, particles": SetUp("Sakov et al. 2012", *L63, 0.25, 2, 800, 0.27, {"method": "particle"}),
    "Lorenz 63, every 0.12": SetUp("Anderson 2010", *L63, 0.12, 8, 20, 0.87, {}),
    "Kuramoto–Sivashinsky": SetUp("Bocquet and Farchi 2019", *KS, 1, 1, 20, 0.115, GLOBAL),
    "Kuramoto–Sivashinsky, localised": SetUp("Bocquet and Farchi 2019", *KS, 1, 1, 6, 0.14, {}),
}


def score(case: SetUp, seed: int) -> tuple[float, dict[str, Any]]:
    rng, model = np.random.default_rng(seed), case.model
    first, *x0 = rng.normal(case.start, case.start_variance**0.5, (1 + case.members, len(case.start)))
    how: dict[str, Any] = {"seed": seed} | ({} if isinstance(model, bc.Function) else {"scheme": "rk4"})
    run = bc.simulate(model, first, duration=case.rows * case.interval, save_every=case.interval, **how)
    truth = run.isel(member=0).to_pandas()
    seen = truth.iloc[:, :: case.apart]
    seen = seen + rng.normal(0, case.error_variance**0.5, seen.shape)
    seen.iloc[0] = np.nan
    obs = bc.Observations(seen, case.error_variance**0.5)
    result = bc.smooth(model, obs, members=case.members, x0=np.array(x0), **how, **case.settings)
    errors = np.sqrt(((result["filtered_mean"].values - truth.values) ** 2).mean(axis=1))
    return errors[case.rows // 10 :].mean(), result.attrs | {
        "inflation": float(result.get("inflation", pd.Series(1)).mean())
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help="a part of a set-up's name")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--first-seed", type=int, default=0)
    given, ratios = parser.parse_args(), []
    warnings.simplefilter("ignore", UserWarning)
    print("| Set-up | From | Members | Chosen | Reference | Ours | Ratio |\n" + "|---" * 7 + "|")
    for name, case in SET_UPS.items():
        if any(part in name for part in given.names or [""]):
            scores, (chosen, *_) = zip(*(score(case, given.first_seed + k) for k in range(given.seeds)), strict=True)
            ratios.append((ours := np.median(scores)) / case.reference)
            radius = f", radius {chosen['localization']:g}" if chosen["localization"] != "none" else ""
            cells = case.source, case.members, f"{chosen['method']}{radius}, inflation {chosen['inflation']:.2f}"
            print(
                f"| {name} | {' | '.join(map(str, cells))} | {case.reference} | {ours:.3f} | {ratios[-1]:.2f} |",
                flush=True,
            )
    print(f"{sum(ratio <= 1.2 for ratio in ratios)} of {len(ratios)} are within 20% of the reference.")
