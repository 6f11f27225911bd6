"""An issued forecast of fields on a grid: maps where other forecasts have a figure or a column for each variable."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bamcafe_ext.data.conventions import start_of
from bamcafe_ext.data.fields import as_field
from bamcafe_ext.forecasting.forecast import QUANTILES
from bamcafe_ext.forecasting.forecaster import fitted_of
from bamcafe_ext.report.figures.maps import maps
from bamcafe_ext.report.figures.series import fan_chart
from bamcafe_ext.report.forecast import IssuedForecast, definition, new_observations
from bamcafe_ext.report.formatting import chance, csv_text, numbers, thinned
from bamcafe_ext.report.maps import sliding_maps
from bamcafe_ext.report.page import Block, Picture, Report, Section, Table
from bamcafe_ext.report.sections import MOST_ROWS, FitSummary

MOST_CSV_ROWS = 100_000

_MOST_FIELDS, _MOST_SITES, _MOST_DOTS = 3, 6, 3000


def issue(fit: FitSummary) -> IssuedForecast:
    return IssuedField(fit) if fit.fields.sites else IssuedForecast(fit)


class IssuedField(IssuedForecast):
    @cached_property
    def chances(self) -> dict[str, xr.DataArray]:
        """Each event's, over (lead, variable) at the sites that it is about."""
        found = {}
        for name, event in self.fit.events.items():
            sites = self.fit.fields.sites.get(event.variable, [event.variable])
            whole = self.forecast if sites == self.forecaster.variables else self.part(sites)
            found[name] = whole.probability(event.above, event.below)
        return found

    @cached_property
    def dataset(self) -> xr.Dataset:
        """With no members. An event's probability is averaged over its sites: the expected share of the area."""
        forecast = self.forecast
        arrays = {"mean": forecast.mean(), "std": forecast.std(), "quantiles": forecast.quantile(QUANTILES)}
        shares = [each.mean("variable").values for each in self.chances.values()]
        events = {"probability": (("event", "lead"), np.array(shares)), "event": list(self.chances)} if shares else {}
        return xr.Dataset(arrays | events)

    @cached_property
    def netcdf(self) -> xr.Dataset:
        fields = self.fit.grid.among(self.forecaster.variables, 1)
        dataset = fields.laid_out(self.dataset[["mean", "std", "quantiles"]])
        if self.chances:
            each = [fields.among(p["variable"].values, 1).laid_out(p).values[:, 0] for p in self.chances.values()]
            dataset = dataset.assign(
                probability=(("event", "lead", "y", "x"), np.array(each)), event=list(self.chances)
            )
        for array in dataset.data_vars.values():
            array.attrs, array.encoding = {}, {"dtype": "float32", "zlib": True, "complevel": 1}
        if (start := start_of(self.forecast.components, self.forecast.attrs)) is not None:
            dataset["init"] = start
        attrs = self.part(self.variables[:1]).to_dataset().attrs | self.forecast.attrs
        return self.fit.located(dataset).assign_attrs(attrs)

    @cached_property
    def fields(self) -> list[str]:
        """Those that are drawn: the user's choice and those of events, or else the first few."""
        every, events = self.fit.fields.sites, [event.variable for event in self.fit.events.values()]
        chosen = [name for name in self.fit.chosen if name in every] or list(every)[:_MOST_FIELDS]
        return list(dict.fromkeys([*chosen, *(name for name in events if name in every)]))

    @cached_property
    def variables(self) -> list[str]:
        """The sites that the user names, or else one near the middle of each field."""
        known, fit = set(self.forecaster.variables), self.fit
        named = [name for name in (*fit.chosen, *(event.variable for event in fit.events.values())) if name in known]
        rows, columns = fit.grid.shape
        middles = (fit.grid.sites[field][rows // 2 * columns + columns // 2] for field in self.fields)
        return (
            list(dict.fromkeys(named)) or [site for site in middles if site in known] or self.forecaster.variables[:1]
        )

    @property
    def csv_has_all(self) -> bool:
        return self.dataset["mean"].size <= MOST_CSV_ROWS

    def csv(self) -> str:
        return csv_text(self.rows(self.dataset if self.csv_has_all else self.dataset.sel(variable=self.variables)))

    @property
    def files(self) -> str:
        sites = "every site too" if self.csv_has_all else "only the single sites that the report shows"
        return f"forecast.nc has every map, and forecast.csv {sites}."

    def table(self, most_leads: int, most_variables: int) -> pd.DataFrame:
        columns: list[tuple[str, Any]] = [("Lead", self.dataset["lead"].values), ("Valid", self.times[1:])]
        for name in self.fields[: min(most_variables, 2)]:
            field = self.dataset.sel(variable=self.fit.fields.sites[name])
            spread = (field["std"] ** 2).mean("variable").values ** 0.5
            low, mean, high = (each(field["mean"].values, axis=-1) for each in (np.min, np.mean, np.max))
            low, mean, high, spread = (numbers(each, spread.max()) for each in (low, mean, high, spread))
            ends = [f"{a} to {b}" for a, b in zip(low, high, strict=True)]
            columns += [(f"{name} average", mean), ("Range of the map", ends), ("Spread", spread)]
        for name, event in self.fit.events.items():
            heading = f"{name} (area)" if event.variable in self.fit.fields.sites else name
            columns.append((heading, [chance(value) for value in self.dataset["probability"].sel(event=name).values]))
        return thinned(pd.concat([pd.Series(values, name=name) for name, values in columns], axis=1), most_leads)

    def page(self) -> Report:
        fit, past = self.fit, self.past
        caption = f"The spread is the root mean square of the standard deviations. {self.files}"
        blocks: list[Block] = [*map(self._maps, self.fields), Table(self.table(MOST_ROWS, 2), caption)]
        fan = fan_chart(
            self.dataset["quantiles"].sel(variable=(sites := self.variables[:_MOST_SITES])),
            sites,
            self.points,
            posterior=past,
            units=fit.units,
            time_unit=self.forecaster.model.time_unit,
        )
        caption = (
            "The forecast's median and central intervals, after the recent past. A site's name has its row and column, "
            "from 1; report.variables in the configuration picks others."
        )
        results = [
            Section("Forecast", blocks),
            Section("Single sites", [Picture(fan, caption)]),
            *fit.sources(self.fields),
            *new_observations(self),
            Section("Recovered fields", [self._recovered(field, past) for field in self.fields]),
        ]
        return fit.page(self.title, self._summary(), results)

    def _summary(self) -> list[str]:
        start, *_, end = self.dates
        rows, columns = self.fit.grid.shape
        paragraphs = [
            f"The forecast of {rows:,} × {columns:,} points runs from the last observation, at {start}, to {end}.",
            self.fit.origin(self.fields[0]),
        ]
        for name, event in self.fit.events.items():
            label, last = f"{name} ({definition(event, self.fit.units)})", self.chances[name].isel(lead=-1)
            if event.variable not in self.fit.fields.sites:
                paragraphs.append(f"The chance of {label} is {chance(last.item())} at {end}.")
                continue
            field = self.fit.located(as_field(last, event.variable, self.fit.grid.shape))
            peak = field[np.unravel_index(np.nanargmax(field.values), field.shape)]
            names = {dim: dim for dim in field.dims} | {axis.dims[0]: axis.name for axis in self.fit.axes}
            place = " and ".join(f"{name} = {peak[name].item():.5g}" for name in names.values())
            paragraphs.append(
                f"At {end}, {label} is expected over {chance(last.mean().item())} of the area. Its chance is highest "
                f"at {place}, with {chance(last.max().item())}."
            )
        return paragraphs + self.fit.misfit()

    def _maps(self, field: str) -> Picture:
        unit, shape = self.fit.unit(field), self.fit.grid.shape
        laid_out = as_field(self.dataset[["mean", "std"]], field, shape)
        quantities = [
            (f"Mean of {field}{unit}", laid_out["mean"], "value"),
            (f"Spread of {field}{unit}", laid_out["std"], "size"),
        ]
        caption = "The forecast's mean and its standard deviation."
        for name, event in self.fit.events.items():
            if event.variable == field:
                quantities.append((f"Chance of {name}", as_field(self.chances[name], field, shape), "chance"))
                caption += f" {name} is {definition(event, self.fit.units)}."
        labels = {
            lead: f"Lead {lead}: {time}" for lead, time in zip(self.forecaster.leads, self.dates[1:], strict=True)
        }
        return sliding_maps(
            [(title, self.fit.located(values), kind) for title, values, kind in quantities], caption, labels
        )

    def _recovered(self, field: str, past: xr.Dataset) -> Picture:
        unit, last = self.fit.unit(field), past[["smoothed_mean", "smoothed_std"]].isel(time=-1)
        mean, std = self.fit.located(as_field(last, field, self.fit.grid.shape)).data_vars.values()
        caption = f"What the model and the observations together say at {self.dates[0]}."
        places = self._last_places(field)
        if len(places) == 0:
            caption += " The last row has no values of this field."
        elif is_dotted := len(places) <= min(_MOST_DOTS, mean.size / 2):
            caption += " The dots are that row's observations."
        quantities = {f"Mean of {field}{unit}": mean, f"Spread of {field}{unit}": std}
        return Picture(
            maps(quantities, ["value", "size"], points=places if len(places) and is_dotted else None), caption
        )

    def _last_places(self, field: str) -> np.ndarray:
        """(value, 2)."""
        record = fitted_of(self.forecaster).present.record
        known = ~np.isnan(record.rows.values[-1])
        if (places := record.rows.places) is not None:
            return np.asarray(places[-1, known & (record.instruments.field == field)])
        seen = np.isin(self.fit.grid.sites[field], np.array(record.columns)[known])
        return np.argwhere(seen.reshape(self.fit.grid.shape))
