"""``bamcafe forecast``, for one record or many."""

import errno
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.atomic import write_netcdf
from bamcafe_ext._runtime.stages import Stages
from bamcafe_ext.assimilation.diagnostics import Diagnosis, diagnose
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.schema import Presentation
from bamcafe_ext.cli.configuration.setup import Setup, blaming, ring_sites
from bamcafe_ext.cli.first_run import FirstRun
from bamcafe_ext.cli.fitting import Fitted, connected, fit, fit_on_worker, kept
from bamcafe_ext.cli.output import REPORT, Output, write_report
from bamcafe_ext.cli.records import Record, read_record
from bamcafe_ext.data.inputs import Timetable
from bamcafe_ext.data.steps import Steps, checked_step
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.models.model import structure_of
from bamcafe_ext.observing.observations import record_of
from bamcafe_ext.report.field_forecast import issue
from bamcafe_ext.report.forecast import IssuedForecast
from bamcafe_ext.report.sections import Event, FitSummary

FILES = ("forecast.csv", "forecast.nc", "forecaster.nc", REPORT)

_PRINTED_LEADS = 12
_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EIO)


class _Job(NamedTuple):
    folder: str
    record: Record
    stages: Stages
    warnings: list[str]


def run_forecast(config: Path, records: Sequence[Path], out: Path, seed: int | None, scheduler: str | None) -> None:
    with terminal.collected_warnings() as heard:
        setup = Setup.load(config, seed)
    paths, output = list(dict.fromkeys(records)) or [setup.record_path], Output(out, "forecast")
    if len(paths) > 1:
        with output.held(), connected(scheduler) as client:
            failed = _Batch(setup, output, paths, heard).run(client)
        if failed:
            raise ValueError(f"{len(failed)} of {len(paths)} records failed: {', '.join(map(str, failed))}.")
        return
    output.check(FILES, [config, *paths])
    job = _prepare(setup, output, paths[0], "", heard)
    with output.held(), connected(scheduler) as client:
        issued = _finish(setup, output, job, fit(setup, job.record.obs, job.stages, client))
    print_forecast(issued, job.record, out)


def summary_of(
    forecaster: Forecaster, record: Record, first: FirstRun, warnings: Sequence[str], posterior: xr.Dataset | None
) -> FitSummary:
    report, counts = first.shown.report, record.counts
    of_sites = {site: unit for name, unit in report.units.items() for site in ring_sites(name, forecaster.model)}
    return FitSummary(
        forecaster=forecaster,
        posterior=posterior,
        diagnosis=None if first.innovations is None else Diagnosis(first.innovations.frame(), first.findings),
        calibration=first.calibration and first.calibration.frame(),
        found=first.found.shown() if first.found else None,
        warnings=list(dict.fromkeys(warnings)),
        file=record.path.name,
        account=record.account,
        columns={name: dict(table, count=counts[name]) for name, table in record.reading.observe.items()},
        title=report.title,
        chosen=report.variables,
        axes=[each.along(axis) for axis, each in first.axes.items()],
        units=of_sites | report.units,
        events={name: Event(**dict(event)) for name, event in first.shown.events.items()},
    )


def reviewed(setup: Setup, record: Record, fitted: Fitted, stages: Stages, prefix: str = "") -> FirstRun:
    """Prints what the fit has to say, and gives what there is to remember of it."""
    terminal.tell_resumed(stages.resumed, prefix)
    for warning in fitted.warnings:
        terminal.warn(prefix + warning)
    shown = Presentation(report=setup.config.report, events=setup.config.events)
    found = fitted.notes.get("found")
    first = FirstRun(reading=record.reading, choices=record.choices, shown=shown, found=found, axes=record.axes)
    return first.with_fit(fitted.calibration, diagnose(fitted.posterior))


def publish(summary: FitSummary, first: FirstRun, output: Output, folder: str = "") -> IssuedForecast:
    issued = issue(summary)
    with output.publishing(folder) as draft:
        (draft / "forecast.csv").write_text(issued.csv(), encoding="utf-8")
        write_netcdf(issued.netcdf, draft / "forecast.nc")
        first.save_in(issued.forecaster)
        issued.forecaster.save(draft / "forecaster.nc")
        write_report(issued.page(), draft)
    return issued


def print_forecast(issued: IssuedForecast, record: Record, out: Path) -> None:
    terminal.say(issued.title)
    terminal.say(f"{record.path.name} is used up to {issued.times[0]}. {record.missing}")
    terminal.table(issued.table(_PRINTED_LEADS, 2 if issued.fit.events else 3))
    if issued.files:
        terminal.say(issued.files)
    for finding in issued.fit.diagnosis.findings if issued.fit.diagnosis and issued.fit.posterior is not None else ():
        terminal.say(finding)
    terminal.say(f"Report: {out / REPORT}")


