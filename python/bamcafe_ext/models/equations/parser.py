"""Reads the text of one equation into a graph. Python's parser builds the tree, and nothing is ever evaluated."""

import ast
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Sequence
from functools import reduce
from typing import Any

from bamcafe_ext._runtime.arguments import listed, near_miss, shown
from bamcafe_ext.models.equations.graph import Graph

MOST_CHARACTERS = 10_000
MOST_NESTING = 100
MOST_OPERATORS = 2_000

_UNARY = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh")
_FUNCTIONS = (*_UNARY, "min", "max")
_OPERATORS = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_TAKEN = {"t": "the time", "pi": "the number π"} | dict.fromkeys(_FUNCTIONS, "a function")
_RESPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "²": "**2", "³": "**3", "{": "(", "}": ")"}
_ALLOWED = f"An equation may use numbers, names, + - * / **, brackets, pi, t, and {', '.join(_FUNCTIONS)}."


def check_names(names: Sequence[Any]) -> None:
    """Refuse the names of variables and parameters that an equation could not tell apart or refer to."""
    seen = set()
    for name in names:
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(f"{shown(name)} cannot be a name. Use letters, digits and _, and start with a letter.")
        spelling = _spelling(name)
        if spelling in _TAKEN or keyword.iskeyword(spelling):
            meaning = _TAKEN.get(spelling, "a Python keyword")
            raise ValueError(f"The name {name!r} is taken: it is {meaning}. Use another, such as '{name}_'.")
        if spelling in seen:
            raise ValueError(f"The name {name!r} is taken twice among the variables and parameters. Rename one.")
        seen.add(spelling)


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name)  # as Python's parser does


