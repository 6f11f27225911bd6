"""The relative entropy between two distributions, from samples of each."""

from typing import overload

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bamcafe_ext._runtime.arguments import unmasked

_FEWEST_SAMPLES = 10
_BLOCK_VALUES = 1 << 18


@overload
def relative_entropy(p: xr.DataArray, q: xr.DataArray) -> xr.DataArray: ...
@overload
def relative_entropy(p: ArrayLike, q: ArrayLike) -> float: ...
def relative_entropy(p: ArrayLike | xr.DataArray, q: ArrayLike | xr.DataArray) -> float | xr.DataArray:
    """Estimate ∫ p log(p / q), in nats: the information that is lost when `q` stands in for `p`.

    The samples are counted in bins that are set by their ranks, so the result is always finite, and neither the unit
    nor the size of an outlier changes it. Sampling noise can leave it slightly below zero.

    Parameters
    ----------
    p, q : 1-D arrays, or DataArrays with a ``member`` dimension
        Independent samples of the reference `p` and of its approximation `q`. Their sizes may differ. Other dimensions
        broadcast by name.

    Returns
    -------
    float, or DataArray over the other dimensions

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> round(relative_entropy(rng.normal(0, 1, 20_000), rng.normal(1, 1, 20_000)), 1)
    0.5
    """
    if isinstance(p, xr.DataArray) and isinstance(q, xr.DataArray):
        for name, samples in (("p", p), ("q", q)):
            if "member" not in samples.dims:
                raise ValueError(f"{name} has the dimensions {samples.dims}. Put its samples along 'member'.")
            _check(name, samples.values, samples.sizes["member"])
        try:
            p, q = xr.align(p, q, join="exact", exclude=["member"], copy=False)
        except ValueError as error:
            raise ValueError(f"p and q cover different cells. Select the same ones from both. ({error})") from None
        result = xr.apply_ufunc(
            _estimate, p, q, input_core_dims=[["member"]] * 2, exclude_dims={"member"}, keep_attrs=False
        )
        return result.rename("relative_entropy").assign_attrs(units="nats")

    arrays = {"p": unmasked(p), "q": unmasked(q)}
    for name, values in arrays.items():
        if values.ndim != 1:
            raise ValueError(f"{name} has the shape {values.shape}. Give 1-D arrays, or two DataArrays with 'member'.")
        _check(name, values, len(values))
    return float(_estimate(arrays["p"], arrays["q"]))


def _check(name: str, values: np.ndarray, members: int) -> None:
    if values.dtype.kind not in "fiu":
        raise TypeError(f"{name} must hold real numbers, not {values.dtype}.")
    if members < _FEWEST_SAMPLES:
        raise ValueError(f"{name} has {members} samples, too few to show a shape. Give at least {_FEWEST_SAMPLES}.")
    if not np.isfinite([values.min(initial=0), values.max(initial=0)]).all():
        raise ValueError(f"{name} has NaN or infinite values. Drop those members first.")


def _estimate(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """(..., member) twice -> (...), a block of cells at a time, so that neither array is copied whole."""
    shape = np.broadcast_shapes(p.shape[:-1], q.shape[:-1])
    p, q = (np.broadcast_to(samples, (*(shape or (1,)), samples.shape[-1])) for samples in (p, q))
    result = np.empty(p.shape[:-1])
    step = max(1, _BLOCK_VALUES // (p.shape[-1] + q.shape[-1]))
    for first in range(0, result.size, step):
        cells = np.unravel_index(np.arange(first, min(first + step, result.size)), result.shape)
        result[cells] = _from_sorted(np.sort(p[cells]), np.sort(q[cells]))
    return result.reshape(shape)


def _from_sorted(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    """Σ P log(P / Q) from samples (cell, member), over bins whose edges are quantiles of both together."""
    from scipy.special import digamma

    pooled = np.sort(np.concatenate([p, q], axis=1))
    bins = round(np.sqrt(min(p.shape[1], q.shape[1])))
    # Bins narrow towards both ends, where the ratio of the densities changes fastest.
    levels = (1 - np.cos(np.pi * np.arange(1, bins + 1) / bins)) / 2
    edges = pooled[:, np.ceil(levels * pooled.shape[1]).astype(np.intp) - 1]
    reached = [[row.searchsorted(at, "right") for row, at in zip(side, edges, strict=True)] for side in (p, q)]
    in_p, in_q = np.diff(reached, prepend=0)
    # A digamma is less biased than the logarithm of a count.
    # For a Poisson count n of mean λ, E[n ψ(n)] ≈ λ log λ and E[ψ(n + 1)] ≈ log λ, with errors that fall like exp(−λ).
    size_p, size_q = in_p.sum(axis=1, keepdims=True), in_q.sum(axis=1, keepdims=True)
    log_p = digamma(np.maximum(in_p, 1)) - digamma(size_p)
    log_q = digamma(in_q + 1) - digamma(size_q + 1)
    return (in_p / size_p * (log_p - log_q)).sum(axis=1)
