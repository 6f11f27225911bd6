"""From variables that are named by their sites, such as u3_7, to arrays over (y, x)."""

import math
import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from bamcafe_ext._runtime.arguments import listed, near_miss, shown, whole

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)

_DIMS = ("variable", "observed")
_MOST_SITES = 1 << 24


def as_field(data: Labelled, field: str, shape: int | Sequence[int] | None = None) -> Labelled:
    """The sites of one field as a map: ``(y, x)`` in place of the dimension ``variable`` or ``observed``.

    Parameters
    ----------
    data : DataArray or Dataset
        Any result, such as a simulation, a posterior, a forecast's mean or a hindcast's scores. A lazy one stays lazy.
    field : str
        The name that u1_1, u1_2, … start with. A ring's u1, u2, … give the one axis ``x``.
    shape : (y, x) or int, optional
        The grid's size. By default it ends at the last row and column that `data` has.

    Returns
    -------
    DataArray or Dataset
        With coordinates in cells from 0, so that u1_1 is at y = 0, x = 0. A site that `data` lacks is NaN.

    Examples
    --------
    >>> values = xr.DataArray([1.0, 2.0, 4.0], {"variable": ["u1_1", "u1_2", "u2_2"]})
    >>> as_field(values, "u").values
    array([[ 1.,  2.],
           [nan,  4.]])
    """
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"data is a {type(data).__name__}. Give a DataArray or a Dataset, such as forecast.mean().")
    if not isinstance(field, str):
        raise TypeError(f"field must be a name such as 'u', not {shown(field)}.")
    names = {dim: np.asarray(data[dim].values, str) for dim in _DIMS if dim in data.dims}
    if not names:
        raise ValueError(f"data has the dimensions {tuple(data.dims)}. Give a result over variable or observed.")
    if {"y", "x"} <= set(data.dims) and field in names.get("variable", ()):  # as the commands write their files
        return data.sel(variable=field, drop=True)
    sizes = None if shape is None else _checked(shape)
    found = {dim: sites for dim, each in names.items() if len((sites := _sites(each, field, sizes))[0])}
    if not found:
        raise _unknown(field, np.concatenate(list(names.values())), sizes)
    if sizes is None:
        places, cells = max(found.values(), key=lambda sites: len(sites[0]))
        _refuse_look_alikes(field, cells, next(iter(names.values())))
        found = {dim: sites for dim, sites in found.items() if len(sites[1]) == len(cells)}
        sizes = _checked(np.max([cells.max(axis=1) + 1 for _, cells in found.values()], axis=0).tolist())
    axes = ("y", "x")[-len(sizes) :]
    for axis in (axis for axis in axes if axis in data.dims or axis in data.coords or axis in _arrays(data)):
        raise ValueError(f"data already has something named {axis}. Rename it first, as in .rename({axis}='value').")

    sources = {}
    for dim, (places, cells) in found.items():
        sources[dim] = np.full(sizes, -1)
        sources[dim][tuple(cells)] = places
    coords: dict[Hashable, Any] = {
        name: coord.variable for name, coord in data.coords.items() if not set(coord.dims) & set(found)
    }
    coords |= {axis: np.arange(size) for axis, size in zip(axes, sizes, strict=True)}
    if isinstance(data, xr.DataArray):
        return xr.DataArray(_laid_out(data.variable, sources, axes), coords, name=data.name)
    return xr.Dataset({name: _laid_out(data[name].variable, sources, axes) for name in data}, coords, data.attrs)


def grid_fields(names: Sequence[str] | np.ndarray) -> list[str]:
    """The fields that have sites on two axes among `names`, known by the site u1_1."""
    names = np.asarray(names, str)
    firsts = [str(name)[:-3] for name in names[np.char.endswith(names, "1_1")]]
    # u11_1 is also the first site of a field u1, unless the rows of u run on to it.
    known = set(names[np.char.endswith(names, "0_1")].tolist())
    return [field for field in firsts if field and f"{field}0_1" not in known]


def _arrays(data: xr.DataArray | xr.Dataset) -> list[Hashable]:
    return list(data) if isinstance(data, xr.Dataset) else []


def _checked(shape: Any) -> tuple[int, ...]:
    sizes = list(shape) if np.iterable(shape) and not isinstance(shape, str) else [shape]
    if len(sizes) not in (1, 2):
        raise ValueError(f"shape is {shown(shape)}. Give the pair (y, x), or one number for a ring.")
    if math.prod(sizes := [whole("A size in shape", size, 1) for size in sizes]) > _MOST_SITES:
        raise ValueError(f"A field of {' × '.join(map(str, sizes))} points is larger than any grid. Check the names.")
    return tuple(sizes)


