"""The built-in models. Their kernels are in cpp/include/bamcafe/models."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from string import ascii_lowercase
from typing import Any, Self, dataclass_transform

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext._runtime.arguments import listed, near_miss, number, positive, whole
from bamcafe_ext.models.model import MOST_VARIABLES, Model, Structure
from bamcafe_ext.models.space import Grid, site_names
from bamcafe_ext.models.stepper import NativeStepper

_SIZES = {"sites": 4, "fast_per_site": 1, "points": 5}  # with their least values
_GYRE_POINTS = tuple(2**n + 1 for n in range(2, 11))
_TRIAD_FIRST = ("-gamma1*u1 + L12*u2 + L13*u3 + I*u1*u2 + F", "sigma1")


@dataclass_transform(frozen_default=True)
def _model(cls: Any) -> Any:
    cls = dataclass(frozen=True, eq=False)(cls)
    cls.__setattr__ = Model.__setattr__  # its message names the way out
    return cls


class _BuiltIn(Model):
    """A dataclass whose fields are its parameters, then `dt` and `time_unit`."""

    def __new__(cls, *values: Any, **named: Any) -> Self:
        known = [field.name for field in dataclasses.fields(cls)]  # type: ignore[arg-type]
        for name in (name for name in named if name not in known):
            message = f"{name!r} is not an argument of {cls.__name__} ({listed(known, 14)})."
            raise TypeError(message + near_miss(name, known))
        return super().__new__(cls)

    def __post_init__(self) -> None:
        self._set_time(self.dt, self.time_unit)
        noise = frozenset(name for name in self.parameters if "noise" in name or name.startswith("sigma"))
        for name, value in self.parameters.items():
            if name in _SIZES:
                self._set(**{name: whole(name, value, _SIZES[name], MOST_VARIABLES)})
            else:
                self._set(**{name: number(name, value, 0 if name in noise else -np.inf)})
        own: dict[str, Any] = self._describe() | {
            "noise_parameters": noise,
            "has_noise": any(getattr(self, name) for name in noise),
            "sizes": frozenset(_SIZES),
            "takes_initial": False,
        }
        self._set(_structure=Structure(type(self).__name__, stepper=NativeStepper(self._equation()), **own))

    @abstractmethod
    def _describe(self) -> dict[str, Any]:
        """The fields of its `Structure` that are its own."""

    @abstractmethod
    def _equation(self) -> core.Equation: ...

    @abstractmethod
    def _texts(self) -> dict[str, tuple[str, str]]:
        """The drift and the noise of each variable, or of each of a ring's fields."""

    def _typed(self) -> dict[str, Any]:
        structure, texts, arguments = self._structure, self._texts(), self._arguments()
        firsts = [field[0] for field in structure.space.fields] or structure.variables
        return arguments | {
            "drift": {name: drift for name, (drift, _) in texts.items()},
            "noise": {name: noise for name, (_, noise) in texts.items()},
            "parameters": {name: value for name, value in self.parameters.items() if name not in _SIZES},
            "sites": structure.space.sites or None,
            "initial": dict(zip(texts, structure.initial[structure.indices(firsts)].tolist(), strict=True)),
            "spin_up": structure.spin_up,
        }

    def _arguments(self) -> dict[str, Any]:
        fields = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]
        return {"dt": fields.pop("dt"), "time_unit": fields.pop("time_unit"), "parameters": fields}

    @classmethod
    def _from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        rest = dict(arguments)
        return cls(**rest.pop("parameters"), **rest)


@_model
class Lorenz96(_BuiltIn):
    """du/dt = advection·(u[1] − u[−2])·u[−1] − damping·u + forcing, on a ring. The defaults are the paper's L96-1LYR.

    Examples
    --------
    >>> Lorenz96(sites=5, forcing=8).variables
    ('u1', 'u2', 'u3', 'u4', 'u5')
    """

    sites: int = 40
    forcing: float = 4.0
    damping: float = 1.0
    advection: float = 1.0
    noise_std: float = 1.0
    _: KW_ONLY
    dt: float = 0.001
    time_unit: str | None = None

    def _describe(self) -> dict[str, Any]:
        names = site_names("u", self.sites)
        initial = np.tile([1.0, 1.0], (self.sites, 1))
        return {"variables": names, "initial": initial, "spin_up": 20, "space": Grid((names,), (self.sites,))}

    def _equation(self) -> core.Equation:
        return core.lorenz96([self.noise_std] * self.sites, self.sites, self.forcing, self.damping, self.advection)

    def _texts(self) -> dict[str, tuple[str, str]]:
        return {"u": ("advection*(u[1] - u[-2])*u[-1] - damping*u + forcing", "noise_std")}


