"""Turns a graph into the register program that the C++ core runs."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext.models.equations.graph import Node, Varies, reachable

Operand = tuple[str, int, int]  # (space, index, offset)
Instruction = tuple[str, Operand, list[Operand]]

_NUMPY_NAMES = {"negate": "negative", "min": "minimum", "max": "maximum", "modulo": "mod"}


class Program:
    """The instructions depend on the equations alone. `bind` gives them the parameters' values."""

    def __init__(
        self,
        nodes: Sequence[Node],
        drift: Mapping[str, int],
        noise: Mapping[str, int] | None = None,
        shared: Mapping[str, int] | None = None,
    ) -> None:
        """Each node comes under the name that errors give it. `shared` has the terms of shared sources of noise."""
        self._nodes, self._drift, self._noise, self._shared = list(nodes), drift, noise or {}, shared or {}
        self._outputs: dict[int, list[Operand]] = defaultdict(list)
        for field, node in enumerate(drift.values()):
            self._outputs[node].append(("drift", field, 0))
        for field, node in enumerate([*self._noise.values(), *self._shared.values()]):
            if nodes[node].varies != Varies.NEVER or field >= len(self._noise):
                self._outputs[node].append(("noise", field, 0))
        self._fuse_products()
        self._uses = self._count_uses()
        self._places: dict[int, Operand] = {}
        self._scalars: list[int | None] = [None]  # the node that each scalar holds; the first is the time
        self._free: list[Operand] = []
        self._temporaries = 0
        self._of_time: list[Instruction] = []
        self.listings = [self._emit("drift"), self._emit("noise")]

    def bind(
        self, parameters: Mapping[str, float], fields: int, sites: int, inputs: int, **rules: Any
    ) -> tuple[core.Equation, tuple[bool, ...]]:
        """It also says which fields draw increments of their own."""
        values = self._fold(parameters)
        for what, root in [] if all(map(math.isfinite, values.values())) else self._roots():
            if any(not math.isfinite(values.get(node, 0)) for node in reachable(self._nodes, [root], False)):
                raise ValueError(
                    f"{what} has a constant part that is not finite with these parameters. Look for a division by "
                    "zero, or the log or root of a negative number."
                )
        noise = [values.get(node, math.nan) for node in self._noise.values()]
        for what, amplitude in zip(self._noise, noise, strict=True):
            if amplitude < 0:
                raise ValueError(f"{what} is {amplitude:g}. Give a standard deviation, zero or more.")
        scalars = [0.0 if node is None else values.get(node, 0.0) for node in self._scalars]
        # What is known but not used goes to a spare scalar.
        used = {
            self._nodes[node].value: place[1] for node, place in self._places.items() if self._nodes[node].op == "known"
        }
        known = [used.get(number, len(scalars)) for number in range(inputs + 1)] if inputs else []
        rules |= {"outputs": len(self._drift), "amplitudes": fields + len(self._shared), "known": known}
        amplitudes = np.repeat(noise or [0.0] * fields, sites).tolist()
        listings = (self._of_time, *self.listings)
        equation = core.program(amplitudes, fields, sites, self._temporaries, [*scalars, 0.0], *listings, **rules)
        return equation, tuple(amplitude != 0 for amplitude in noise)

    def _roots(self) -> list[tuple[str, int]]:
        return [*self._drift.items(), *self._noise.items(), *self._shared.items()]

    def _fold(self, parameters: Mapping[str, float]) -> dict[int, float]:
        values: dict[int, float] = {}
        with np.errstate(all="ignore"):
            for number, (op, inputs, value, varies) in enumerate(self._nodes):
                if varies == Varies.NEVER and inputs:
                    values[number] = float(getattr(np, _NUMPY_NAMES.get(op, op))(*(values[node] for node in inputs)))
                elif varies == Varies.NEVER:
                    values[number] = parameters[value] if op == "parameter" else value
        return values

    def _count_uses(self) -> Counter[int]:
        uses = Counter(node for user in reachable(self._nodes, self._outputs) for node in self._nodes[user].inputs)
        return uses + Counter({node: len(outputs) for node, outputs in self._outputs.items()})

    def _fuse_products(self) -> None:
        """A product that only one sum uses joins that sum's instruction."""
        uses = self._count_uses()
        for number, node in enumerate(self._nodes):
            if node.op not in ("add", "subtract"):
                continue
            for side, product in enumerate(self._nodes[term] for term in node.inputs):
                if product.op == "multiply" and product.varies == Varies.WITH_STATE and uses[node.inputs[side]] == 1:
                    op = "multiply_add" if node.op == "add" else ("multiply_subtract", "subtract_product")[side]
                    self._nodes[number] = node._replace(op=op, inputs=(*product.inputs, node.inputs[1 - side]))
                    break

    def _emit(self, space: str) -> list[Instruction]:
        outputs = {node: [to for to in all_ if to[0] == space] for node, all_ in self._outputs.items()}
        listing: list[Instruction] = []
        for node in reachable(self._nodes, (node for node in outputs if outputs[node]), into_constants=False):
            targets = outputs.get(node, [])
            if node not in self._places:
                only_use = targets[0] if targets and self._uses[node] == 1 else None
                self._places[node] = self._compute(node, only_use, listing)
            listing += [("copy", target, [self._read(node)]) for target in targets if target != self._places[node]]
        return listing

    def _compute(self, number: int, target: Operand | None, listing: list[Instruction]) -> Operand:
        """Where the node's value is, after the instruction that this adds for it, if it needs one."""
        op, inputs, value, varies = self._nodes[number]
        if op in ("time", "state"):
            return ("scalar", 0, 0) if op == "time" else ("state", value[0], value[1])
        operands = [] if varies == Varies.NEVER else [self._read(node) for node in inputs]
        if varies != Varies.WITH_STATE:
            place = ("scalar", len(self._scalars), 0)
            self._scalars.append(number)
            if varies == Varies.WITH_TIME and op != "known":
                self._of_time.append((op, place, operands))
            return place
        if target is None and not self._free:
            self._free.append(("temporary", self._temporaries, 0))
            self._temporaries += 1
        place = target or self._free.pop()
        listing.append((op, place, operands))
        return place

    def _read(self, node: int) -> Operand:
        """The node's place. After its last use, a temporary is free again."""
        self._uses[node] -= 1
        if self._uses[node] == 0 and self._places[node][0] == "temporary":
            self._free.append(self._places[node])
        return self._places[node]
