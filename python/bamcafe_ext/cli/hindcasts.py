"""``bamcafe hindcast``."""

from pathlib import Path

import xarray as xr

from bamcafe_ext._runtime.atomic import write_netcdf
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.configuration.setup import Setup
from bamcafe_ext.cli.fitting import connected, fit
from bamcafe_ext.cli.forecasts import reviewed, summary_of
from bamcafe_ext.cli.output import REPORT, Output, write_report
from bamcafe_ext.cli.records import read_record
from bamcafe_ext.fitting.calibration import with_fitted_errors
from bamcafe_ext.forecasting.forecaster import Forecaster
from bamcafe_ext.observing.observations import observations_of, record_of
from bamcafe_ext.report.hindcast import by_lead, hindcast_page, on_lattice, pooled
from bamcafe_ext.verification.hindcast import score_forecaster
from bamcafe_ext.verification.schedule import scored_columns

_PRINTED_LEADS, _PRINTED_VARIABLES = 7, 2


def run_hindcast(
    config: Path, data: Path | None, train_until: str, out: Path, seed: int | None, scheduler: str | None
) -> None:
    with terminal.collected_warnings() as heard:
        setup, output = Setup.load(config, seed), Output(out, "hindcast")
        path = data or setup.record_path
        output.check(["scores.nc", REPORT], [config, path])
        record = read_record(path, setup.reading, setup.model)
        training = observations_of(record_of(record.obs).training_part(train_until, "--train-until"))
        variables = Forecaster(setup.model, **setup.arguments).variables
        columns = scored_columns(record_of(training).instruments, setup.model, variables)
        shown = setup.config.report.variables
        judged = [column for column, weights in columns.items() if column in shown or set(weights) <= set(shown)]

        stages = output.stages(setup.identity(), record.identity(), len(training))
        with output.held(), connected(scheduler) as client:
            fitted = fit(setup, training, stages, client)
            first = reviewed(setup, record, fitted, stages)
            obs = with_fitted_errors(record.obs, fitted.calibration)
            result = score_forecaster(fitted.forecaster, obs, judged=judged or None)
            summary = summary_of(result.forecaster, record, first, [*fitted.warnings, *heard], fitted.posterior)
            scores = result.scores.assign_attrs(calibrated=", ".join(setup.config.model.calibrate) or "none")
            fields = summary.grid.among(scores["variable"].values)
            is_mapped = sum(map(len, fields.sites.values())) == scores.sizes["variable"]
            page = hindcast_page(result, summary)
            with output.publishing() as draft:
                write_netcdf(
                    summary.located(on_lattice(fields.laid_out(scores))) if is_mapped else scores, draft / "scores.nc"
                )
                write_report(page, draft)

    terminal.say(page.title)
    _print_scores(pooled(scores, fields)["crps"])
    for sentence in (*result.verdict, *first.findings):
        terminal.say(sentence)
    terminal.say(f"Report: {out / REPORT}")


def _print_scores(crps: xr.DataArray) -> None:
    for name in crps["variable"].values[:_PRINTED_VARIABLES]:
        terminal.say(f"CRPS of {name}; lower is better:")
        terminal.table(by_lead(crps.sel(variable=name), _PRINTED_LEADS))
    if (count := crps.sizes["variable"]) > _PRINTED_VARIABLES:
        terminal.say(f"scores.nc has all {count:,} observed columns.")
