"""How far each kernel is from the arithmetic limit of one core."""

from functools import partial

import numpy as np

from bamcafe_ext import models
from speed.measure import Contender, Options, Result, in_new_process, race
from speed.setups import climate_state, final_ensemble, without_noise

# Additions and multiplications in one member's step with no noise: the drift, and x + dt·drift.
_OPERATIONS = {
    models.Lorenz96: 40 * (6 + 2),
    models.Lorenz96TwoLayer: 40 * (10 + 2) + 160 * (6 + 2),
    models.Lorenz96SP: 40 * (9 + 2) + 160 * (2 + 2),
    models.Triad: 22 + 3 * 2,
    models.TriadOU: 13 + 3 * 2,
    models.RechargeOscillator: 6 + 2 * 2,
}
_DTYPES = ("float64", "float32")
_STEPS = 1000


def kernels(options: Options) -> Result:
    peaks, rows = in_new_process("speed.kernels:peak_rates", options, OPENBLAS_NUM_THREADS="1"), []
    for kind, operations in _OPERATIONS.items():
        model = kind()
        start = climate_state(model)
        members = 64 * (options.size(130_000, 13_000) // (64 * len(start)))
        for dtype in _DTYPES:
            run = partial(final_ensemble, start=start, members=members, dtype=dtype, threads=1)
            contenders = {
                name: Contender(partial(run, version, steps=_STEPS), partial(run, version, steps=1))
                for name, version in (("with_noise", model), ("no_noise", without_noise(model)))
            }
            steps = {name: entry["seconds"] / (members * _STEPS) for name, entry in race(contenders, options).items()}
            row = {name: 1e9 * seconds / len(start) for name, seconds in steps.items()}
            rows.append({"model": kind.__name__, "dtype": dtype, **row, "flops": operations / steps["no_noise"]})
    return {"peak_flops": peaks, "kernels": rows}


def peak_rates(options: Options) -> dict[str, float]:
    """Operations a second in a large matrix product, which BLAS runs close to the hardware's peak."""
    size = options.size(1536, 256)
    matrices = {dtype: np.random.default_rng(0).random((size, size)).astype(dtype) for dtype in _DTYPES}
    products = {name: Contender(partial(np.matmul, a, a, np.empty_like(a))) for name, a in matrices.items()}
    return {dtype: 2 * size**3 / entry["seconds"] for dtype, entry in race(products, options).items()}
