"""Expressions as one graph, in which equal terms are one node."""

from collections.abc import Iterable
from enum import IntEnum
from typing import Any, NamedTuple


class Varies(IntEnum):
    """With what a node's value changes, which decides where it is computed."""

    NEVER = 0  # in Python, when the parameters are set
    WITH_TIME = 1  # once a step, in double precision
    WITH_STATE = 2  # for each member and site


class Node(NamedTuple):
    op: str
    inputs: tuple[int, ...]  # earlier nodes
    value: Any  # a number, a parameter's name, (field, dy, dx), the place of something known, or a neighbour's (dy, dx)
    varies: Varies


_LEAVES = {
    "number": Varies.NEVER,
    "parameter": Varies.NEVER,
    "time": Varies.WITH_TIME,
    "known": Varies.WITH_TIME,  # the calendar's time, the inputs, and the two numbers of `Clock.calendar_at`
    "state": Varies.WITH_STATE,
}
_LARGEST_UNROLLED_POWER = 16


class Graph:
    """Nodes are numbered so that each comes after its inputs."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._numbers: dict[Node, int] = {}

    def leaf(self, op: str, value: Any = None) -> int:
        return self._intern(Node(op, (), value, _LEAVES[op]))

    def apply(self, op: str, *inputs: int) -> int:
        varies = max(self.nodes[node].varies for node in inputs)
        if varies != Varies.NEVER and len(inputs) == 2 and (cheaper := self._cheaper(op, *inputs)) is not None:
            return cheaper
        return self._intern(Node(op, tuple(sorted(inputs)) if op in ("add", "multiply") else inputs, None, varies))

    def negative(self, node: int) -> int:
        op, inputs, value, _ = self.nodes[node]
        if op == "number" and value != 0:
            return self.leaf("number", -value)
        return inputs[0] if op == "negate" else self.apply("negate", node)

    def leaves(self, roots: Iterable[int], op: str) -> set[Any]:
        """The values of the leaves of one kind that `roots` depend on."""
        return {self.nodes[node].value for node in reachable(self.nodes, roots) if self.nodes[node].op == op}

    def is_linear(self, roots: Iterable[int]) -> bool:
        """In the state. A coefficient may vary with the time."""
        for op, inputs, _, _ in (self.nodes[node] for node in reachable(self.nodes, roots)):
            moving = [self.nodes[node].varies == Varies.WITH_STATE for node in inputs]
            is_scaled = (op == "multiply" and not all(moving)) or (op == "divide" and not moving[1])
            if any(moving) and not (is_scaled or op in ("add", "subtract", "negate", "neighbour")):
                return False
        return True

    def neighbour(self, node: int, offset: tuple[int, int]) -> int:
        """The value of a field or a definition at (dy, dx) from here."""
        op, _, value, _ = self.nodes[node]
        if not any(offset):
            return node
        if op == "state" and not any(value[1:]):
            return self.leaf(op, (value[0], *offset))
        return self._intern(Node("neighbour", (node,), offset, Varies.WITH_STATE))

    def _cheaper(self, op: str, a: int, b: int) -> int | None:
        """The same value to rounding, in fewer or faster instructions."""
        right = self.nodes[b]
        if op == "power" and right.op == "number":
            return self._power(a, right.value)
        if op == "divide" and right.varies == Varies.NEVER:
            return self.apply("multiply", a, self.apply("divide", self.leaf("number", 1.0), b))
        # A minus sign moves outwards, until a sum or a constant absorbs it.
        for one, other in ((b, a), (a, b)):
            if self.nodes[one].op != "negate" or self.nodes[one].varies == Varies.NEVER:
                continue
            inner = self.nodes[one].inputs[0]
            if op == "add":
                return self.apply("subtract", other, inner)
            if op == "subtract" and one == b:
                return self.apply("add", other, inner)
            if op == "multiply" and self.nodes[other].varies == Varies.NEVER:
                return self.apply("multiply", self.negative(other), inner)
            if op == "multiply":
                return self.negative(self.apply("multiply", other, inner))
        return None

    def _power(self, base: int, exponent: float) -> int | None:
        if exponent == 0.5:
            return self.apply("sqrt", base)
        if not (exponent.is_integer() and 0 < abs(exponent) <= _LARGEST_UNROLLED_POWER):
            return None
        result = base
        for bit in f"{int(abs(exponent)):b}"[1:]:
            result = self.apply("multiply", result, result)
            if bit == "1":
                result = self.apply("multiply", result, base)
        return result if exponent > 0 else self.apply("divide", self.leaf("number", 1.0), result)

    def _intern(self, node: Node) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
        return self._numbers[node]


def reachable(nodes: list[Node], roots: Iterable[int], into_constants: bool = True) -> list[int]:
    found, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()) not in found:
            found.add(node)
            if into_constants or nodes[node].varies != Varies.NEVER:
                stack += nodes[node].inputs
    return sorted(found)
