"""``bamcafe update``."""

import warnings
from pathlib import Path

from bamcafe_ext.cli import notices, terminal
from bamcafe_ext.cli.bulletin import FILES, Bulletin
from bamcafe_ext.cli.configuration.schema import Data, Presentation, Reading
from bamcafe_ext.cli.configuration.setup import Setup, blaming, check_presentation
from bamcafe_ext.cli.forecasts import publish
from bamcafe_ext.cli.memo import Memo
from bamcafe_ext.cli.output import REPORT, Output
from bamcafe_ext.cli.records import read_record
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
        if forecaster.update(record.obs)._last_update is None:
            warnings.warn(f"{data.name} has no newer values, so the forecast is unchanged.", stacklevel=1)
        bulletin = Bulletin(forecaster, record, memo.model_copy(update={"reading": record.reading}), heard, None)
        publish(bulletin, output)
    bulletin.print(out / REPORT)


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
