"""``bamcafe demo`` and ``bamcafe experiment``."""

import dataclasses
from pathlib import Path

from bamcafe_ext._runtime.arguments import choice
from bamcafe_ext._runtime.atomic import write_netcdf
from bamcafe_ext.cli import terminal
from bamcafe_ext.cli.fitting import connected
from bamcafe_ext.cli.output import REPORT, Output, write_report
from bamcafe_ext.experiments import Outcome, demo, gyre, l96, triad

_EXPERIMENTS = {"l96": l96, "triad": triad, "gyre": gyre}
_FILES = ("scores.nc", REPORT)
_DPI = 200


def run_demo(out: Path, seed: int) -> None:
    output = Output(out, "demo")
    output.check(_FILES)
    with output.held(), terminal.collected_warnings() as heard:
        outcome = demo.run(seed=seed)
        _publish(outcome, output, heard, with_figures=False)
    _print(outcome, out)


def run_experiment(
    name: str, out: Path, seed: int, recipe: str, leads: str | None, reduced: bool, scheduler: str | None
) -> None:
    module = _EXPERIMENTS[choice("The experiment", name, list(_EXPERIMENTS))]
    choice("--recipe", recipe, ("auto", "paper"))
    output = Output(out, f"experiment-{name}")
    output.check([*_FILES, "figures/any.png"])
    chosen = None if leads is None else _leads(leads, module.LEADS)
    settings = {"seed": seed, "recipe": recipe, "leads": chosen, "reduced": reduced}
    stages = output.stages(settings)
    with output.held(), connected(scheduler) as client, terminal.collected_warnings() as heard:
        outcome = module.run(**settings, client=client, stages=stages)
        terminal.tell_resumed(stages.resumed)
        _publish(outcome, output, heard, with_figures=True)
    _print(outcome, out)


def _leads(text: str, most: int) -> list[int]:
    words = text.replace(",", " ").split()
    if not words or not all(word.isdecimal() and len(word) < 9 and 1 <= int(word) <= most for word in words):
        raise ValueError(f"--leads is {text!r}. Give whole numbers from 1 to {most} between commas, such as 1,20.")
    return sorted(set(map(int, words)))


def _publish(outcome: Outcome, output: Output, heard: list[str], *, with_figures: bool) -> None:
    report = outcome.report
    with output.publishing() as draft:
        write_netcdf(outcome.scores, draft / "scores.nc")
        write_report(dataclasses.replace(report, warnings=list(dict.fromkeys([*report.warnings, *heard]))), draft)
        if with_figures:
            (draft / "figures").mkdir()
            for name, figure in outcome.figures.items():
                for extension in ("png", "pdf"):
                    figure.savefig(draft / "figures" / f"{name}.{extension}", dpi=_DPI)


def _print(outcome: Outcome, out: Path) -> None:
    terminal.say(outcome.report.title)
    terminal.table(outcome.summary)
    terminal.say(f"Report: {out / REPORT}")
