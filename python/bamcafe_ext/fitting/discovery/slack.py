"""Noise that stands in for the missing terms while they are sought.

A model that lacks a large term loses the record, and then its likelihood says little about what is missing.
"""

import dataclasses
from functools import partial

import numpy as np

from bamcafe_ext.fitting.axes import Axis
from bamcafe_ext.fitting.likelihood import Search
from bamcafe_ext.fitting.trials import Bench, Trial
from bamcafe_ext.models.equations import Equations
from bamcafe_ext.models.model import typed_arguments

WORTH = 0.03  # the least gain in a value's log-likelihood

_SHARES = 3.0 ** np.arange(-4, 2)  # of a variable's spread, in one step of the record


def with_slack(trial: Trial, bench: Bench) -> Trial | None:
    """With a further noise in each equation, and its size to be fitted. None if the model needs none."""
    problem, arguments = trial.problem, typed_arguments(trial.problem.model)
    names = {field: f"_slack{number}_" for number, field in enumerate(arguments["drift"])}
    span = np.median(np.diff(problem.clock.times(problem.record.rows.labels)))
    sizes = problem.x0.astype(float).std(axis=0).reshape(len(names), -1).mean(axis=1) / np.sqrt(span) + 1e-100
    for field, name in names.items():
        own = arguments["noise"].get(field, 0)
        arguments["noise"][field] = own | {name: name} if isinstance(own, dict) else f"sqrt(({own}\n)**2 + {name}**2)"
    arguments["parameters"] |= dict.fromkeys(names.values(), 0.0)

    def sized(values: np.ndarray) -> Trial:
        pairs = zip(names.values(), values.tolist(), strict=True)
        axes = [Axis(name, value, (value / 1e4, value * 1e4), True, value, None) for name, value in pairs]
        model = Equations(**arguments).replace(**{axis.name: axis.start for axis in axes})
        return dataclasses.replace(trial.changed(model=model), axes=[*trial.axes, *axes])

    trials = [trial, *(sized(share * sizes) for share in _SHARES)]
    results = bench.run([(each, each.start) for each in trials])
    totals = np.array([-np.inf if rows is None else rows.sum() for rows in results])
    if not totals[1:].max() > totals[0] + WORTH * np.isfinite(problem.record.rows.values).sum():
        return None
    best, rows = trials[totals.argmax()], results[totals.argmax()]
    assert rows is not None
    alone = dataclasses.replace(best, axes=best.axes[len(trial.axes) :])
    search = Search(partial(bench.evaluate, alone), *alone.box, precise=False, rounds=8)
    point = search.maximise(alone.start, rows[: len(rows) - len(best.prior(best.start))]).point
    return sized(np.exp(point))
