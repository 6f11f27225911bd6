"""The systems that a hindcast compares: their scores, and their distributions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import listed
from bamcafe_ext._runtime.progress import Report, progress
from bamcafe_ext._runtime.provenance import attributes
from bamcafe_ext.forecasting.forecast import Forecast, mixture_of
from bamcafe_ext.forecasting.mixture import Mixture
from bamcafe_ext.forecasting.physics import Physics
from bamcafe_ext.forecasting.present import Start
from bamcafe_ext.forecasting.source import Issuer, Source, places, timing
from bamcafe_ext.verification.baselines import BASELINES, FEWEST_VALUES, Baselines
from bamcafe_ext.verification.cells import Scores
from bamcafe_ext.verification.nearby import NearbyBaselines
from bamcafe_ext.verification.schedule import Schedule
from bamcafe_ext.verification.scores import score_outcomes, score_scattered

_VALUES_AT_ONCE = 1 << 24


class Systems(Mapping[str, Forecast]):
    """Distributions are far larger than scores, so one is only issued, and then kept, when it is asked for."""

    def __init__(self, source: Source, schedule: Schedule, variables: list[str]) -> None:
        own = Physics(source.leads, schedule.present.problem.settings.members)
        self._sources = {"bamcafe": source, "physics": own} | source.parts()
        self._names = ["bamcafe", "physics", *BASELINES, *{"network"}.intersection(self._sources)]
        self._schedule, self._variables = schedule, variables
        self._baselines = Baselines(schedule) if schedule.where is None else NearbyBaselines(schedule)
        self._issued: dict[str, Forecast] = {}

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, system: object) -> bool:
        return system in self._names

    def __repr__(self) -> str:
        return f"<Forecasts of {listed(self)}>"

    def __getitem__(self, system: str) -> Forecast:
        if system not in self:
            raise KeyError(f"{system!r} is not a system of this hindcast ({listed(self)}).")
        if system not in self._issued:
            self._issued[system] = self._of_baseline(system) if system in BASELINES else self._of_source(system)
        return self._issued[system]

    def scores(self) -> tuple[np.ndarray, int]:
        """The fields of `Scores` over (system, field, start, lead, column), from one pass of the filter.

        Also the number of starts from which physics diverged. Its scores are NaN from then on.
        """
        schedule, physics = self._schedule, self._sources["physics"]
        results = np.empty((len(self), len(Scores._fields), *schedule.outcomes.shape))
        results[places(BASELINES, self._names)] = self._baselines.scores()
        names = list(dict.fromkeys(name for weights in schedule.operator.values() for name in weights))
        columns = [dict(zip(places(list(row), names), row.values(), strict=True)) for row in schedule.operator.values()]
        (starts, leads, _), cells, diverged = schedule.outcomes.shape, int(np.isfinite(schedule.outcomes).sum()), 0
        step = max(1, _VALUES_AT_ONCE // (leads * max(schedule.present.problem.settings.members, 1000) * len(names)))

        def score(forecast: Mixture | np.ndarray, batch: slice, outcomes: np.ndarray) -> np.ndarray:
            if schedule.where is None or (sites := schedule.present.problem.sites) is None:
                return score_outcomes(forecast, columns, outcomes, schedule.errors[batch], cells)
            reads = np.arange(len(names))
            return score_scattered(
                forecast, sites.grid, reads, schedule.where[batch], outcomes, schedule.errors[batch], cells
            )

        with progress("Hindcasting") as report:
            following = self._starts(report)
            for batch in (slice(first, first + step) for first in range(0, starts, step)):
                outcomes, members = schedule.outcomes[batch], []
                issuers = {
                    name: Issuer(self._sources[name], names, len(outcomes)) for name in {"bamcafe", "network"} & {*self}
                }
                for number, start in zip(range(len(outcomes)), following, strict=False):
                    members.append(physics.draws(start, names))
                    for issuer in issuers.values():
                        issuer.issue(number, start)
                for name, issuer in issuers.items():
                    mixture = mixture_of(issuer.forecast(schedule.present))
                    results[self._names.index(name), :, batch] = score(mixture, batch, outcomes)
                lost = np.isnan((ensemble := np.stack(members))[:, :, 0, :1])
                results[1, :, batch] = score(ensemble, batch, np.where(lost, np.nan, outcomes))
                diverged += int(lost[:, -1].sum())
        return results, diverged

    def _starts(self, report: Report) -> Iterator[Start]:
        schedule = self._schedule
        return (start.holding_inputs() for start in schedule.present.follow(schedule.later, schedule.counts, report))

    def _of_source(self, system: str) -> Forecast:
        """Physics leaves out the starts from which it diverges."""
        source, count = self._sources[system], 0
        issuer = Issuer(source, self._variables, len(self._schedule.counts))
        with progress("Hindcasting") as report:
            for start in self._starts(report):
                if system != "physics" or not np.isnan(source.draws(start, self._variables)[-1, 0, 0]):
                    issuer.issue(count, start)
                    count += 1
        if not count:
            raise ValueError("The model's own ensemble diverged from every start. Hindcast fewer leads.")
        return issuer.forecast(self._schedule.present)

    def _of_baseline(self, system: str) -> Forecast:
        schedule, names = self._schedule, self._baselines.names
        if not names:
            raise ValueError(
                f"{system} needs {FEWEST_VALUES} training values of a column. Train on more of the record."
            )
        mixture, valid = self._baselines.mixture(system), schedule.positions[:, None] + schedule.leads
        coords: dict[str, Any] = {
            "init": schedule.labels,
            "lead": schedule.leads,
            "variable": names,
        }
        coords["valid_time"] = (("init", "lead"), schedule.steps.labels(valid))
        components, scale = (
            xr.DataArray(part, coords, ("init", "lead", "member", "variable"))
            for part in (mixture.components, mixture.scale)
        )
        residuals = xr.DataArray(mixture.residuals, dims=("residual", "lead", "variable"))
        # Their draws are of the columns themselves, errors included.
        attrs = attributes(**timing(schedule.present), drawn={name: name for name in names})
        return Forecast(components, residuals, scale, attrs)
