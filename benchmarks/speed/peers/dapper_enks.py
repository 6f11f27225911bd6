"""DAPPER's smoother. Importing DAPPER caps BLAS at one thread, so this runs in a process of its own."""

import contextlib
import os
import tempfile
from pathlib import Path

import numpy as np

os.environ["MPLBACKEND"] = "agg"
# DAPPER reads its settings from the working folder, and would make a data folder in the user's home.
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    Path("dpr_config.yaml").write_text("data_root: $cwd\nliveplotting: no\n")
    import dapper
    import dapper.mods as modelling
    from dapper.da_methods import EnKS
    from dapper.mods.Lorenz96 import sakov2008
    from dapper.tools import progressbar

progressbar.disable_progbar = progressbar.disable_user_interaction = True


class _Means:
    """Takes the place of DAPPER's statistics, which cost more than its smoother."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.means = {"a": np.empty(shape), "s": np.empty(shape)}  # analysed and smoothed
        self.trHK = np.empty(shape[0])

    def assess(self, step: int, row: int, stage: str, E: np.ndarray) -> None:
        if stage in self.means:
            self.means[stage][row] = E.mean(axis=0)


def smooth(
    start: np.ndarray, observed: np.ndarray, method: str, members: int, lag: int, inflation: float
) -> tuple[np.ndarray, np.ndarray]:
    """The filtered and smoothed means. `start` is the state one step before the first row of `observed`."""
    dapper.set_seed(1)
    times = modelling.Chronology(0.05, dko=1, Ko=len(observed) - 1, BurnIn=0)
    setup = modelling.HiddenMarkovModel(sakov2008.Dyn, sakov2008.Obs, times, modelling.GaussRV(mu=start, C=0.2**2))
    smoother = EnKS({"sqrt": "Sqrt", "perturbed": "PertObs"}[method], N=members, Lag=lag, infl=inflation)
    smoother.stats = _Means(observed.shape)
    EnKS.assimilate.__wrapped__(smoother, setup, None, observed)  # the wrapper would put its own statistics back
    return smoother.stats.means["a"], smoother.stats.means["s"]
