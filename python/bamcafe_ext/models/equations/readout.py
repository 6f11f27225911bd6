"""What a model derives from its state: named expressions, and the laws by which columns are observed."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bamcafe_ext.models.equations.compiler import Program
from bamcafe_ext.models.equations.parser import Parser
from bamcafe_ext.models.model import Derived, Law
from bamcafe_ext.models.space import site_names


class Readout:
    """In the core, an ensemble's rows are the variables, the definitions, the laws' arguments, and their draws."""

    def __init__(self, parser: Parser, observe: Mapping[str, str]) -> None:
        self._parser, sites, fields = parser, parser.grid.sites if parser.grid else 1, len(parser.fields)
        laws = {column: parser.parse_law(f"The law of {column!r}", text) for column, text in observe.items()}
        outputs = {f"The definition of {name!r}": node for name, node in parser.defined.items()}
        self._laws: list[tuple[str, list[int]]] = []
        for column, (kind, nodes) in laws.items():
            first = fields + len(outputs)
            outputs |= {f"Argument {number} of the law of {column!r}": node for number, node in enumerate(nodes, 1)}
            self._laws += [(kind, [(first + k) * sites + site for k in range(len(nodes))]) for site in range(sites)]
        self._program = Program(parser, outputs) if outputs else None

        self.derived: dict[str, Derived] = {}
        self.laws: dict[str, Law] = {}
        self.families = [self._add(name, fields + k, [node]) for k, (name, node) in enumerate(parser.defined.items())]
        for number, (column, (kind, nodes)) in enumerate(laws.items()):
            is_taken = column in parser.field_names or column in parser.defined
            self.families.append(
                self._add(f"observed_{column}" * is_taken or column, fields + len(outputs) + number, nodes)
            )
            self.laws |= {
                name: Law(kind, each) for name, each in zip(self._names(column), self.families[-1], strict=True)
            }
        self.locations = [nodes[0] for _, nodes in laws.values()]
        self.shapes = [node for _, nodes in laws.values() for node in nodes[1:]]

    def bounds(self) -> dict[str, tuple[float, float]]:
        return {law.variable: (0.0, math.inf) for law in self.laws.values() if law.kind not in ("normal", "student")}

    def bind(self, parameters: Mapping[str, float], inputs: int) -> dict[str, Any]:
        """Its part of the native model's rules."""
        if self._program is None:
            return {}
        return {"expressions": self._program.bind(parameters, inputs)[0], "laws": self._laws}

    def _names(self, name: str) -> tuple[str, ...]:
        return site_names(name, self._parser.grid.shape) if self._parser.grid else (name,)

    def _add(self, name: str, field: int, nodes: Sequence[int]) -> tuple[str, ...]:
        grid, names = self._parser.grid, self._names(name)
        leaves = self._parser.graph.leaves(nodes, "state") or {(0, 0, 0)}
        read = np.array(sorted(leaves, key=lambda leaf: (abs(leaf[1]) + abs(leaf[2]), leaf)))
        there = (
            grid.along(np.arange(grid.sites)[:, None], list(read.T[-len(grid.shape) :]))
            if grid
            else np.zeros((1, 1), int)
        )
        for site, reads in enumerate((read[:, 0] * len(names) + there).tolist()):
            self.derived[names[site]] = Derived(field * len(names) + site, tuple(reads))
        return names
