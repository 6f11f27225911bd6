"""Programs written against release 1 keep running. Names and optional arguments may be added, and nothing taken away.

interface.txt has a line for each public name of that release. An ``=`` marks an argument that has a default.
"""

import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import bamcafe_ext as bc
from bamcafe_ext.assimilation.diagnostics import diagnose
from release.records import SAVED, record, relax

LINES = Path(__file__).with_name("interface.txt").read_text().splitlines()
Kind = inspect.Parameter


def released_arguments(text):
    """Each argument's kind, and whether it may be left out."""
    arguments, kind = {}, Kind.POSITIONAL_OR_KEYWORD
    for word in re.findall(r"[^, ]+", text):
        if word == "*":
            kind = Kind.KEYWORD_ONLY
        elif word == "/":
            arguments = {name: (Kind.POSITIONAL_ONLY, optional) for name, (_, optional) in arguments.items()}
        elif word.startswith("**"):
            arguments["**"] = (Kind.VAR_KEYWORD, True)
        else:
            arguments[word.rstrip("=")] = (kind, word.endswith("="))
    return arguments


def breaks(text, function):
    """How a call that fitted the released arguments could fail now."""
    released, parameters = released_arguments(text), inspect.signature(function).parameters.values()
    now = {"**" if each.kind == Kind.VAR_KEYWORD else each.name: each for each in parameters}
    kinds = {name: each.kind for name, each in now.items()}
    faults = [f"{name} is gone or of another kind" for name, (kind, _) in released.items() if kinds.get(name) != kind]
    for name, each in now.items():
        is_required = each.default is each.empty and each.kind not in (Kind.VAR_KEYWORD, Kind.VAR_POSITIONAL)
        if is_required and released.get(name, (None, True))[1]:
            faults.append(f"{name} is newly required")
    positional = [name for name, (kind, _) in released.items() if kind <= Kind.POSITIONAL_OR_KEYWORD]
    if list(now)[: len(positional)] != positional:
        faults.append("the order differs")
    return faults


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_released_name_takes_its_released_arguments(line):
    name, is_callable, arguments = line.removesuffix(")").partition("(")
    found = pkgutil.resolve_name(name)
    assert not is_callable or breaks(arguments, found) == []


@pytest.mark.parametrize(
    ("function", "is_compatible"),
    [
        (lambda a, b=0, *, c=0: 0, True),
        (lambda a=0, b=0, new=0, *, newer=0, c=0: 0, True),
        (lambda a, b=0: 0, False),
        (lambda a, renamed=0, *, c=0: 0, False),
        (lambda b=0, a=0, *, c=0: 0, False),
        (lambda a, new=0, b=0, *, c=0: 0, False),
        (lambda a, *, b=0, c=0: 0, False),
        (lambda a, b, *, c=0: 0, False),
        (lambda a, b=0, *, c=0, new: 0, False),
    ],
)
def test_only_additions_pass_the_comparison(function, is_compatible):
    assert (breaks("a, b=, *, c=", function) == []) == is_compatible


def test_star_import_gives_the_released_names():
    assert {match[1] for line in LINES if (match := re.match(r"bamcafe_ext:(\w+)", line))} <= set(bc.__all__)


def assert_has(thing, names):
    assert [name for name in names.split() if not hasattr(thing, name)] == []


def test_models_keep_their_attributes():
    models = [bc.Equations({"x": "-x"}), bc.Function(relax, ["x"], 0.5, parameters={"damping": 1})]
    for model in models:
        assert_has(model, "variables parameters dt time_unit")
    for line in LINES:
        if match := re.fullmatch(r"bamcafe_ext:models\.(\w+)\((.*)\)", line):
            fields = " ".join(released_arguments(match[2]))
            assert_has(getattr(bc.models, match[1])(), f"variables parameters dt time_unit {fields}")
    assert issubclass(bc.DivergenceError, ArithmeticError)
    with pytest.raises(bc.DivergenceError) as caught:
        bc.simulate(bc.Equations({"x": "x**3"}), duration=10, save_every=1, x0=[5])
    assert_has(caught.value, "time member variable")


def test_results_keep_their_attributes():
    obs, forecaster = record("daily"), bc.Forecaster.load(SAVED / "daily.nc")
    assert_has(obs, "data error_std operator error_correlation")
    assert_has(forecaster, "model leads variables components recipe seed posterior history")
    assert_has(forecaster.forecast(), "components residuals scale attrs")
    (recipe,) = [line for line in LINES if line.startswith("bamcafe_ext:Recipe(")]
    assert_has(forecaster.recipe, " ".join(released_arguments(recipe.partition("(")[2][:-1])))

    recipe = bc.Recipe(window=3, hidden=3, epochs=1, residuals="validation")
    settings = {"calibrate": ["w"], "recipe": recipe, "members": 8, "lag": 2, "seed": 0}
    result = bc.hindcast(forecaster.model, obs, 1, train_until="2020-02-15", **settings)
    assert_has(result, "scores pit verdict forecaster calibration")
    assert_has(result.calibration, "model table log_likelihood")
    assert {"start", "estimate", "standard_error"} <= set(result.calibration.table)
    table, findings = diagnosis = diagnose(result.forecaster.posterior)
    assert (diagnosis.table is table, diagnosis.findings is findings) == (True, True)

    series = np.convolve(np.random.default_rng(0).normal(size=2000), 0.5 ** np.arange(20))
    damping, mean, noise_std = fit = bc.match_ou(series, 1)
    assert (fit.damping, fit.mean, fit.noise_std) == (damping, mean, noise_std)
    assert dict(fit) == {"damping": damping, "mean": mean, "noise_std": noise_std}


def test_an_experiment_s_outcome_keeps_its_attributes():
    """A run takes too long for this, so the class that `run` returns is asked."""
    from bamcafe_ext.experiments import Outcome, l96, triad

    for experiment in (l96, triad):
        assert inspect.signature(experiment.run).return_annotation in (Outcome, "Outcome")
    assert {"scores", "report", "figures", "summary"} <= set(inspect.signature(Outcome).parameters)
    assert callable(inspect.signature(Outcome).parameters["report"].annotation.html)
