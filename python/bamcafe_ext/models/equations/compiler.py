"""Turns a graph into the register program that the C++ core runs."""

import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from bamcafe_ext._native import core
from bamcafe_ext.models.equations.graph import Node, Varies, reachable
from bamcafe_ext.models.equations.parser import Parser

Operand = tuple[str, int, int]  # (space, index, offset)
Instruction = tuple[str, Operand, list[Operand]]
Outputs = dict[int, list[Operand]]  # where each node's value goes

_NUMPY_NAMES = {"negate": "negative", "min": "minimum", "max": "maximum", "modulo": "mod"}


class Program:
    """The instructions depend on the equations alone. `bind` gives them the parameters' values."""

    def __init__(
        self,
        parser: Parser,
        drift: Mapping[str, int],
        noise: Mapping[str, int] | None = None,
        shared: Mapping[str, int] | None = None,
    ) -> None:
        """Each node comes under the name that errors give it. `shared` has the terms of shared sources of noise."""
        self._nodes, self._drift, self._noise, self._shared = list(parser.graph.nodes), drift, noise or {}, shared or {}
        shape, edges = (parser.grid.shape, parser.grid.edges) if parser.grid else ((), ())
        self.fields, self.shape = len(parser.fields), (1, 1, *shape)[-2:]
        self.edges = ("periodic", "periodic", *edges)[-2:]
        outputs: Outputs = defaultdict(list)
        for field, node in enumerate(drift.values()):
            outputs[node].append(("drift", field, 0))
        for field, node in enumerate([*self._noise.values(), *self._shared.values()]):
            if self._nodes[node].varies != Varies.NEVER or field >= len(self._noise):
                outputs[node].append(("noise", field, 0))
        self._kept = self._keep_fields(outputs)
        stages: list[Outputs] = [{node: [("drift", 0, 0)]} for node in self._kept]
        self._fuse_products(sum(map(self._count_uses, stages), self._count_uses(outputs)))
        self._places: dict[int, Operand] = {}
        self._scalars: list[int | None] = [None]  # the node that each scalar holds; the first is the time
        self._lines = {(field, 0): field for field in range(self.fields)}  # by field and offset in y
        self._temporaries = 0
        self._of_time: list[Instruction] = []
        self.kept = [self._stage(each)[0] for each in stages]
        self.listings = self._stage(outputs)

    def bind(
        self, parameters: Mapping[str, float], inputs: int, **rules: Any
    ) -> tuple[core.Equation, tuple[bool, ...]]:
        """It also says which fields draw increments of their own."""
        values, fields, (rows, sites) = self._fold(parameters), self.fields, self.shape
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
        rules |= {"rows": rows, "edges": self.edges, "lines": list(self._lines)[fields:], "kept": self.kept}
        amplitudes = np.repeat(noise or [0.0] * fields, rows * sites).tolist()
        listings = (self._of_time, *self.listings)
        equation = core.program(amplitudes, fields, sites, self._temporaries, [*scalars, 0.0], *listings, **rules)
        return equation, tuple(amplitude != 0 for amplitude in noise)

    def _roots(self) -> list[tuple[str, int]]:
        kept = [("A definition", node) for node in self._kept]
        return [*self._drift.items(), *self._noise.items(), *self._shared.items(), *kept]

    def _fold(self, parameters: Mapping[str, float]) -> dict[int, float]:
        values: dict[int, float] = {}
        with np.errstate(all="ignore"):
            for number, (op, inputs, value, varies) in enumerate(self._nodes):
                if varies == Varies.NEVER and inputs:
                    values[number] = float(getattr(np, _NUMPY_NAMES.get(op, op))(*(values[node] for node in inputs)))
                elif varies == Varies.NEVER:
                    values[number] = parameters[value] if op == "parameter" else value
        return values

    def _keep_fields(self, outputs: Outputs) -> list[int]:
        """What is read at an offset becomes an intermediate field, read like the state. Returns the nodes for them."""
        nodes = self._nodes
        neighbours = [number for number in reachable(nodes, outputs) if nodes[number].op == "neighbour"]
        field_of = {
            node: k for k, node in enumerate(sorted({nodes[each].inputs[0] for each in neighbours}), self.fields)
        }
        for number in neighbours:
            nodes[number] = Node(
                "state", (), (field_of[nodes[number].inputs[0]], *nodes[number].value), Varies.WITH_STATE
            )
        roots = []
        for node, field in field_of.items():
            if nodes[node].varies == Varies.WITH_STATE:
                nodes.append(nodes[node])
                nodes[node], node = Node("state", (), (field, 0, 0), Varies.WITH_STATE), len(nodes) - 1
            roots.append(node)
        return roots

    def _count_uses(self, outputs: Outputs) -> Counter[int]:
        uses = Counter(node for user in reachable(self._nodes, outputs) for node in self._nodes[user].inputs)
        return uses + Counter({node: len(targets) for node, targets in outputs.items()})

    def _fuse_products(self, uses: Counter[int]) -> None:
        """A product that only one sum uses joins that sum's instruction."""
        for number, node in enumerate(self._nodes):
            if node.op not in ("add", "subtract"):
                continue
            for side, product in enumerate(self._nodes[term] for term in node.inputs):
                if product.op == "multiply" and product.varies == Varies.WITH_STATE and uses[node.inputs[side]] == 1:
                    op = "multiply_add" if node.op == "add" else ("multiply_subtract", "subtract_product")[side]
                    self._nodes[number] = node._replace(op=op, inputs=(*product.inputs, node.inputs[1 - side]))
                    break

    def _stage(self, outputs: Outputs) -> list[list[Instruction]]:
        """The listings of its drift and its noise. Stages share only their scalars."""
        self._places = {node: place for node, place in self._places.items() if place[0] == "scalar"}
        self._uses, self._free = self._count_uses(outputs), [("temporary", k, 0) for k in range(self._temporaries)]
        return [self._emit(outputs, "drift"), self._emit(outputs, "noise")]

    def _emit(self, every: Outputs, space: str) -> list[Instruction]:
        outputs = {node: [to for to in targets if to[0] == space] for node, targets in every.items()}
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
            return (
                ("scalar", 0, 0)
                if op == "time"
                else ("state", self._lines.setdefault(value[:2], len(self._lines)), value[2])
            )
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