class Parser:
    def __init__(self, graph: Graph, fields: Sequence[str], parameters: Sequence[str], sites: int | None) -> None:
        self.graph, self.sites = graph, sites
        self.fields = {_spelling(name): index for index, name in enumerate(fields)}
        self.parameters = {_spelling(name): name for name in parameters}
        self.what = self.text = ""

    def parse(self, what: str, text: str) -> int:
        """The node for `text`, which errors call `what`."""
        self.what = what
        tree = self._tree(text)
        # A sum of a thousand terms is a tree that deep, so this walk keeps its own stack.
        results: list[int] = []
        stack: list[tuple[ast.expr, int | None]] = [(tree, None)]
        while stack:
            node, count = stack.pop()
            if count is None:
                operands = self._operands(node)
                stack += [(node, len(operands)), *((operand, None) for operand in reversed(operands))]
            else:
                first = len(results) - count
                results[first:] = [self._combine(node, results[first:])]
        return results[0]

    def _tree(self, text: str) -> ast.expr:
        if len(text) > MOST_CHARACTERS:
            raise ValueError(
                f"{self.what} has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}. "
                "Write a larger model as a Function."
            )
        self.text = " ".join(re.sub(r"#[^\r\n]*", "", text).split())
        if not self.text:
            raise ValueError(f"{self.what} is empty. Write 0 for none.")
        if odd := re.search(r"[^\w +\-*/()\[\],.]|[²³]", self.text):
            better = _RESPELLINGS.get(odd[0])
            advice = f"Write {better} instead." if better else _ALLOWED
            if odd[0] == "=":
                advice = "Give the right-hand side alone."
            raise self._error(odd.start(), f"has {odd[0]!r}. {advice}")
        for word in re.finditer(r"\w+", self.text):
            if keyword.iskeyword(word[0]):
                raise self._error(word.start(), f"has {word[0]!r}, which is taken: it is a Python keyword. {_ALLOWED}")
        depths = list(itertools.accumulate((mark in "([") - (mark in ")]") for mark in self.text))
        if max(depths) > MOST_NESTING:
            raise self._error(depths.index(MOST_NESTING + 1), f"nests brackets more than {MOST_NESTING} deep.")
        too_long = ValueError(
            f"{self.what} is too long or too deeply nested (the limit is {MOST_OPERATORS:,} "
            "operators). Write a larger model as a Function."
        )
        if len(re.findall(r"\*\*|[-+*/]", self.text)) > MOST_OPERATORS:
            raise too_long
        if glued := re.search(r"(?<![\w.])(?>(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?=[^\W\d])", self.text):
            raise self._error(glued.end(), "has a name straight after a number. Write 2*x, not 2x.")
        try:
            return ast.parse(self.text, mode="eval").body
        except SyntaxError as error:
            column = error.offset - 1 if error.offset else len(self.text)
            advice = "Check the brackets, and write * between factors."
            raise self._error(column, f"cannot be read ({error.msg[:60]}). {advice}") from None
        except (RecursionError, MemoryError):
            raise too_long from None

    def _operands(self, node: ast.expr) -> list[ast.expr]:
        match node:
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return [left, right]
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return [operand]
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                if (len(arguments) == 1) != (name in _UNARY) or not arguments:
                    needed = "one argument" if name in _UNARY else "two or more arguments"
                    raise self._at(node, f"gives {name} {len(arguments)}. It takes {needed}.")
                return arguments
            case ast.Call(ast.Name(name), _, _) if name not in _FUNCTIONS:
                hint = near_miss("log" if name == "ln" else name, _FUNCTIONS) or f" {_ALLOWED}"
                if name in self.fields or name in self.parameters:
                    hint = f" For a product, write {name}*(…)."
                raise self._at(node, f"calls {name!r}, which is not a function.{hint}")
            case ast.Constant(int() | float() as value) if not isinstance(value, bool):
                return []
            case ast.Name() | ast.Subscript(ast.Name()):
                return []
            case ast.Attribute(ast.Name(), name) | ast.Call(ast.Attribute(ast.Name(), name)) if name in _TAKEN:
                raise self._at(node, f"names a module. Write plain {name}.")
        raise self._at(node, f"has a form that is not allowed. {_ALLOWED}")

    def _combine(self, node: ast.expr, inputs: list[int]) -> int:
        graph = self.graph
        match node:
            case ast.BinOp(op=op):
                return graph.apply(_OPERATORS[type(op)], *inputs)
            case ast.UnaryOp(op):
                return graph.negative(inputs[0]) if isinstance(op, ast.USub) else inputs[0]
            case ast.Call(ast.Name(name)):
                return (
                    graph.apply(name, *inputs)
                    if name in _UNARY
                    else reduce(lambda a, b: graph.apply(name, a, b), inputs)
                )
            case ast.Constant(int() | float() as value):
                if value > 1e308:
                    raise self._at(node, "has a number that is too large.")
                return graph.leaf("number", float(value))
            case ast.Subscript(ast.Name(name), offset):
                return self._neighbour(node, name, offset)
        assert isinstance(node, ast.Name)
        return self._name(node, node.id)

    def _name(self, node: ast.expr, name: str) -> int:
        if name in self.fields:
            return self.graph.leaf("state", (self.fields[name], 0))
        if name in self.parameters:
            return self.graph.leaf("parameter", self.parameters[name])
        if name in ("t", "pi"):
            return self.graph.leaf("time") if name == "t" else self.graph.leaf("number", math.pi)
        known = [*self.fields, *self.parameters]
        hint = f" Write {name}(…)." if name in _FUNCTIONS else near_miss(name, [*known, "pi"])
        if name == "e":
            hint = " For a power of Euler's number, write exp(…)."
        raise self._at(
            node,
            f"uses {name!r}, which is not a variable or a parameter ({listed(known, 12)})."
            + (hint or " Add it to parameters."),
        )

    def _neighbour(self, node: ast.expr, name: str, offset: ast.expr) -> int:
        self._name(node, name)
        if self.sites is None or name not in self.fields:
            raise self._at(node, f"has {name}[…], which needs {name!r} to be a variable and the model to have sites.")
        match offset:
            case ast.Constant(int() as along) | ast.UnaryOp(ast.UAdd(), ast.Constant(int() as along)):
                pass
            case ast.UnaryOp(ast.USub(), ast.Constant(int() as back)):
                along = -back
            case _:
                raise self._at(
                    offset, f"needs a whole number here: {name}[1] is the next site, and {name}[-1] the one before."
                )
        half = self.sites // 2
        return self.graph.leaf("state", (self.fields[name], (along + half) % self.sites - half))

    def _at(self, node: ast.expr, problem: str) -> ValueError:
        return self._error(len(self.text.encode()[: node.col_offset].decode()), problem)

    def _error(self, column: int, problem: str) -> ValueError:
        start = max(0, column - 50)
        excerpt = self.text[start : column + 25].encode(errors="replace").decode()
        return ValueError(f"{self.what} {problem}\n    {excerpt}\n    {' ' * (column - start)}^")
