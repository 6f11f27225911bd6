"""Free runs of a model."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import number, positive, whole
from bamcafe_ext._runtime.cluster import require_extra
from bamcafe_ext._runtime.progress import progress
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext._runtime.resources import require_memory, resolve_threads
from bamcafe_ext._runtime.seeds import Purpose, resolve_seed
from bamcafe_ext.data.clock import Clock, spell
from bamcafe_ext.data.conventions import with_cf_names
from bamcafe_ext.data.inputs import Inputs, Timetable
from bamcafe_ext.models.accuracy import VISIBLE, StepCheck, advice, with_remedy
from bamcafe_ext.models.integration import DivergenceError, Integration
from bamcafe_ext.models.model import Model
from bamcafe_ext.models.starts import climate, for_members, given_start

_BYTES_PER_TASK = 1000
_RETRIED = 32  # members


def simulate(
    model: Model,
    x0: Any = None,
    *,
    duration: float,
    start: Any = 0,
    dt: float | None = None,
    save_every: float | None = None,
    members: int | None = None,
    variables: Sequence[str] | None = None,
    scheme: str | None = None,
    dtype: str = "float64",
    seed: int | None = None,
    threads: int | None = None,
    chunks: int | None = None,
    inputs: Any = None,
    increments: str | None = None,
) -> xr.DataArray:
    """Run an ensemble of a model.

    Member k's path depends on the seed alone: not on `threads`, `chunks` or how many members run. A `Function` is
    exempt from the last two.

    Parameters
    ----------
    model : Model
    x0 : array (variable,) or (member, variable), optional
        The start. By default, each member is an independent draw from the model's climate.
    duration : float
        In model time.
    start : number or date
    dt : float, optional
        The longest step, by default the model's. Steps are shortened to land on each saved time.
    save_every : float, optional
        In model time. The start and the end are always saved.
    members : int, optional
        By default the rows of `x0`, else 1.
    variables : list of str, optional
        The variables to save, by default all, with a draw of each column that has a law. Definitions can be named too.
    scheme : "euler", "rk4" or "map", optional
        Euler–Maruyama, or a Runge–Kutta step of the drift and then the Euler noise increment. By default the model's.
    dtype : "float64" or "float32"
    seed, threads : int, optional
    chunks : int, optional
        Return a lazy Dask-backed array, in chunks of this many members. Each chunk uses one thread by default.
    inputs : table by time, optional
        The model's known series. A row's value holds from the row before up to its own time.
    increments : "gaussian" or "matched", optional
        "matched" draws each step's noise from eight points that share the normal's first five moments. It is much
        faster, and as good once many steps have added up. By default the model's, which is usually "gaussian".

    Returns
    -------
    DataArray (time, member, variable)

    Examples
    --------
    >>> from bamcafe_ext.models import Triad
    >>> simulate(Triad(), duration=1, save_every=0.25, members=100, seed=0).shape
    (5, 100, 3)
    """
    threads = 1 if threads is None and chunks is not None else resolve_threads(threads)
    run = Integration.checked(model, dt, scheme, increments, dtype, resolve_seed(seed), threads)
    duration = number("duration", duration, 0)
    interval = (duration or 1.0) if save_every is None else positive("save_every", save_every)
    structure = run.structure
    kept = structure.indices(
        [*model.variables, *structure.drawn.values()] if variables is None and structure.laws else variables
    )
    given = None if x0 is None else given_start(x0, model, run.dtype)
    members = whole("members", members, 1, 2**62) if members is not None else 1 if given is None else len(given)
    given = None if given is None else for_members(given, members)
    at_once = members if chunks is None else min(members, whole("chunks", chunks, 1))

    intervals = min(duration / interval, 1e300)
    states = at_once * len(model.variables) * (24 if given is None else 8)
    times = f"{intervals + 1:,.0f}" if intervals < 1e15 else f"{intervals:.2g}"
    require_memory(
        (intervals + 1) * (at_once * len(kept) * np.dtype(run.dtype).itemsize + 64) + states,
        f"An ensemble of {at_once:,} members, {len(kept):,} variables and {times} times",
        "Stream it in smaller parts with chunks=N (members) and to_zarr, or save less with save_every and variables.",
    )
    parts = -(-members // at_once)
    require_memory(parts * _BYTES_PER_TASK, f"Dask's list of {parts:,} chunks", "Put more members in each chunk.")
    clock = Clock.of("start", start)
    label = clock.read("start", start)
    if label.shape != (1,) or not np.isfinite(label[0]):
        raise ValueError(f"start must be one number or date, not {start!r}.")
    clock = clock.counting(model.time_unit, run.structure.name)
    origin = clock.times(label)[0]
    if not clock.reaches(origin + duration):
        raise ValueError(f"A duration of {duration:g} {clock.unit}s runs past the last date. Give start as a number.")
    offsets = np.append(interval * np.arange(math.ceil(intervals * (1 - 1e-12))), duration)
    run = dataclasses.replace(run, clock=clock)
    if structure.inputs:
        known = None if inputs is None else Inputs.of(inputs, clock, structure.inputs)
        run = dataclasses.replace(run, inputs=Timetable.of(known, structure.inputs, clock))
    elif inputs is not None:
        raise ValueError(f"inputs were given, but {structure.name} has none. Name them in the model's inputs.")
    labels = np.append(label, clock.labels(origin + offsets)[1:])
    if not (labels[1:] > labels[:-1]).all():
        raise ValueError(
            f"From start={spell(label[0])}, the saved times are too close to tell apart. "
            "Save less often, or give start as a number nearer zero."
        )

    job = _Job(run, origin, offsets, kept, interval)
    run.warn_of_few_steps(job.legs)
    paths = job.checked(members, given) if chunks is None else job.lazily(members, at_once, given)
    settings = {"dt": run.dt, "scheme": run.scheme, "precision": run.dtype, "duration": duration}
    settings["increments"] = run.increments
    settings |= {"drawn": structure.drawn} if structure.laws else {}
    result = xr.DataArray(
        paths,
        {"time": labels, "variable": [structure.names[i] for i in kept]},
        ("time", "member", "variable"),
        "state",
        attributes(seed=run.seed, model=repr(model), **settings, save_every=save_every and interval),
    )
    return with_cf_names(result)


@dataclass(frozen=True)
class _Job:
    run: Integration
    origin: float
    offsets: np.ndarray  # of the saved times
    kept: list[int]
    interval: float

    @cached_property
    def legs(self) -> np.ndarray:
        # Counting from zero keeps more digits of the steps, which serves unless the legs depend on the time.
        counted_from = self.origin if self.run.structure.inputs or self.run.structure.uses_calendar else 0
        legs = self.run.legs(counted_from, counted_from + self.offsets)
        legs[:, 0] += self.origin - counted_from
        return legs

    def members(self, first: int, count: int, start: np.ndarray | None) -> np.ndarray:
        start = self.start(first, count, start)
        with progress("Simulating") as report:
            return self.run.paths(start, self.legs, self.kept, Purpose.SIMULATION, first, report)

    def checked(self, count: int, given: np.ndarray | None) -> np.ndarray:
        """All the members, with a warning if the step changes the answer."""
        try:
            paths = self.members(0, count, start := self.start(0, count, given))
        except DivergenceError as error:
            offsets = self.offsets[: 2 * np.searchsorted(self.offsets, error.time - self.origin) + 2]
            few = None if given is None else given[error.member :][:_RETRIED]
            retry = partial(dataclasses.replace(self, offsets=offsets[[0, -1]]).retried, few)
            span = offsets[-1] + self.run.structure.spin_up * (given is None)
            raise with_remedy(error, self.run, span, retry) from None
        if (check := StepCheck.of(self.run, self.legs, start)) and check.change() > VISIBLE:
            warnings.warn(
                f"With dt={check.run.dt:g} and scheme={self.run.scheme!r}, the step visibly changes the answer. "
                f"{advice(check.run, check.better())} If the step is part of the model, give scheme='map'.",
                stacklevel=3,
            )
        return paths

    def start(self, first: int, count: int, given: np.ndarray | None) -> np.ndarray:
        if given is not None:
            return given
        return climate(self.run, count, self.legs[0, 0], Purpose.SIMULATION_START, first, self.interval)

    def retried(self, given: np.ndarray | None, run: Integration) -> StepCheck | None:
        job = dataclasses.replace(self, run=run)
        job.members(0, _RETRIED, start := job.start(0, _RETRIED, given))
        return StepCheck.of(run, job.legs, start)

    def lazily(self, members: int, chunk: int, start: np.ndarray | None) -> Any:
        require_extra("dask", "chunks=")
        import dask.array

        shape = (len(self.offsets), members, len(self.kept))
        chunks = dask.array.core.normalize_chunks((-1, chunk, -1), shape)
        if start is None or start.strides[0] == 0:  # one state for all
            shared, each = None if start is None else start[0].copy(), []
        else:
            shared, each = None, [dask.array.from_array(start[None].copy(), (1, chunk, -1), name=False)]
        meta = np.empty((0, 0, 0), self.run.dtype)
        return dask.array.map_blocks(_chunk, *each, job=self, shared=shared, chunks=chunks, meta=meta, dtype=meta.dtype)


def _chunk(own: np.ndarray | None = None, *, job: _Job, shared: np.ndarray | None, block_info: Any = None) -> Any:
    first, last = block_info[None]["array-location"][1]
    start = own[0] if own is not None else None if shared is None else for_members(shared[None], last - first)
    return job.members(first, last - first, start)
