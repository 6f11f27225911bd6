"""``bamcafe hindcast``."""

from pathlib import Path

import pandas as pd
import xarray as xr

from bamcafe_ext.assimilation.diagnostics import diagnose
from bamcafe_ext.cli import notices, terminal
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.cli.fitting import fit
from bamcafe_ext.cli.output import REPORT, Output, write_netcdf, write_report
from bamcafe_ext.cli.pages.hindcast import hindcast_page
from bamcafe_ext.cli.records import read_record
from bamcafe_ext.cli.scheduler import connected
from bamcafe_ext.cli.wording import by_lead
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.verification.hindcast import score_forecaster
from bamcafe_ext.verification.schedule import scored_columns, training_rows

_PRINTED_LEADS, _PRINTED_VARIABLES = 7, 2


def run_hindcast(
    config: Path, data: Path | None, train_until: str, out: Path, seed: int | None, scheduler: str | None
) -> None:
    with notices.collected(terminal.warn) as heard:
        setup, output = Setup.load(config, seed), Output(out, "hindcast")
        path = data or setup.record_path
        output.check(["scores.nc", REPORT], [config, path])
        record = read_record(path, setup.config, setup.model)
        try:
            training = record.obs._with_rows(training_rows(record.obs._rows, train_until))
        except ValueError as error:
            raise ValueError(str(error).replace("train_until is", "--train-until is")) from None
        scored_columns(training._instruments, Forecaster(setup.model, **setup.arguments).variables)

        stages = output.stages(setup.identity(), record.identity(), len(training))
        with output.held(), connected(scheduler) as client:
            fitted = fit(setup, training, stages, client)
            terminal.tell_resumed(stages.resumed)
            for warning in fitted.warnings:
                terminal.warn(warning)
            result, diagnosis = score_forecaster(fitted.forecaster, record.obs), diagnose(fitted.posterior)
            scores = result.scores.assign_attrs(calibrated=", ".join(setup.config.model.calibrate) or "none")
            page = hindcast_page(result, fitted, diagnosis, record, setup.config, [*fitted.warnings, *heard])
            with output.publishing() as draft:
                write_netcdf(scores, draft / "scores.nc")
                write_report(page, draft)

    terminal.say(page.title)
    _print_scores(scores["crps"])
    for sentence in (*result.verdict, *diagnosis.findings):
        terminal.say(sentence)
    terminal.say(f"Report: {out / REPORT}")


def _print_scores(crps: xr.DataArray) -> None:
    count = crps.sizes["variable"]
    tables: dict[str, pd.DataFrame] = {
        str(name): by_lead(crps.sel(variable=name), _PRINTED_LEADS)
        for name in crps["variable"].values[:_PRINTED_VARIABLES]
    }
    for name, table in tables.items():
        terminal.say(f"CRPS of {name}; lower is better:")
        terminal.table(table)
    if count > len(tables):
        terminal.say(f"scores.nc has all {count:,} observed columns.")
