"""What a store was made with, so that only the same run continues it."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from bamcafe_ext._runtime.seeds import Purpose, generator
from bamcafe_ext.assimilation.smoother import Smoother
from bamcafe_ext.data.observations import Observations
from bamcafe_ext.models.description import describe
from bamcafe_ext.models.function import Function
from bamcafe_ext.models.starts import for_members, given_start

_PROJECTIONS = 4
_ROUNDING = 1e-6  # of the state: a function may compute in single precision, and resume on another kind of CPU


def manifest_of(smoother: Smoother, obs: Observations, x0: Any) -> dict[str, Any]:
    """Everything that the result depends on, as it comes back from JSON."""
    rows, instruments, model = obs._rows, obs._instruments, smoother.run.model
    start = None if x0 is None else given_start(x0, model, smoother.run.dtype)
    manifest = dataclasses.asdict(smoother.settings) | {
        # Mappings compare equal in any order, but the order of the variables and the columns matters.
        "model": [describe(model), model.variables],
        "observations": _digest(rows.labels.view(np.int64), rows.values),
        "error_std": _digest(rows.error_std),
        "operator": list(instruments.operator.items()),
        "error_correlation": None if instruments.correlation is None else _digest(instruments.correlation),
        "x0": None if start is None else _digest(start),
        "trial_step": _trial_step(smoother, obs, start) if isinstance(model, Function) else None,
    }
    return json.loads(json.dumps(manifest))


def differences(found: dict[str, Any], wanted: dict[str, Any]) -> list[str]:
    """The names of the settings that differ."""
    names = [name for name in wanted if name != "trial_step" and found.get(name) != wanted[name]]
    before, now = found.get("trial_step"), wanted["trial_step"]
    if not names and before and now and not np.allclose(before, now, 0, _ROUNDING):
        return ["the model's step function"]
    return names


def _digest(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for first in range(0, len(array), 1024):
            part = array[first : first + 1024]
            # NaN has many bit patterns, and which one arises depends on the CPU.
            digest.update((np.where(np.isnan(part), np.nan, part) if part.dtype.kind == "f" else part).tobytes())
    return digest.hexdigest()


def _trial_step(smoother: Smoother, obs: Observations, start: np.ndarray | None) -> list[float] | None:
    """A few numbers that sum up one step of a `Function`, whose code may have been edited under the same name.

    A function that draws from a generator of its own never repeats itself, and gives None.
    """
    run, members = smoother.run, smoother.settings.members
    rng, (mean, std) = generator(0, Purpose.SMOOTHER_START), run.model._structure.initial.T
    state = mean + std * rng.standard_normal((members, len(mean))) if start is None else for_members(start, members)
    leg = np.array([smoother.clock.times(obs._rows.labels[:1])[0], run.dt, 1])
    first, again = (
        run.step_in_python(np.array(state, run.dtype, order="C"), leg, generator(0, Purpose.SMOOTHER)).astype(float)
        for _ in range(2)
    )
    size = np.maximum(np.abs(state).max(axis=0), np.abs(first).max(axis=0))
    scale = np.where(size > 0, size, 1) * np.sqrt(first.size)
    weights = rng.standard_normal((_PROJECTIONS, members)), rng.standard_normal((_PROJECTIONS, len(mean))) / scale
    values, repeated = (((weights[0] @ (moved - state)) * weights[1]).sum(axis=1) for moved in (first, again))
    return values.tolist() if np.allclose(values, repeated, 0, _ROUNDING) else None
