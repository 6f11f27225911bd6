"""The commands and their arguments. Each imports its work when it runs, so that ``--help`` is quick."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from bamcafe_ext._runtime.provenance import VERSION
from bamcafe_ext.cli import terminal

_OUT = Path("out")

app = typer.Typer(
    help="Forecast distributions from an imperfect model and a noisy, partial record.",
    epilog="Start with 'bamcafe demo', or with 'bamcafe init FILE' for a record of your own.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="A TOML configuration, such as 'bamcafe init' prints.")]
Data = Annotated[Path, typer.Argument(metavar="DATA", help="A record: a text table, an xlsx workbook or NetCDF.")]
Out = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder for the results.")]
Seed = Annotated[int, typer.Option(metavar="N", min=0, max=2**63 - 1, help="Seeds all random numbers.")]
OtherSeed = Annotated[int | None, typer.Option(metavar="N", min=0, max=2**63 - 1, help="Replaces CONFIG's seed.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Spread the work over this Dask cluster.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Correct a guess with a key of [data], as in dayfirst=true."),
]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"bamcafe {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


@app.command()
def demo(out: Out = None, seed: Seed = 0) -> None:
    """Run a small twin experiment on the triad model.

    Writes report.html and scores.nc, by default into out/demo.
    """
    with terminal.plain_messages():
        from bamcafe_ext.cli.experiments import run_demo

        run_demo(out or _OUT / "demo", seed)


@app.command(context_settings={"allow_extra_args": True})
def forecast(
    context: typer.Context,
    config: Config,
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE...", help="Replaces CONFIG's record. Several files get a folder each."),
    ] = None,
    out: Out = None,
    seed: OtherSeed = None,
    scheduler: Scheduler = None,
) -> None:
    """Fit a forecaster to a record, and forecast from its end.

    Writes forecast.csv, forecast.nc, forecaster.nc and report.html, by default into out/NAME for NAME.toml.
    """
    # An option takes one value, so the B and C of "--data A B C" arrive as further arguments.
    paths = [config, *map(Path, context.args)]
    if len(paths) > 1 and not data:
        raise typer.BadParameter("Give one configuration, and put records after --data.", param_hint="CONFIG")
    config = paths.pop(-1 if paths[-1].suffix == ".toml" != paths[0].suffix else 0)
    with terminal.plain_messages():
        from bamcafe_ext.cli.forecasts import run_forecast

        run_forecast(config, [*(data or []), *paths], out or _OUT / config.stem, seed, scheduler)


@app.command()
def update(
    forecaster: Annotated[Path, typer.Argument(metavar="FORECASTER", help="The forecaster.nc of an earlier run.")],
    data: Data,
    out: Out = None,
    config: Annotated[
        Path | None,
        typer.Option("--config", metavar="CONFIG", help="Read DATA and lay out the report as this file says."),
    ] = None,
) -> None:
    """Forecast again from newer observations, with no retraining.

    DATA is read as the first record was. Writes the files of 'forecast', by default into FORECASTER's folder.
    """
    with terminal.plain_messages():
        from bamcafe_ext.cli.updates import run_update

        run_update(forecaster, data, out or forecaster.parent, config)


@app.command()
def hindcast(
    config: Config,
    train_until: Annotated[
        str, typer.Option(metavar="TIME", help="The end of the training period: a date such as 2001-12, or a number.")
    ],
    data: Annotated[Path | None, typer.Option(metavar="FILE", help="Replaces CONFIG's record.")] = None,
    out: Out = None,
    seed: OtherSeed = None,
    scheduler: Scheduler = None,
) -> None:
    """Score forecasts of the past against simple baselines.

    Writes report.html and scores.nc, by default into out/NAME-hindcast for NAME.toml.
    """
    with terminal.plain_messages():
        from bamcafe_ext.cli.hindcasts import run_hindcast

        run_hindcast(config, data, train_until, out or _OUT / f"{config.stem}-hindcast", seed, scheduler)


@app.command()
def experiment(
    name: Annotated[str, typer.Argument(metavar="NAME", help="l96, triad or gyre.")],
    out: Out = None,
    seed: Seed = 0,
    recipe: Annotated[str, typer.Option(metavar="auto|paper", help="How the networks are trained.")] = "auto",
    leads: Annotated[str | None, typer.Option(metavar="1,20", help="Score these leads alone.")] = None,
    reduced: Annotated[bool, typer.Option("--reduced", help="A smaller set-up, for a quick look.")] = False,
    scheduler: Scheduler = None,
) -> None:
    """Run a twin experiment: one of the paper's two, or an ocean.

    Writes report.html, scores.nc and figures/, by default into out/NAME.
    """
    with terminal.plain_messages():
        from bamcafe_ext.cli.experiments import run_experiment

        run_experiment(name, out or _OUT / name, seed, recipe, leads, reduced, scheduler)


@app.command()
def inspect(data: Data, overrides: Overrides = None) -> None:
    """Print how a file is read: layout, times, columns, missing values."""
    with terminal.plain_messages():
        from bamcafe_ext.cli.inspection import run_inspect

        run_inspect(data, overrides or [])


@app.command()
def init(data: Data, overrides: Overrides = None) -> None:
    """Print a commented configuration that runs on a file.

    Keep it with: bamcafe init DATA > my.toml
    """
    with terminal.plain_messages():
        from bamcafe_ext.cli.inspection import run_init

        run_init(data, overrides or [])


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command line, by default on ``sys.argv``, and exit with its status."""
    app(arguments, prog_name="bamcafe")