class _TwoLayers(_BuiltIn):
    sites: int
    fast_per_site: int
    noise_std: float
    fast_noise_std: float

    def _describe(self) -> dict[str, Any]:
        sites, each = self.sites, self.fast_per_site
        whole("sites × (1 + fast_per_site)", sites * (1 + each), 1, MOST_VARIABLES)
        slow = site_names("u", sites)
        fast = tuple(f"v{site}_{j}" for site in range(1, sites + 1) for j in range(1, each + 1))
        initial = np.repeat([[1.5, 1.0], [0.4, 0.5]], [len(slow), len(fast)], axis=0)
        fields = (slow, *(fast[j::each] for j in range(each)))
        ring = Grid(fields, (sites,), site_of_variable=np.append(np.arange(sites), np.arange(sites).repeat(each)))
        return {"variables": slow + fast, "initial": initial, "spin_up": 10, "space": ring, "forecast": slow}

    @abstractmethod
    def _fast_drift(self, v: Callable[[int], str]) -> str:
        """`v` names the fast variable some places along their ring."""

    def _texts(self) -> dict[str, tuple[str, str]]:
        """A site's fast variables become the rings va, vb, …"""
        each = whole("fast_per_site, for a model that is to be typed,", self.fast_per_site, 1, len(ascii_lowercase))

        def fast(first: int, along: int = 0) -> str:
            site, place = divmod(first + along, each)
            return f"v{ascii_lowercase[place]}" + (f"[{site}]" if site else "")

        slow = f"(u[1] - u[-2])*u[-1] - u + forcing - h*c/{each}*({' + '.join(map(fast, range(each)))})"
        return {"u": (slow, "noise_std")} | {
            fast(place): (self._fast_drift(partial(fast, place)), "fast_noise_std") for place in range(each)
        }

    def _noise(self) -> list[float]:
        return [self.noise_std] * self.sites + [self.fast_noise_std] * (self.sites * self.fast_per_site)


@_model
class Lorenz96TwoLayer(_TwoLayers):
    """The paper's perfect model: each slow u is coupled to `fast_per_site` values of one ring of fast v.

    With k = h·c / fast_per_site, du/dt = (u[1] − u[−2])·u[−1] − u + forcing − k·Σv, and
    dv/dt = b·c·(v[−1] − v[2])·v[1] − c·v + k·u.
    """

    sites: int = 40
    fast_per_site: int = 4
    h: float = 2.0
    c: float = 2.0
    b: float = 2.0
    forcing: float = 4.0
    noise_std: float = 1.0
    fast_noise_std: float = 1.0
    _: KW_ONLY
    dt: float = 0.001
    time_unit: str | None = None

    def _equation(self) -> core.Equation:
        slow = (self.sites, self.fast_per_site, self.h, self.c, self.forcing)
        return core.lorenz96_two_layer(self._noise(), *slow, self.b)

    def _fast_drift(self, v: Callable[[int], str]) -> str:
        return f"b*c*({v(-1)} - {v(2)})*{v(1)} - c*{v(0)} + h*c/{self.fast_per_site}*u"


@_model
class Lorenz96SP(_TwoLayers):
    """`Lorenz96TwoLayer` with a stochastic parameterisation: dv/dt = −fast_damping·(v − fast_mean)."""

    sites: int = 40
    fast_per_site: int = 4
    h: float = 2.0
    c: float = 2.0
    forcing: float = 4.0
    noise_std: float = 1.0
    fast_damping: float = 5.105
    fast_mean: float = 0.4268
    fast_noise_std: float = 2.0208
    _: KW_ONLY
    dt: float = 0.001
    time_unit: str | None = None

    def _equation(self) -> core.Equation:
        slow = (self.sites, self.fast_per_site, self.h, self.c, self.forcing)
        return core.lorenz96_sp(self._noise(), *slow, self.fast_damping, self.fast_mean)

    def _fast_drift(self, v: Callable[[int], str]) -> str:
        return f"-fast_damping*({v(0)} - fast_mean)"