def _prepare(setup: Setup, output: Output, path: Path, folder: str, earlier: list[str]) -> _Job:
    with terminal.collected_warnings() as heard:
        record = read_record(path, setup.reading, setup.model)
        _require_coming_inputs(setup, record)
    return _Job(folder, record, output.stages(setup.identity(), record.identity(), folder), [*earlier, *heard])


def _require_coming_inputs(setup: Setup, record: Record) -> None:
    """Now, and not after the fit."""
    seen, model = record_of(record.obs).require_values(), setup.model
    if inputs := structure_of(model).inputs:
        labels, clock = seen.up_to_last_value().rows.labels, seen.clock.counting(model.time_unit)
        steps = Steps.of(labels, seen.clock, clock.unit, checked_step(setup.arguments.get("step")))
        last = steps.labels(np.array([0.0, Forecaster(model, **setup.arguments).leads[-1]]))
        with blaming(f"{record.path.name}:"):
            Timetable.of(seen.inputs, inputs, clock).means(clock.times(last))


def _finish(setup: Setup, output: Output, job: _Job, fitted: Fitted) -> IssuedForecast:
    first = reviewed(setup, job.record, fitted, job.stages, f"{job.record.path}: " if job.folder else "")
    summary = summary_of(fitted.forecaster, job.record, first, [*job.warnings, *fitted.warnings], fitted.posterior)
    return publish(summary, first, output, job.folder)


class _Batch:
    """Many records under one configuration. This process reads and writes all files, and workers only fit."""

    def __init__(self, setup: Setup, output: Output, paths: list[Path], heard: list[str]) -> None:
        self._setup, self._output, self._paths, self._warnings = setup, output, paths, heard
        self._rows: dict[Path, dict[str, Any]] = {}
        self._failed: list[Path] = []

    def run(self, client: Any) -> list[Path]:
        """Returns the records that failed."""
        setup, jobs = self._setup, []
        for path, folder in zip(self._paths, folder_names(self._paths), strict=True):
            with self._alone(path):
                self._output.check([f"{folder}/{name}" for name in FILES], [setup.path, path])
                jobs.append(_prepare(setup, self._output, path, folder, self._warnings))
        for job, fitted in self._in_turn(jobs, client):
            with self._alone(job.record.path):
                issued = _finish(setup, self._output, job, fitted())
                self._rows[job.record.path] = issued.row() | {"Report": self._output.folder / job.folder / REPORT}
        rows = [self._rows.get(path, {"Report": "failed"}) for path in self._paths]
        table = pd.DataFrame(rows, pd.Index(map(str, self._paths), name="Record"), dtype=object)
        terminal.table(table[sorted(table, key="Report".__eq__)])
        return self._failed

    def _in_turn(self, jobs: list[_Job], client: Any) -> Iterator[tuple[_Job, Callable[[], Fitted]]]:
        """Each job, with the call that gives its fit. One that an earlier run began goes on from its stages here."""
        setup, futures = self._setup, {}
        here = [job for job in jobs if client is None or (job.stages.folder and job.stages.folder.exists())]
        for job in (job for job in jobs if not any(job is other for other in here)):
            with warnings.catch_warnings():
                # Dask advises scattering a large record, but that would be lost with its worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                futures[client.submit(partial(fit_on_worker, setup, job.record.obs), pure=False)] = job
        for job in here:
            yield job, partial(fit, setup, job.record.obs, job.stages, client)
        if futures:
            from distributed import as_completed

            for future in as_completed(futures, loop=client.loop):
                job = futures.pop(future)
                yield job, partial(kept, job.stages, future.result, setup)

    @contextmanager
    def _alone(self, path: Path) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, CancelledError) or getattr(error, "errno", None) in _FAULTS:
                raise  # the next record would meet it too
            self._failed.append(path)
            terminal.note(f"Error: {path}: {terminal.cause(error).removeprefix(f'{path.name}: ')}")


def folder_names(paths: Sequence[Path]) -> list[str]:
    """Each file's name without its extension, or with it, or with its folder too: the first that is its own."""
    names: dict[int, str] = {}
    spellings = [(path.stem, path.name, f"{path.absolute().parent.name}-{path.stem}") for path in paths]
    for level in range(3):
        wanted = {index: each[level].lstrip(".") for index, each in enumerate(spellings) if index not in names}
        # Some file systems ignore case.
        counts = Counter(name.casefold() for name in (*wanted.values(), *names.values()))
        names |= {index: name for index, name in wanted.items() if name and counts[name.casefold()] == 1}
    for index in (index for index in range(len(paths)) if index not in names):
        name = paths[index].stem.lstrip(".")
        while not name or name.casefold() in map(str.casefold, names.values()):
            name += f"-{index + 1}" if name else "record"
        names[index] = name
    return [names[index] for index in range(len(paths))]
