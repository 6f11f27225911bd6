"""Reads the text of one equation into a graph. Python's parser builds the tree, and nothing is ever evaluated."""

import ast
import itertools
import keyword
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any

from bamcafe_ext._runtime.arguments import listed, near_miss, shown
from bamcafe_ext.data.clock import PER_DAY, PER_YEAR
from bamcafe_ext.models.equations.graph import Graph
from bamcafe_ext.models.space import Grid

MOST_CHARACTERS = 10_000
MOST_NESTING = 100
MOST_OPERATORS = 2_000
MOST_SHIFTED = 256  # definitions that are read at an offset

LAWS = {
    "normal": ("mean", "std"),
    "student": ("mean", "scale", "dof"),
    "lognormal": ("median", "log_std"),
    "poisson": ("mean",),
    "negative_binomial": ("mean", "size"),
    "binomial": ("n", "p"),
}

# With the number of arguments, or 0 for two or more. A model may use the last two names for its own things.
_FUNCTIONS = dict.fromkeys(("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "tanh"), 1) | {"min": 0, "max": 0}
_TAKEN = {"t": "the time", "pi": "the number π"} | dict.fromkeys(_FUNCTIONS, "a function")
_FUNCTIONS |= {"floor": 1, "where": 3}
_OPERATORS = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.Mod: "modulo",
}
_COMPARISONS = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "less",
    ast.GtE: "less_equal",
    ast.Eq: "equal",
    ast.NotEq: "equal",
}
_RESPELLINGS = {"^": "**", "−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "²": "**2", "³": "**3", "{": "(", "}": ")"}
_RESPELLINGS |= {"≤": "<=", "≥": ">=", "≠": "!=", "&": "*"}
_ALLOWED = f"An equation may use numbers, names, + - * / ** %, comparisons, pi, t, and {', '.join(_FUNCTIONS)}."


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
            raise ValueError(f"The name {name!r} is taken twice among the model's names. Rename one.")
        seen.add(spelling)


def _spelling(name: str) -> str:
    return unicodedata.normalize("NFKC", name)  # as Python's parser does


def _whole_number(node: ast.expr) -> Any:
    match node:
        case ast.Constant(int() as along) | ast.UnaryOp(ast.UAdd(), ast.Constant(int() as along)):
            return along
        case ast.UnaryOp(ast.USub(), ast.Constant(int() as back)):
            return -back
    return None


class Parser:
    def __init__(
        self,
        fields: Sequence[str],
        parameters: Sequence[str],
        inputs: Sequence[str],
        unit: str | None,
        grid: Grid | None = None,
    ) -> None:
        self.graph, self.grid, self.unit, self.field_names = Graph(), grid, unit, set(fields)
        self.fields = {_spelling(name): index for index, name in enumerate(fields)}
        self.parameters = {_spelling(name): name for name in parameters}
        self.inputs = {_spelling(name): number for number, name in enumerate(inputs, 1)}
        self.defined: dict[str, int] = {}
        self.uses_calendar = self.uses_time = False
        self._definitions: dict[str, int | None] = {}  # by spelling; None until it has been read
        self._shifted: set[str] = set()
        self.what = self.text = ""

    def has_name(self, name: str) -> bool:
        return any(name in names for names in (self.fields, self.parameters, self.inputs, self._definitions))

    def define(self, definitions: Mapping[str, str | float]) -> None:
        self._definitions = dict.fromkeys(map(_spelling, definitions))
        for name, text in definitions.items():
            self.defined[name] = self._definitions[_spelling(name)] = self.parse(f"The definition of {name!r}", text)

    def parse(self, what: str, text: str | float) -> int:
        """The node for `text`, which errors call `what`."""
        self.what = what
        return self._node(self._tree(text)) if isinstance(text, str) else self.graph.leaf("number", text)

    def parse_law(self, what: str, text: str) -> tuple[str, list[int]]:
        self.what = what
        match tree := self._tree(text):
            case ast.Call(ast.Name(name), arguments, []) if name in LAWS:
                if len(arguments) != len(LAWS[name]):
                    raise self._at(
                        tree, f"gives {name} {len(arguments)} arguments. Write {name}({', '.join(LAWS[name])})."
                    )
                return name, [self._node(argument) for argument in arguments]
        hint = near_miss(getattr(getattr(tree, "func", None), "id", ""), LAWS)
        laws = ", ".join(f"{name}({', '.join(arguments)})" for name, arguments in LAWS.items())
        raise self._at(tree, f"is not a law.{hint} Choose from {laws}.")

    def _node(self, tree: ast.expr) -> int:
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
        if odd := re.search(r"[^\w +\-*/%<>=!()\[\],.]|[²³]|(?<![<>=!])=(?!=)|!(?!=)", self.text):
            better = _RESPELLINGS.get(odd[0])
            advice = f"Write {better} instead." if better else _ALLOWED
            if odd[0] == "=":
                advice = "Give the right-hand side alone, and arguments without names. To compare, write ==."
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
        if len(re.findall(r"\*\*|[-+*/%]|[<>=!]=?", self.text)) > MOST_OPERATORS:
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
            case ast.Compare(left, _, others):
                return [left, *others]
            case ast.UnaryOp(ast.USub() | ast.UAdd(), operand):
                return [operand]
            case ast.Call(ast.Name(name), arguments, []) if name in _FUNCTIONS:
                if len(arguments) != (_FUNCTIONS[name] or max(len(arguments), 2)):
                    needed = {0: "two or more arguments", 1: "one argument", 3: "(condition, if so, if not)"}[
                        _FUNCTIONS[name]
                    ]
                    raise self._at(node, f"gives {name} {len(arguments)}. It takes {needed}.")
                return arguments
            case ast.Call(ast.Name(name), _, _) if name not in _FUNCTIONS:
                hint = near_miss("log" if name == "ln" else name, _FUNCTIONS) or f" {_ALLOWED}"
                if name in self.fields or name in self.parameters:
                    hint = f" For a product, write {name}*(…)."
                if name in LAWS:
                    hint = " A law goes in observe, as the whole of a column's entry."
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
                fold = partial(graph.apply, name)
                return fold(*inputs) if _FUNCTIONS[name] else reduce(fold, inputs)
            case ast.Compare(_, signs):
                return reduce(partial(graph.apply, "multiply"), map(self._compared, signs, inputs, inputs[1:]))
            case ast.Constant(int() | float() as value):
                if value > 1e308:
                    raise self._at(node, "has a number that is too large.")
                return graph.leaf("number", float(value))
            case ast.Subscript(ast.Name(name), offset):
                return self._neighbour(node, name, offset)
        assert isinstance(node, ast.Name)
        return self._name(node, node.id)

    def _compared(self, sign: ast.cmpop, left: int, right: int) -> int:
        sides = (right, left) if isinstance(sign, ast.Gt | ast.GtE) else (left, right)
        node = self.graph.apply(_COMPARISONS[type(sign)], *sides)
        return (
            self.graph.apply("subtract", self.graph.leaf("number", 1.0), node) if isinstance(sign, ast.NotEq) else node
        )

    def _day_of_year(self, node: ast.expr) -> int:
        if self.unit is None:
            raise self._at(node, "uses day_of_year, which needs dates. Give the model a time_unit.")
        graph, self.uses_calendar = self.graph, True
        factor = 1 / PER_DAY[self.unit] if self.unit in PER_DAY else 12 / PER_YEAR[self.unit]
        count = graph.apply("multiply", graph.leaf("known", 0), graph.leaf("number", float(factor)))
        days = count if self.unit in PER_DAY else graph.apply("days_of_months", count)
        shift, length = (graph.leaf("known", len(self.inputs) + number) for number in (1, 2))
        return graph.apply("day_of_year", graph.apply("add", days, shift), length)

    def _name(self, node: ast.expr, name: str) -> int:
        if name in self.fields:
            return self.graph.leaf("state", (self.fields[name], 0, 0))
        if name in self.parameters:
            return self.graph.leaf("parameter", self.parameters[name])
        if name in self.inputs:
            return self.graph.leaf("known", self.inputs[name])
        if name in self._definitions:
            if (defined := self._definitions[name]) is None:
                advice = "A definition may use only those before it, so none can be circular."
                raise self._at(node, f"uses {name!r}, which is not defined yet. {advice}")
            return defined
        if name == "day_of_year":
            return self._day_of_year(node)
        if name in ("t", "pi"):
            self.uses_time |= name == "t"
            return self.graph.leaf("time") if name == "t" else self.graph.leaf("number", math.pi)
        known = [*self.fields, *self.parameters, *self.inputs, *self.defined]
        hint = f" Write {name}(…)." if name in _FUNCTIONS else near_miss(name, [*known, "pi", "day_of_year"])
        if name == "e":
            hint = " For a power of Euler's number, write exp(…)."
        raise self._at(
            node,
            f"uses {name!r}, which is not a variable or a parameter ({listed(known, 12)})."
            + (hint or " Add it to parameters, or to inputs."),
        )

    def _neighbour(self, node: ast.expr, name: str, offset: ast.expr) -> int:
        here = self._name(node, name)
        if self.grid is None or not (name in self.fields or name in self._definitions):
            raise self._at(node, f"has {name}[…], which needs {name!r} to be a variable and the model to have sites.")
        shape, parts = self.grid.shape, offset.elts if isinstance(offset, ast.Tuple) else [offset]
        if len(parts) != len(shape) or None in (steps := [_whole_number(part) for part in parts]):
            ring = f"a whole number here: {name}[1] is the next site, and {name}[-1] the one before."
            grid = f"two whole numbers here: {name}[1, 0] is one row on in y, and {name}[0, 1] one column on in x."
            raise self._at(offset, f"needs {ring if len(shape) == 1 else grid}")
        along = [0] * (2 - len(shape))
        for step, size, edge in zip(steps, shape, self.grid.edges, strict=True):
            if edge != "periodic" and abs(step) > size:
                raise self._at(offset, f"reaches {abs(step):,} points along an axis of {size:,}. Use a smaller offset.")
            along.append((step + size // 2) % size - size // 2 if edge == "periodic" else step)
        self._shifted |= {name} & self._definitions.keys()
        if len(self._shifted) > MOST_SHIFTED:
            raise self._at(node, f"takes the model past {MOST_SHIFTED} definitions with offsets. Merge some of them.")
        return self.graph.neighbour(here, (along[0], along[1]))

    def _at(self, node: ast.expr, problem: str) -> ValueError:
        return self._error(len(self.text.encode()[: node.col_offset].decode()), problem)

    def _error(self, column: int, problem: str) -> ValueError:
        start = max(0, column - 50)
        excerpt = self.text[start : column + 25].encode(errors="replace").decode()
        return ValueError(f"{self.what} {problem}\n    {excerpt}\n    {' ' * (column - start)}^")