def _triad(spin_up: float) -> dict[str, Any]:
    return {"variables": ("u1", "u2", "u3"), "initial": np.array([[0.2, 0.2], [-2, 1], [0, 1]]), "spin_up": spin_up}


@_model
class Triad(_BuiltIn):
    """The paper's intermittent triad.

    ::

        du1 = (−gamma1·u1 + L12·u2 + L13·u3 + I·u1·u2 + F) dt + sigma1 dW
        du2 = (−L12·u1 − gamma2/delta·u2 + L23·u3 − I·u1²) dt + sigma2/√delta dW
        du3 = (−L13·u1 − L23·u2 − gamma3/delta·u3) dt + sigma3/√delta dW
    """

    gamma1: float = 2.0
    gamma2: float = 0.2
    gamma3: float = 0.4
    L12: float = 0.2
    L13: float = 0.1
    L23: float = 0.0
    I: float = 5.0  # noqa: E741
    F: float = 2.0
    delta: float = 1.0
    sigma1: float = 0.5
    sigma2: float = 1.2
    sigma3: float = 0.8
    _: KW_ONLY
    dt: float = 0.001
    time_unit: str | None = None

    def _describe(self) -> dict[str, Any]:
        return _triad(20 * max(positive("delta", self.delta), 1))

    def _equation(self) -> core.Equation:
        noise = [self.sigma1, self.sigma2 / self.delta**0.5, self.sigma3 / self.delta**0.5]
        damping = (self.gamma1, self.gamma2 / self.delta, self.gamma3 / self.delta)
        return core.triad(noise, *damping, self.L12, self.L13, self.L23, self.I, self.F)

    def _texts(self) -> dict[str, tuple[str, str]]:
        return {
            "u1": _TRIAD_FIRST,
            "u2": ("-L12*u1 - gamma2/delta*u2 + L23*u3 - I*u1**2", "sigma2/sqrt(delta)"),
            "u3": ("-L13*u1 - L23*u2 - gamma3/delta*u3", "sigma3/sqrt(delta)"),
        }


@_model
class TriadOU(_BuiltIn):
    """`Triad`'s u1, driven by the Ornstein–Uhlenbeck processes du = −damping·(u − mean) dt + sigma dW.

    Left alone it is violently heavy-tailed: u1 grows exponentially while u2 is above 0.4.
    """

    gamma1: float = 2.0
    L12: float = 0.2
    L13: float = 0.1
    I: float = 5.0  # noqa: E741
    F: float = 2.0
    sigma1: float = 0.5
    damping2: float = 0.7188
    mean2: float = -1.8128
    sigma2: float = 1.3446
    damping3: float = 0.5466
    mean3: float = -0.0956
    sigma3: float = 0.8776
    _: KW_ONLY
    dt: float = 0.001
    time_unit: str | None = None

    def _describe(self) -> dict[str, Any]:
        return _triad(15)

    def _equation(self) -> core.Equation:
        first = (self.gamma1, self.L12, self.L13, self.I, self.F)
        others = (self.damping2, self.mean2, self.damping3, self.mean3)
        return core.triad_ou([self.sigma1, self.sigma2, self.sigma3], *first, *others)

    def _texts(self) -> dict[str, tuple[str, str]]:
        return {"u1": _TRIAD_FIRST} | {f"u{k}": (f"-damping{k}*(u{k} - mean{k})", f"sigma{k}") for k in (2, 3)}


