"""Whether the step or the scheme changes a model's answer, and which would not. Short runs of a few members tell."""

import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from bamcafe_ext._runtime.seeds import Purpose
from bamcafe_ext.models.integration import DivergenceError, Integration
from bamcafe_ext.models.stepper import RESTARTS, SAVED, STEPS

VISIBLE, HARMLESS = 0.12, 0.04  # changes, in units of a variable's spread

_STARTS, _PILOT, _STOPS, _FINER = 8, np.full(8, 4), np.array([1, 1, 2, 4, 8, 16]), 4
_PATHS_COUNT = 1 / 3  # a path that runs a little early or late is less of a change than a wrong spread
_LONG_STEPS, _MOST_LONG_STEPS, _SIGMAS = 400, 20_000, 4
_NOISY_STEPS, _SAMPLES = 4, 2048
_FREE_WORK, _SHARE = 2e6, 0.03  # steps of a variable that a check may always take, and its share of a larger job's
_RETRIED_WORK, _RETRIED_CALLS = 5e8, 2e4
_DIVISORS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)


@dataclass(frozen=True)
class StepCheck:
    run: Integration  # whose dt is the longest step that the job takes
    leg: np.ndarray  # it has the time and the inputs
    starts: np.ndarray  # (member, variable)
    work: float
    span: float  # of its longest runs

    @classmethod
    def of(cls, run: Integration, legs: np.ndarray, start: np.ndarray, repeats: float = 1) -> "StepCheck | None":
        """For a job that takes `start` along the `legs` so many times.

        None if the step is part of the model, or if the job is too short for its size to bear a check.
        """
        work, moving = max(_FREE_WORK, _SHARE * repeats * legs[:, STEPS].sum() * start.size), legs[legs[:, STEPS] > 0]
        least = _STARTS * start.shape[1] * (_PILOT.sum() + (1 + _FINER) * _STOPS.sum())
        if run.scheme == "map" or not run.structure.stepper.is_native or not len(moving) or work < least:
            return None
        run = dataclasses.replace(run, dt=float(moving[:, 1].max()), dtype="float64", threads=1)
        steps = min(_LONG_STEPS, repeats * legs[:, STEPS].sum(), work / (_STARTS * start.shape[1] * (1 + _FINER)))
        span = steps * run.dt
        return cls(run, moving[0], start.take(np.arange(_STARTS), axis=0, mode="wrap").astype(float), work, span)

    def change(self, run: Integration | None = None, enough: float = np.inf) -> float:
        """The most that a four times shorter step changes a path, the spread that noise gives, or the climate.

        It stops looking at a change of `enough`.
        """
        run = dataclasses.replace(self.run, dt=run.dt, scheme=run.scheme) if run else self.run
        try:
            with np.errstate(all="ignore"):
                return float(np.nan_to_num(self._change(run, enough), nan=np.inf, posinf=np.inf))
        except DivergenceError:
            return np.inf

    def better(self, enough: float = HARMLESS) -> Integration | None:
        """The cheapest step and scheme that change the answer by less than `enough`."""
        return next((run for run in _alternatives(self.run) if self.change(run, enough) < enough), None)

    def _change(self, run: Integration, enough: float) -> float:
        pilot = self._paths(run, self.starts, _PILOT, 1, Purpose.STEP_CHECK)
        starts = np.vstack([self.starts[: _STARTS // 2], pilot[-1, _STARTS // 2 :]])
        rough, fine = (self._paths(run, starts, _STOPS, parts, Purpose.SILENCE) for parts in (1, _FINER))
        seen = np.concatenate([starts[None], pilot, fine])
        spread = self._size(seen - seen.mean(axis=(0, 1)), (0, 1)) + 1e-9 * self._size(seen, (0, 1)) + 1e-300
        # Only until the state has moved by its spread: after that, chaos would magnify any error.
        has_moved = (self._size(fine - starts, 1) / spread).mean(axis=1) > 1
        stops = has_moved.argmax() + 1 if has_moved.any() else len(_STOPS)
        change = _PATHS_COUNT * (self._size(rough - fine, 1)[:stops] / spread).max()
        for other in (self._of_noise, self._of_climate):
            change = max(change, other(run, starts, spread)) if change < enough else change
        return change

    def _of_climate(self, run: Integration, starts: np.ndarray, spread: np.ndarray) -> float:
        """Small errors may add up, as Euler's do in an oscillation. The members' scatter tells what is chance."""
        if not (steps := int(min(self.span / run.dt, _MOST_LONG_STEPS)) // 32):
            return 0
        # Members that set off together would make the same errors by chance, so each starts at another time.
        starts = self._paths(run, starts, np.full(_STARTS, 4 * steps), 1, Purpose.STEP_CHECK).diagonal().T
        both = [self._paths(run, starts, np.full(32, steps), parts, Purpose.STEP_CHECK)[16:] for parts in (1, _FINER)]
        rough, fine = (self._size(each - both[1].mean(axis=(0, 1)), 0) for each in both)  # (member, field)
        gaps = (rough - fine) / np.maximum(fine, spread)
        return (np.abs(gaps.mean(axis=0)) - _SIGMAS * gaps.std(axis=0, ddof=1) / np.sqrt(_STARTS)).max()

    def _of_noise(self, run: Integration, starts: np.ndarray, spread: np.ndarray) -> float:
        sites = run.structure.space.sites or 1
        copies = int(min(_SAMPLES / sites, self.work / (starts.shape[1] * _NOISY_STEPS * (1 + _FINER))) // _STARTS)
        if copies < 2 or not run.structure.has_noise:
            return 0
        sizes = []
        for parts in (1, _FINER):
            (ends,) = self._paths(
                run, np.tile(starts, (copies, 1)), np.array([_NOISY_STEPS]), parts, Purpose.STEP_CHECK
            )
            ends = ends.reshape(copies, *starts.shape)
            sizes.append(self._size(ends - ends.mean(axis=0), (0, 1)))
        chance = 3 * sizes[1] / np.sqrt(copies * _STARTS * sites)
        return ((np.abs(sizes[0] - sizes[1]) - chance) / np.maximum(spread, sizes[1])).max()

    def _paths(
        self, run: Integration, start: np.ndarray, steps: np.ndarray, parts: int, purpose: Purpose
    ) -> np.ndarray:
        legs = np.tile(self.leg, (len(steps), 1))
        legs[:, 0] += run.dt * (steps.cumsum() - steps)
        legs[:, 1], legs[:, STEPS], legs[:, RESTARTS], legs[:, SAVED] = run.dt / parts, steps * parts, 0, 1
        return run.paths(start, legs, range(start.shape[1]), purpose)

    def _size(self, values: np.ndarray, axes: int | tuple[int, ...]) -> np.ndarray:
        """Root mean squares. The sites of a ring count together."""
        values = values[..., self.run.structure.field_places]
        unit = np.abs(values).max(axis=(*range(values.ndim - 2), -1)) + 1e-300  # so that the squares stay finite
        return unit * np.sqrt(((values / unit[:, None]) ** 2).mean(axis=-1).mean(axis=axes))


def advice(run: Integration, better: Integration | None) -> str:
    if better is None:
        return f"Steps down to dt={run.dt / _DIVISORS[-1]:.3g} were tried, and none settles. Check the equations."
    changes = [f"dt={better.dt:g}"] * (better.dt != run.dt) + [f"scheme={better.scheme!r}"] * (
        better.scheme != run.scheme
    )
    return f"{' with '.join(changes)} was tried, and works."


def with_remedy(
    error: DivergenceError, run: Integration, span: float, retry: Callable[[Integration], StepCheck | None]
) -> DivergenceError:
    """`retry` runs a few members past the divergence, over a `span` of time, and gives the check of that run."""
    tried, structure = None, run.structure
    if run.scheme == "map" or error.variable not in structure.variables:
        return error
    for other in _alternatives(run):
        steps = span / other.dt
        if steps * 32 * len(structure.variables) > _RETRIED_WORK or (
            steps > _RETRIED_CALLS and not structure.stepper.is_native
        ):
            break
        try:
            with np.errstate(all="ignore"):
                check = retry(other)
        except DivergenceError:
            tried = other
        except ValueError:
            break
        else:
            if check is None or check.change() < HARMLESS:
                return DivergenceError(f"{error} {advice(run, other)}", error.time, error.member, error.variable)
    also = (
        f" It diverged with dt={tried.dt:g} too, so the step is hardly the cause."
        if tried and tried.dt < run.dt / 4
        else ""
    )
    return DivergenceError(f"{error}{also}", error.time, error.member, error.variable)


def _alternatives(run: Integration) -> Iterator[Integration]:
    """The cheapest first."""
    schemes = {run.scheme, *({"rk4"} & set(run.structure.stepper.schemes))}
    options = sorted(
        (divisor * (4 if scheme == "rk4" else 1), divisor, scheme) for divisor in _DIVISORS for scheme in schemes
    )
    for _, divisor, scheme in options:
        if (divisor, scheme) != (1, run.scheme):
            yield dataclasses.replace(
                run, dt=run.dt if divisor == 1 else float(f"{run.dt / divisor:.3g}"), scheme=scheme
            )
