"""What each of the modules _core_baseline, _core_v3 and _core_v4 holds. cpp/bindings gives the shapes."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

_Progress: TypeAlias = Callable[[float], None] | None
_Operand: TypeAlias = tuple[str, int, int]
_Listing: TypeAlias = Sequence[tuple[str, _Operand, Sequence[_Operand]]]
_Sparse: TypeAlias = Sequence[Sequence[tuple[int, float]]]
_Summary: TypeAlias = tuple[np.ndarray, np.ndarray, np.ndarray]

register_bytes: int
fuses_products: bool

class Equation: ...

def best_instruction_set() -> str: ...
def bound_cores() -> list[int]: ...
def release_threads() -> None: ...
def lorenz96(noise: Sequence[float], sites: int, *parameters: float) -> Equation: ...
def lorenz96_two_layer(noise: Sequence[float], sites: int, fast_per_site: int, *parameters: float) -> Equation: ...
def lorenz96_sp(noise: Sequence[float], sites: int, fast_per_site: int, *parameters: float) -> Equation: ...
def triad(noise: Sequence[float], *parameters: float) -> Equation: ...
def triad_ou(noise: Sequence[float], *parameters: float) -> Equation: ...
def recharge_oscillator(noise: Sequence[float], *parameters: float) -> Equation: ...
def double_gyre(noise: Sequence[float], points: int, *parameters: float) -> Equation: ...
def program(
    noise: Sequence[float],
    fields: int,
    sites: int,
    temporaries: int,
    scalars: Sequence[float],
    of_time: _Listing,
    drift: _Listing,
    varying_noise: _Listing,
    /,
    **rules: Any,
) -> Equation: ...
def compiled(equation: Equation, itemsize: int, scratch: int, addresses: Sequence[int], /) -> Equation: ...
def address_of(operation: str, are_scalars: Sequence[bool], itemsize: int, /) -> int: ...
def simulate(
    paths: np.ndarray,
    equation: Equation,
    start: np.ndarray,
    legs: np.ndarray,
    kept: Sequence[int],
    scheme: str,
    increments: str,
    seed: int,
    purpose: int,
    first_member: int,
    cycle: int,
    threads: int,
    progress: _Progress,
) -> None: ...
def standard_normal(
    members: int, draws: int, seed: int, purpose: int, first_member: int, threads: int, /
) -> np.ndarray: ...

class Smoother64:
    state: np.ndarray
    memory: np.ndarray
    def __init__(
        self,
        equation: Equation,
        weights: _Sparse,
        correlation: np.ndarray | None,
        localization: tuple[Any, ...] | None,
        /,
        **settings: Any,
    ) -> None: ...
    @property
    def cycles(self) -> int: ...
    def run(
        self,
        legs: np.ndarray,
        values: np.ndarray,
        error_std: np.ndarray,
        places: np.ndarray | None,
        filtered: _Summary,
        smoothed: _Summary,
        progress: _Progress,
        /,
    ) -> tuple[np.ndarray, ...]: ...
    def describe_pending(self, arrays: _Summary, /) -> None: ...
    def window(self) -> np.ndarray: ...
    def restore_window(self, cycles: int, window: np.ndarray, /) -> None: ...

class Smoother32(Smoother64): ...