@_model
class RechargeOscillator(_BuiltIn):
    """El Niño as dT/dt = −damping_T·T + frequency·h, dh/dt = −frequency·T − damping_h·h, per month.

    T is the sea-surface temperature anomaly, and h the ocean's heat content (Burgers, Jin and van Oldenborgh 2005).
    """

    damping_T: float = 0.074
    damping_h: float = 0.005
    frequency: float = 0.155
    noise_T: float = 0.222
    noise_h: float = 0.2
    _: KW_ONLY
    dt: float = 0.05
    time_unit: str | None = "month"

    def _describe(self) -> dict[str, Any]:
        return {"variables": ("T", "h"), "initial": np.tile([0.0, 1.0], (2, 1)), "spin_up": 240, "is_linear": True}

    def _equation(self) -> core.Equation:
        return core.recharge_oscillator([self.noise_T, self.noise_h], self.damping_T, self.damping_h, self.frequency)

    def _texts(self) -> dict[str, tuple[str, str]]:
        return {"T": ("-damping_T*T + frequency*h", "noise_T"), "h": ("-frequency*T - damping_h*h", "noise_h")}


@_model
class DoubleGyre(_BuiltIn):
    """The wind-driven quasi-geostrophic ocean of Sakov and Oke (2008), on the unit square.

    ::

        q = Δψ − froude·ψ
        dq/dt = −∂ψ/∂x − advection·J(ψ, q) − friction·Δ³ψ − wind·sin 2πy

    The variables are the stream function ψ at `points` × `points` places, row by row from the south-west corner. They
    include the walls, which stay at zero. `points` is 2ⁿ + 1, up to 1025. Each place inside has its own noise of
    `noise_std`. The scheme is RK4, and `dt` is 1.25 unless a finer grid or more friction needs it halved.

    Examples
    --------
    >>> DoubleGyre(points=33).variables[32:34]
    ('psi1_33', 'psi2_1')
    """

    points: int = 129
    friction: float = 2e-12
    wind: float = 2 * np.pi
    noise_std: float = 0.0
    advection: float = 1e-5
    froude: float = 1600.0
    _: KW_ONLY
    dt: float = None  # type: ignore[assignment]
    time_unit: str | None = None

    def __post_init__(self) -> None:
        if whole("points", self.points, 0) not in _GYRE_POINTS:
            raise ValueError(f"points is {self.points}. Give a power of 2, plus 1: {listed(_GYRE_POINTS, 14)}.")
        friction, cells = number("friction", self.friction, 0), int(self.points) - 1
        number("froude", self.froude, 0)
        if self.dt is None:
            # The jet limits the step by the cell's size, and so does the decay of the shortest wave.
            halvings = np.ceil(np.log2(max(1, cells / 128, friction * (8 * cells**2) ** 2 / 2)))
            self._set(dt=1.25 / 2 ** min(halvings, 7))  # the finest grid needs 7
        super().__post_init__()

    def _describe(self) -> dict[str, Any]:
        names = site_names("psi", shape := (self.points, self.points))
        y, x = np.indices(shape).reshape(2, -1) / (self.points - 1)
        # Twice Sverdrup's flow, closed in the west, has nearly the climate's energy. From rest it takes twice as long.
        mean = 2 * self.wind * np.sin(2 * np.pi * y) * (1 - x) * (1 - np.exp(-20 * x))
        initial = self._inside()[:, None] * np.column_stack([mean, np.full_like(mean, 0.5)])
        grid = Grid((names,), shape, ("zero", "zero"))
        return {"variables": names, "initial": initial, "spin_up": 3000, "space": grid, "scheme": "rk4"}

    def _inside(self) -> np.ndarray:
        return np.pad(np.ones((self.points - 2,) * 2), 1).ravel()

    def _equation(self) -> core.Equation:
        noise = (self.noise_std * self._inside()).tolist()
        return core.double_gyre(noise, self.points, self.friction, self.wind, self.advection, self.froude)

    def _texts(self) -> dict[str, tuple[str, str]]:
        raise TypeError(
            "DoubleGyre solves for its stream function over the whole basin, so it has no equations to add terms to. "
            "Fit its parameters with calibrate."
        )


BUILT_IN: dict[str, type[_BuiltIn]] = {
    model.__name__: model
    for model in (Lorenz96, Lorenz96TwoLayer, Lorenz96SP, Triad, TriadOU, RechargeOscillator, DoubleGyre)
}
