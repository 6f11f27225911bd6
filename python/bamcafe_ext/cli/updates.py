"""``bamcafe update``."""

import re
import shutil
import warnings
from pathlib import Path

import xarray as xr

from bamcafe_ext.assimilation.diagnostics import FAR_TOO_LARGE_ONCE, normalised_innovations
from bamcafe_ext.cli import notices, terminal
from bamcafe_ext.cli.bulletin import FILES, Bulletin
from bamcafe_ext.cli.configuration.schema import Data, Presentation, Reading
from bamcafe_ext.cli.configuration.setup import Setup, blaming, check_presentation
from bamcafe_ext.cli.forecasts import publish
from bamcafe_ext.cli.memo import Memo
from bamcafe_ext.cli.output import REPORT, Output
from bamcafe_ext.cli.records import read_record
from bamcafe_ext.data.clock import spell
from bamcafe_ext.forecasting.forecaster import Forecaster


def run_update(saved: Path, data: Path, out: Path, config: Path | None) -> None:
    if not saved.is_file():
        raise ValueError(f"There is no file {saved}. Give the forecaster.nc that 'bamcafe forecast' wrote.")
    output = Output(out, "update")
    output.check(FILES, [data])
    with output.held(), notices.collected(terminal.warn) as heard:
        forecaster = Forecaster.load(saved)
        with blaming(f"{saved}:"):
            memo = Memo.of(forecaster)
        memo = _for_a_longer_file(memo) if config is None else _as_configured(memo, config, forecaster)
        try:
            record = read_record(data, memo.reading, forecaster.model, memo.lessons)
        except ValueError as error:
            advice = "" if config else " To read it otherwise than the first record, give --config."
            raise ValueError(f"{error}{advice}") from None
        if (update := forecaster.update(record.obs)._last_update) is None:
            warnings.warn(f"{data.name} has no newer values, so the forecast is unchanged.", stacklevel=1)
        else:
            _guard_against_typos(update, saved, out)
        bulletin = Bulletin(forecaster, record, memo.model_copy(update={"reading": record.reading}), heard, None)
        publish(bulletin, output)
    bulletin.print(out / REPORT)


def _guard_against_typos(update: xr.Dataset, saved: Path, out: Path) -> None:
    """What is assimilated cannot be taken back, so a wild value must not cost the only copy of the forecaster."""
    surprise = abs(normalised_innovations(update).to_series())
    if not (wild := surprise[surprise > FAR_TOO_LARGE_ONCE]).size:
        return
    time, column = wild.index[0]  # it throws the filter off, which makes later values look wild too
    when = spell(update["time"].sel(time=time).values)
    if (replaced := out / "forecaster.nc").exists() and replaced.samefile(saved):
        saved = out / f"forecaster-before-{re.sub('[ :]', '-', when)}.nc"
        shutil.copy2(replaced, saved)
    warnings.warn(
        f"{column!r} at {when} is {wild.iloc[0]:,.0f} standard deviations from its forecast. If that is a mistake, "
        f"correct it and update from {saved}, which has not seen it.",
        stacklevel=1,
    )


def _for_a_longer_file(memo: Memo) -> Memo:
    """The first file's last line would cut off exactly the rows that are new."""
    overrides = {key: value for key, value in memo.reading.data.arguments.items() if key != "last_line"}
    return memo.model_copy(update={"reading": Reading(data=Data(**overrides), observe=memo.reading.observe)})


def _as_configured(memo: Memo, path: Path, forecaster: Forecaster) -> Memo:
    config = Setup.load(path).config
    with blaming(f"{path}:"):
        check_presentation(config, forecaster.model, forecaster.variables)
    shown = Presentation(report=config.report, events=config.events)
    return memo.model_copy(update={"reading": Reading(data=config.data, observe=config.observe), "shown": shown})
