"""The model's own ensemble, run on from the present."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from bamcafe_ext._runtime.seeds import Purpose, derive_seed
from bamcafe_ext.forecasting.present import Start
from bamcafe_ext.forecasting.source import Source
from bamcafe_ext.models.integration import DivergenceError

_RUNAWAY = 1e10  # times the size of the starting state. Past it, a member's rounding errors swamp the scores.


@dataclass(frozen=True)
class Physics(Source):
    leads: list[int]

    def issue(self, start: Start, variables: list[str]) -> tuple[np.ndarray, None]:
        """From a divergence on, the components are NaN."""
        run = dataclasses.replace(start.run, seed=derive_seed(start.run.seed, Purpose.BASELINE, start.later))
        times = run.clock.times(np.append(start.label, start.valid_labels(self.leads)))
        components = np.full((len(self.leads), len(start.state), len(variables)), np.nan, run.dtype)
        legs = run.legs(times[0], times[1:])
        while len(legs):
            try:
                with np.errstate(all="ignore"):
                    paths = run.paths(start.state, legs, run.structure.indices(variables), Purpose.BASELINE)
            except DivergenceError as error:
                legs = legs[: min(np.searchsorted(times[1:], error.time), len(legs) - 1)]
            else:
                sound = np.abs(paths).max(axis=(1, 2)) <= _RUNAWAY * (float(np.abs(start.state).max()) or np.inf)
                count = np.logical_and.accumulate(sound).sum()
                components[:count] = paths[:count]
                break
        return components, None
