"""The forecast distribution, with labels."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bamcafe_ext._runtime.arguments import listed, unmasked, whole
from bamcafe_ext._runtime.provenance import CONVENTIONS
from bamcafe_ext._runtime.resources import require_memory
from bamcafe_ext._runtime.seeds import resolve_seed
from bamcafe_ext._runtime.spill import extremes
from bamcafe_ext.data.clock import Clock
from bamcafe_ext.data.conventions import start_of, with_cf_names
from bamcafe_ext.forecasting.mixture import Mixture

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


class Forecast:
    """A mixture distribution: a draw is component + scale × residual, with all (member, residual) pairs equally likely.

    The methods return DataArrays over ``(lead, variable)``, or ``(init, lead, variable)`` for many starts. `pdf` and
    `mode` are kernel-smoothed, and the others are exact for the mixture.

    Parameters
    ----------
    components : DataArray (lead, member, variable) or (init, lead, member, variable)
        Each member's point forecast, with a ``valid_time`` coordinate of numbers or dates.
    residuals : DataArray (residual, lead, variable)
        Errors of such point forecasts, in units of `scale`.
    scale : DataArray, optional
        Shaped like `components`, and 1 by default.
    attrs : mapping, optional
        Copied to every result.

    Examples
    --------
    >>> labels = {"lead": [1], "variable": ["T"], "valid_time": ("lead", [0.5])}
    >>> components = xr.DataArray([[[0.0], [1.0]]], labels, ("lead", "member", "variable"))
    >>> residuals = xr.DataArray([[[-0.2]], [[0.2]]], dims=("residual", "lead", "variable"))
    >>> Forecast(components, residuals).probability(above=1).item()
    0.25
    """

    def __init__(
        self,
        components: xr.DataArray,
        residuals: xr.DataArray,
        scale: xr.DataArray | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        starts = ("init",) if "init" in getattr(components, "dims", ()) else ()
        dims = (*starts, "lead", "member", "variable")
        self.attrs = dict(attrs or {})
        self.components = with_cf_names(_part("components", components, dims, like=components), self.attrs)
        self.residuals = _part("residuals", residuals, ("residual", "lead", "variable"), like=components)
        self.scale = None if scale is None else _part("scale", scale, dims, like=components)
        if "valid_time" not in components.coords or set(components["valid_time"].dims) != {*starts, "lead"}:
            raise ValueError(f"components needs a valid_time coordinate over {(*starts, 'lead')}. Use assign_coords.")
        if self.scale is not None and extremes(self.scale.values)[0] < 0:
            raise ValueError("scale has negative values. It multiplies the residuals, so give zero or more.")

        values = self.components.values.reshape(-1, *self.components.shape[-3:])
        factors = np.broadcast_to(1.0 if self.scale is None else self.scale.values, values.shape)
        self._mixture = Mixture(values, factors, self.residuals.values)
        self._cells = self.components.isel(member=0, drop=True)  # lends its labels to the results

    def __repr__(self) -> str:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in self._cells.sizes.items())
        names = [str(name) for name in self.components["variable"].values]
        times = self.components["valid_time"].values
        ends = np.array([times.min(), times.max()])
        first, last = (np.datetime_as_string(ends, "auto") if ends.dtype.kind == "M" else ends.round(9)).tolist()
        return (
            f"<Forecast ({sizes})>\n"
            f"  variables  {listed(names)}\n"
            f"  valid      {first} to {last}\n"
            f"  mixture    {self.components.sizes['member']} components × {len(self.residuals)} residuals"
        )

    def mean(self) -> xr.DataArray:
        """The mean."""
        return self._label("mean", self._mixture.moments()[0])

    def std(self) -> xr.DataArray:
        """The standard deviation."""
        return self._label("std", np.sqrt(self._mixture.moments()[1]))

    def mode(self) -> xr.DataArray:
        """The most likely value: the peak of `pdf`."""
        return self._label("mode", self._mixture.mode())

    def quantile(self, q: ArrayLike) -> xr.DataArray:
        """The quantiles `q`, from 0 to 1, as `numpy.quantile` defines them. A list adds a ``quantile`` dimension."""
        levels = _numbers("q", q)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ValueError(f"q must be from 0 to 1, not {q!r}. For the 95% quantile, give 0.95.")
        values = np.moveaxis(self._mixture.quantile(levels.ravel()), -1, 0)
        result = self._label("quantiles", values, {"quantile": levels.size}).assign_coords(quantile=levels.ravel())
        return result if levels.ndim else result.isel(quantile=0)

    def sample(self, n: int, seed: int | None = None) -> xr.DataArray:
        """Draw `n` members, shaped like `components`.

        A draw uses one component and one residual row for all leads and variables, so their dependence survives.
        Starts are drawn independently. The attribute ``seed`` repeats the draw, and the forecast's own seed moves to
        ``forecast_seed``.
        """
        whole("n", n, 1)
        seed = resolve_seed(seed)
        draws = self._mixture.sample(n, np.random.default_rng(seed))
        attrs = self.attrs | {"seed": int(seed)}
        if "seed" in self.attrs:
            attrs["forecast_seed"] = self.attrs["seed"]
        values = draws if "init" in self.components.dims else draws[0]
        return xr.DataArray(values, self._cells.coords, self.components.dims, name="sample", attrs=attrs)

    def pdf(self, x: ArrayLike | xr.DataArray) -> xr.DataArray:
        """The density at `x` (as in `cdf`), smoothed with a Gaussian kernel whose width follows Silverman's rule.

        A DataArray with a ``point`` dimension gives each variable a grid of its own, and becomes the coordinate ``x``.
        """
        points = self._points("x", x)
        density = self._at("pdf", self._mixture.pdf, points)
        is_grid = "point" in points.dims and "x" not in points.dims
        return density.assign_coords(x=points.variable) if is_grid else density

    def cdf(self, x: ArrayLike | xr.DataArray) -> xr.DataArray:
        """The probability of a value at or below `x`.

        `x` is a number, a 1-D array (which adds the dimension ``x``), or a DataArray that broadcasts by name.
        """
        return self._at("cdf", lambda points: self._mixture.count(points) / self._mixture.atoms, self._points("x", x))

    def probability(
        self, above: ArrayLike | xr.DataArray | None = None, below: ArrayLike | xr.DataArray | None = None
    ) -> xr.DataArray:
        """The probability of a value strictly above `above`, strictly below `below`, or between the two.

        The limits take the same forms as `x` in `cdf`.
        """
        if above is None and below is None:
            raise ValueError("probability needs a limit. Give above=, below= or both.")
        limits = {name: self._points(name, x) for name, x in (("above", above), ("below", below)) if x is not None}
        if len(limits) == 2:
            # Two lists are the ends of several intervals, which have no one label along x.
            limits = {name: limit.drop_vars("x", errors="ignore") for name, limit in limits.items()}
            if (limits["above"] > limits["below"]).any():
                raise ValueError("above exceeds below, so nothing lies between them. For both tails, add two calls.")
        count, atoms = self._mixture.count, self._mixture.atoms
        lower = self._at("count", count, limits["above"]) if "above" in limits else 0
        upper = self._at("count", count, np.nextafter(limits["below"], -np.inf)) if "below" in limits else atoms
        result = xr.DataArray(upper - lower).clip(min=0) / atoms
        return result.transpose(..., *self._cells.dims).rename("probability").assign_attrs(self.attrs)

    def to_dataset(self) -> xr.Dataset:
        """The parts, with ``mean``, ``std`` and the 5, 25, 50, 75 and 95% ``quantiles``, ready for ``to_netcdf``.

        It follows the CF conventions, so a single forecast has its start as the variable ``init``.
        """
        parts = {"components": self.components, "residuals": self.residuals, "scale": self.scale}
        summaries = {"mean": self.mean(), "std": self.std(), "quantiles": self.quantile(QUANTILES)}
        arrays = {name: array.variable for name, array in (parts | summaries).items() if array is not None}
        arrays = {name: xr.Variable(array.dims, array.data) for name, array in arrays.items()}
        if "init" not in self.components.coords and (start := start_of(self.components, self.attrs)) is not None:
            arrays["init"] = start
        attrs = {name: _writable(value) for name, value in self.attrs.items()} | {"Conventions": CONVENTIONS}
        return xr.Dataset(arrays, self.components.coords, attrs).assign_coords(quantile=list(QUANTILES))

    def to_frame(self, quantiles: ArrayLike = QUANTILES) -> pd.DataFrame:
        """A tidy table, with one row for each start, lead, variable and quantile.

        The columns are ``init``, ``lead``, ``valid_time``, ``variable``, ``quantile`` and ``value``. ``init`` is the
        start, which a forecast that you built from parts may lack.
        """
        levels = np.atleast_1d(_numbers("quantiles", quantiles))
        rows = levels.size * self._cells.size
        require_memory(100 * rows, f"A table of {rows:,} rows", "Give fewer quantiles, or call quantile() instead.")
        values = self.quantile(levels).rename("value")
        if (start := start_of(self.components, self.attrs)) is not None:
            values = values.assign_coords(init=start)
        table = values.to_dataframe(dim_order=[*self._cells.dims, "quantile"]).reset_index()
        return table.filter(["init", "lead", "valid_time", "variable", "quantile", "value"])

    def plot(self, variables: Sequence[str] | None = None, *, init: Any = None) -> "Figure":
        """A fan chart of `variables` (by default up to six), or maps of a field's mean and spread.

        It is from the start `init`, by default the last.
        """
        from bamcafe_ext.plots import outlook

        if "init" not in self.components.dims:
            if init is not None:
                raise ValueError("This forecast has one start. Leave init out.")
            return outlook(self, variables, QUANTILES)
        if getattr(init, "tzinfo", None) and (clock := Clock.recorded_in(self.attrs)):
            (init,) = clock.read("init", init)
        try:
            components = self.components.isel(init=-1) if init is None else self.components.sel(init=init)
        except KeyError:
            raise ValueError(f"{init!r} is not a start of this forecast. See components['init'].") from None
        start = {"init": components["init"].values.ravel()[0]}  # "2020-01" selects a whole month
        scale = None if self.scale is None else self.scale.sel(start)
        return Forecast(self.components.sel(start), self.residuals, scale, self.attrs).plot(variables)

    def _label(self, name: str, values: np.ndarray, extra: Mapping[Any, int] | None = None) -> xr.DataArray:
        sizes = {**(extra or {}), **self._cells.sizes}
        return xr.DataArray(values.reshape(*sizes.values()), self._cells.coords, tuple(sizes), name, self.attrs)

    def _points(self, name: str, x: ArrayLike | xr.DataArray) -> xr.DataArray:
        if isinstance(x, xr.DataArray):
            values = _numbers(name, x.values.ravel()).reshape(x.shape)
            points = _aligned(name, x.copy(data=values), self._cells)
            return points.drop_vars(list(self._cells.coords), errors="ignore")
        values = _numbers(name, x)
        return xr.DataArray(values, {"x": values}, ["x"] * values.ndim) if values.ndim else xr.DataArray(values)

    def _at(self, name: str, function: Callable[[np.ndarray], np.ndarray], points: Any) -> xr.DataArray:
        extra = {dim: size for dim, size in points.sizes.items() if dim not in self._cells.dims}
        values = points.variable.set_dims({**self._cells.sizes, **extra}).values
        result = function(values.reshape(*self._mixture.shape, int(np.prod(list(extra.values())))))
        return self._label(name, np.moveaxis(result, -1, 0), extra).assign_coords(points.coords)


def mixture_of(forecast: Forecast) -> Mixture:
    return forecast._mixture


def _part(name: str, part: xr.DataArray, dims: tuple[str, ...], like: xr.DataArray) -> xr.DataArray:
    if not isinstance(part, xr.DataArray) or part.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be an xarray.DataArray of real numbers, with the dimensions {dims}.")
    if set(part.dims) != set(dims) or not part.size:
        raise ValueError(f"{name} needs the dimensions {dims}, none of them empty, but has {dict(part.sizes)}.")
    if not np.isfinite(extremes(part.values)).all():
        raise ValueError(f"{name} has NaN or infinite values. Drop those members or rows first.")
    return _aligned(name, part, like).transpose(*dims)


def _aligned(name: str, array: xr.DataArray, like: xr.DataArray) -> xr.DataArray:
    """Put `array` in the order of `like`: by label where both have labels, else by position."""
    for dim in (dim for dim in array.dims if dim in like.dims):
        if dim in array.indexes and dim in like.indexes and not array.indexes[dim].equals(like.indexes[dim]):
            absent = like.indexes[dim].difference(array.indexes[dim])
            if len(absent):
                raise ValueError(f"{name} has no value for {dim} {absent[0]}. Give one for each {dim} of the forecast.")
            array = array.sel({dim: like.indexes[dim]})
        if array.sizes[dim] != like.sizes[dim]:
            raise ValueError(f"{name} has {array.sizes[dim]} values along {dim}. Give {like.sizes[dim]}.")
        if dim in like.indexes and dim not in array.indexes:
            array = array.assign_coords({dim: like.indexes[dim]})
    return array


def _numbers(name: str, value: ArrayLike) -> np.ndarray:
    values = unmasked(value)
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must be a number or a list of numbers, not {value!r}.")
    if values.ndim > 1:
        raise ValueError(f"{name} has the shape {values.shape}. Give a number or a 1-D list.")
    return values.astype(float)


def _writable(value: Any) -> Any:
    """NetCDF attributes hold numbers, text and flat lists of them. Anything else is written as its text."""
    items = value if isinstance(value, list | tuple | np.ndarray) else [value]
    numbers = all(isinstance(item, Real) and not isinstance(item, bool) for item in items)
    return value if numbers or all(isinstance(item, str) for item in items) else str(value)
