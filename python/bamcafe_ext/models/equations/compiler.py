"""Turns a graph into the register program that the C++ core runs."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext.models.equations.graph import Node, Varies

Operand = tuple[str, int, int]  # (space, index, offset)
Instruction = tuple[str, Operand, list[Operand]]

_NUMPY_NAMES = {"negate": "negative", "min": "minimum", "max": "maximum"}


class Program:
    """The instructions depend on the equations alone. `bind` gives them the parameters' values."""

    def __init__(self, nodes: Sequence[Node], drift: Sequence[int], noise: Sequence[int]) -> None:
        """`drift` and `noise` hold a node for each field."""
        self._nodes, self._noise = list(nodes), list(noise)
        self._drift = list(drift)
        self._outputs: dict[int, list[Operand]] = defaultdict(list)
        for field, node in enumerate(drift):
            self._outputs[node].append(("drift", field, 0))
        for field, node in enumerate(noise):
            if nodes[node].varies != Varies.NEVER:
                self._outputs[node].append(("noise", field, 0))
        self._fuse_products()
        self._uses = self._count_uses()
        self._places: dict[int, Operand] = {}
        self._scalars: list[int | None] = [None]  # the node that each scalar holds; the first is the time
        self._free: list[Operand] = []
        self._temporaries = 0
        self._of_time: list[Instruction] = []
        self._listings = [self._emit("drift"), self._emit("noise")]

    def parameters_in_noise_alone(self) -> frozenset[str]:
        only = set(self._reachable(self._noise)) - set(self._reachable(self._drift))
        return frozenset(self._nodes[node].value for node in only if self._nodes[node].op == "parameter")

    def bind(self, parameters: Mapping[str, float], fields: Sequence[str], sites: int) -> core.Equation:
        values = self._fold(parameters)
        for kind, roots in (("drift", self._drift), ("noise", self._noise)):
            if all(map(math.isfinite, values.values())):
                break
            for field, root in zip(fields, roots, strict=True):
                if any(
                    not math.isfinite(values.get(node, 0)) for node in self._reachable([root], into_constants=False)
                ):
                    raise ValueError(
                        f"The {kind} of {field!r} has a constant part that is not finite with these parameters. Look "
                        "for a division by zero, or the log or root of a negative number."
                    )
        noise = [values.get(node, math.nan) for node in self._noise]
        for field, amplitude in zip(fields, noise, strict=True):
            if amplitude < 0:
                raise ValueError(f"The noise of {field!r} is {amplitude:g}. Give a standard deviation, zero or more.")
        scalars = [0.0 if node is None else values.get(node, 0.0) for node in self._scalars]
        sizes = (len(fields), sites, self._temporaries)
        return core.program(np.repeat(noise, sites).tolist(), *sizes, scalars, self._of_time, *self._listings)

    def _fold(self, parameters: Mapping[str, float]) -> dict[int, float]:
        values: dict[int, float] = {}
        with np.errstate(all="ignore"):
            for number, (op, inputs, value, varies) in enumerate(self._nodes):
                if varies == Varies.NEVER and inputs:
                    values[number] = float(getattr(np, _NUMPY_NAMES.get(op, op))(*(values[node] for node in inputs)))
                elif varies == Varies.NEVER:
                    values[number] = parameters[value] if op == "parameter" else value
        return values

    def _reachable(self, roots: Iterable[int], into_constants: bool = True) -> list[int]:
        found, stack = set(), list(roots)
        while stack:
            if (node := stack.pop()) not in found:
                found.add(node)
                if into_constants or self._nodes[node].varies != Varies.NEVER:
                    stack += self._nodes[node].inputs
        return sorted(found)

    def _count_uses(self) -> Counter[int]:
        uses = Counter(node for user in self._reachable(self._outputs) for node in self._nodes[user].inputs)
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
        for node in self._reachable((node for node in outputs if outputs[node]), into_constants=False):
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
            if varies == Varies.WITH_TIME:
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
