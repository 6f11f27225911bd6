"""``bamcafe update``."""

import re
import shutil
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bamcafe_ext._runtime.atomic import replacing
from bamcafe_ext.assimilation.diagnostics import normalised_innovations
from bamcafe_ext.assimilation.trouble import FAR_TOO_LARGE_ONCE
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.schema import Data, Presentation, Reading
from bamcafe_ext.cli.configuration.setup import Setup, blaming, check_presentation
from bamcafe_ext.cli.fields import require_same_axes
from bamcafe_ext.cli.first_run import FirstRun
from bamcafe_ext.cli.forecasts import FILES, print_forecast, publish, summary_of
from bamcafe_ext.cli.output import Output
from bamcafe_ext.cli.records import Record, read_record
from bamcafe_ext.data.clock import spell
from bamcafe_ext.fitting.calibration import with_fitted_errors
from bamcafe_ext.forecasting.forecaster import Forecaster, fitted_of
from bamcafe_ext.models.model import Model
from bamcafe_ext.observing.observations import record_of
from bamcafe_ext.report.grids import observed_name

_LAYOUT = ("format", "encoding", "separator", "header", "first_line")


def run_update(saved: Path, data: Path, out: Path, config: Path | None) -> None:
    if not saved.is_file():
        raise ValueError(f"There is no file {saved}. Give the forecaster.nc that 'bamcafe forecast' wrote.")
    output = Output(out, "update")
    output.check(FILES, [data])
    with output.held(), terminal.collected_warnings() as heard:
        forecaster = Forecaster.load(saved)
        with blaming(f"{saved}:"):
            first, known = FirstRun.of(forecaster)
        if config is None:
            record = _read_as_first(data, first, forecaster.model, known)
        else:
            given = (setup := Setup.load(config)).config
            with blaming(f"{config}:"):
                check_presentation(given, forecaster.model, forecaster.variables)
            first.shown = Presentation(report=given.report, events=given.events)
            record = read_record(data, setup.reading, forecaster.model, first.choices, known)
            first.reading = record.reading
        with blaming(f"{data.name}:"):
            require_same_axes(record.axes, first.axes)
        first.axes = record.axes | first.axes
        # Few rows are poor evidence of anything else, but a mark that was once missing stays so.
        first.choices.marks, first.choices.declared = record.choices.marks, record.choices.declared
        obs = with_fitted_errors(record.obs, first.calibration and first.calibration.frame())
        if (update := fitted_of(forecaster.update(obs)).last_update) is None:
            change = "is unchanged" if obs.inputs is None else "changes only with its inputs"
            warnings.warn(f"{data.name} has no newer values, so the forecast {change}.", stacklevel=1)
        else:
            _guard_against_typos(update, saved, out)
        issued = publish(summary_of(forecaster, record, first, heard, None), first, output)
    print_forecast(issued, record, out)


def _guard_against_typos(update: xr.Dataset, saved: Path, out: Path) -> None:
    """A value can soon no longer be revised, so a wild value must not cost the only copy of the forecaster."""
    surprise = abs(normalised_innovations(update).to_series())
    if not (wild := surprise[surprise > FAR_TOO_LARGE_ONCE]).size:
        return
    time, column = wild.index[0]  # it throws the filter off, which makes later values look wild too
    when = spell(update["time"].sel(time=time).values)
    if (replaced := out / "forecaster.nc").exists() and replaced.samefile(saved):
        saved = out / f"forecaster-before-{re.sub('[ :]', '-', when)}.nc"
        with replacing(saved) as draft:
            shutil.copy2(replaced, draft)
    warnings.warn(
        f"{observed_name(update, time, column)!r} at {when} is {wild.iloc[0]:,.0f} standard deviations from its "
        f"forecast. If that is a mistake, correct it and update from {saved}, which has not seen it.",
        stacklevel=1,
    )


def _read_as_first(path: Path, first: FirstRun, model: Model, known: pd.DataFrame) -> Record:
    """Overrides of the layout describe one file, so they give way where they fail on this one or cut off new rows."""
    given = first.reading.data.arguments
    records, errors = [], []
    # The first file's last line would cut off exactly the rows that are new.
    for unused in dict.fromkeys([("last_line",), ("last_line", *(key for key in _LAYOUT if given.get(key)))]):
        data = Data(**{key: value for key, value in given.items() if key not in unused})
        reading = Reading(data=data, observe=first.reading.observe, inputs=first.reading.inputs)
        try:
            records.append(read_record(path, reading, model, first.choices, known))
        except ValueError as error:
            errors.append(error)
        if records and _first_time(records[0]) in known.index:
            break
    if not records:
        raise ValueError(f"{errors[0]} To read it otherwise than the first record, give --config.")
    return min(records, key=_first_time)


def _first_time(record: Record) -> Any:
    return record_of(record.obs).rows.labels[0]