def _sites(names: np.ndarray, field: str, shape: tuple[int, ...] | None) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `names` are sites of the field, and their cells (axis, site). All are read a letter at a time."""
    places = np.flatnonzero(np.char.startswith(names, field))
    letters = names[places].view(np.uint32).reshape(len(places), names.itemsize // 4)[:, len(field) :]
    row, column = np.zeros((2, len(places)), np.int64)
    valid = np.ones(len(places), bool)
    for letter in letters.T:
        digit = letter.astype(np.int64) - ord("0")
        is_digit = (digit >= (column == 0)) & (digit <= 9) & (column < _MOST_SITES)
        is_gap = (letter == ord("_")) & (row == 0) & (column > 0)
        valid &= is_digit | is_gap | (letter == 0)
        row, column = np.where(is_gap, column, row), np.where(is_digit, 10 * column + digit, column * ~is_gap)
    valid &= column > 0
    has_rows = (row[valid] > 0).any() if shape is None else len(shape) == 2
    cells = np.array([row, column] if has_rows else [column]) - 1
    valid &= (row > 0) == has_rows
    if shape is not None:
        valid &= (shape > cells.T).all(axis=1)
    return places[valid], cells[:, valid]


def _refuse_look_alikes(field: str, cells: np.ndarray, names: np.ndarray) -> None:
    """u11_1 may be in row 11 of u, or in row 1 of u1."""
    rows, rest = np.unique(cells[0]) + 1, f"_{cells[1, 0] + 1}" if len(cells) == 2 else ""
    advice = "If it is a field, give its shape= too."
    if field[-1:].isdigit() and f"{field}0{rest}" in names:
        raise ValueError(
            f"{field!r} is not a field: {field}{rows[0]}{rest} is a site of {field.rstrip('0123456789')!r}. {advice}"
        )
    if rows[-1] == len(rows):
        return
    for count in (count for count in range(2, len(rows) + 1) if not len(rows) % count):
        runs = rows.astype(str).tolist()
        stems = sorted({text[: -len(str(count))] for text in runs if text.endswith(str(count))})
        stems = [stem for stem in stems if f"{stem}1" in runs]
        if len(stems) * count == len(rows) and set(runs) == {f"{s}{k + 1}" for s in stems for k in range(count)}:
            raise ValueError(
                f"The names that start with {field!r} look like the sites of "
                f"{listed(repr(field + stem) for stem in stems)}. Name one of these, and give its shape=."
            )


def _unknown(field: str, names: np.ndarray, shape: tuple[int, ...] | None) -> ValueError:
    stems = Counter(re.sub(r"\d+(_\d+)?$", "", name) for name in names[:: 1 + len(names) // 10_000].tolist())
    fields = [stem for stem, count in stems.items() if count > 1 and stem]
    if shape is not None and field in fields:
        return ValueError(f"No site of {field!r} lies within shape={shape}. Check the sizes, or leave shape out.")
    hint = f"Its fields are {listed(fields)}." if fields else "A field's variables have names such as u1_1."
    return ValueError(f"{field!r} is not a field of data ({listed(names)}). {hint}{near_miss(field, fields)}")


def _laid_out(array: xr.Variable, sources: dict[str, np.ndarray], axes: tuple[str, ...]) -> xr.Variable:
    """`sources` has the place of each site along a dimension, or −1."""
    dim = next((dim for dim in sources if dim in array.dims), None)
    if dim is None:
        return array
    source, at = sources[dim], array.dims.index(dim)
    places = np.maximum(source, 0)
    if array.chunks is None:
        result = array.isel({dim: xr.Variable(axes, places)})
    else:  # Dask is slow to pick a million points one by one
        first = places.flat[0]
        is_run = np.array_equal(places.ravel(), np.arange(first, first + places.size))
        values = array.isel({dim: slice(first, first + places.size) if is_run else places.ravel()}).data
        values = values.reshape(*array.shape[:at], *places.shape, *array.shape[at + 1 :])
        result = xr.Variable((*array.dims[:at], *axes, *array.dims[at + 1 :]), values)
    if (source < 0).any():
        result = result.where(xr.Variable(axes, source >= 0))
    result.attrs, result.encoding = dict(array.attrs), {}
    return result
