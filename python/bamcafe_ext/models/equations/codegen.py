"""Writes a register program as LLVM IR, with one loop for the drift, the noise and the step.

Only the operations' names and whole numbers reach this file: no text of the user's, and no parameter's value. The code
rounds exactly as the interpreter and the core's stepper do, so a result does not depend on which of them ran.
cpp/include/bamcafe/program/compiled.hpp describes the functions' arguments.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

from bamcafe_ext._native import core
from bamcafe_ext.models.equations.compiler import Instruction
from bamcafe_ext.models.stepper import INCREMENTS

_ARITHMETIC = {"add": "fadd", "subtract": "fsub", "multiply": "fmul", "divide": "fdiv"}
_COMPARISONS = {"less": "olt", "less_equal": "ole", "equal": "oeq"}
_INTRINSICS = {"sqrt": "sqrt", "abs": "fabs", "floor": "floor"}
# The core's own loops do these, between ours.
_CALLED = {"sin", "cos", "tan", "exp", "log", "tanh", "power", "modulo", "days_of_months", "day_of_year"}
_PERMUTES = {32: "@llvm.x86.avx.vpermilvar.ps.256", 64: "@llvm.x86.avx512.vpermilvar.ps.512"}  # by register bytes
_FEW_SCALARS, _SMALL_BODY = 10, 48


class Value(NamedTuple):
    """An operation on earlier values, or a read of "scalar", "size", "state", "scratch" or a kind of increments."""

    op: str
    inputs: tuple[int, ...] = ()
    place: tuple[int, int] = (0, 0)  # the row, and the offset in x


class Axis(NamedTuple):
    """The sites of one row, and what lies past their ends."""

    sites: int
    edge: str

    def cuts(self, offsets: Iterable[int]) -> list[int]:
        """Between two of them, each offset has one meaning. A mirror image runs backwards, so it has a cut a site."""
        cuts, sites = {0, self.sites}, self.sites
        for offset in set(offsets):
            steps = range(min(offset, 0), max(offset, 0) + 1) if self.edge == "mirror" else [offset]
            cuts |= {-step % sites for step in steps}
        return sorted(cuts)

    def moved(self, site: int, offset: int) -> int | None:
        """The offset that stays inside, or None for the value zero."""
        if 0 <= (there := site + offset) < self.sites:
            return offset
        inside = {"periodic": there % self.sites, "mirror": -1 - there if there < 0 else 2 * self.sites - 1 - there}
        return inside[self.edge] - site if self.edge in inside else None


class Flow:
    """A program with no registers: each value is set once."""

    def __init__(self, listing: Sequence[Instruction]) -> None:
        self.values: dict[Value, int] = {}
        held: dict[tuple[str, int, int], int] = {}
        for op, result, operands in listing:
            inputs = [held[each] if each[0] == "temporary" else self.read(*each) for each in operands]
            held[result] = inputs[0] if op == "copy" else self.apply(op, *inputs)
        self.drift, self.noise = (
            {row: value for (space, row, _), value in held.items() if space == kind} for kind in ("drift", "noise")
        )

    def read(self, space: str, row: int, offset: int = 0) -> int:
        return self.values.setdefault(Value(space, (), (row, offset)), len(self.values))

    def apply(self, op: str, *inputs: int) -> int:
        return self.values.setdefault(Value(op, inputs), len(self.values))

    def stepped(
        self, is_noisy: Sequence[bool], increments: str, sources: Sequence[Sequence[tuple[int, int]]]
    ) -> dict[int, int]:
        """Each field after an Euler-Maruyama step. A source has pairs of a field and a row of the noise."""
        dt, root, draws = (
            self.read("size", 0),
            self.read("size", 1),
            (self.read(increments, k) for k in itertools.count()),
        )
        moved = {row: self.apply("multiply_add", dt, rate, self.read("state", row)) for row, rate in self.drift.items()}
        own = [[(field, field)] for field, noisy in enumerate(is_noisy) if noisy]
        for terms, draw in zip([*own, *sources], draws, strict=False):
            for field, row in terms:
                size = (
                    self.apply("multiply", root, self.noise[row]) if row in self.noise else self.read("size", 2 + row)
                )
                moved[field] = self.apply("multiply_add", size, draw, moved[field])
        return moved


class Function:
    """The IR of one function, which writes the `results` by row."""

    def __init__(self, name: str, flow: Flow, results: dict[int, int], axis: Axis, itemsize: int) -> None:
        self._values, self._axis, self._itemsize = list(flow.values), axis, itemsize
        self._lanes, self._real = core.register_bytes // itemsize, "double" if itemsize == 8 else "float"
        self._vector, self._words = f"<{self._lanes} x {self._real}>", f"<{core.register_bytes // 4} x i32>"
        self._kinds = {"gaussian": f"<{self._lanes} x float>", "matched": self._words, "table": self._words}
        self._entry: list[str] = []
        self._lines: list[str] = []
        self._names, self._block = itertools.count(), "%entry"
        self._invariants: dict[Any, str] = {}
        self.declarations: set[str] = set()
        self.scratch = 0
        for calls in self._phases(self._needed(results.values())):
            self._call(calls)
        self._sweep({("out", row): value for row, value in results.items()})
        arguments = ", ".join(
            f"i8* %{each}" for each in ("state", "out", "scalar", "size", "draws", "table", "scratch")
        )
        head = f"define void @{name}({arguments}, i64 %registers) nounwind {{\nentry:"
        self.text = "\n".join([head, *self._entry, *self._lines, "ret void\n}"])

    def _needed(self, roots: Iterable[int]) -> list[int]:
        """In an order that keeps few values alive: each right after its inputs."""
        order: dict[int, None] = {}
        stack = [(root, False) for root in reversed(list(roots))]
        while stack:
            number, is_ready = stack.pop()
            if is_ready:
                order[number] = None
            elif number not in order:
                stack += [(number, True), *((each, False) for each in reversed(self._values[number].inputs))]
        return list(order)

    def _phases(self, needed: list[int]) -> list[list[int]]:
        """The calls, in groups that need only earlier groups."""
        depth: dict[int, int] = {}
        phases: dict[int, list[int]] = {}
        for number in needed:
            op, inputs, _ = self._values[number]
            depth[number] = max((depth[each] for each in inputs), default=0) + (op in _CALLED)
            if op in _CALLED:
                phases.setdefault(depth[number], []).append(number)
        return [phases[level] for level in sorted(phases)]

    def _call(self, calls: list[int]) -> None:
        """One loop stores the arguments. Each result replaces one of them, and is read from there on."""
        rows = {
            (number, each): self.scratch + k
            for k, (number, each) in enumerate(
                (number, each)
                for number in calls
                for each in dict.fromkeys(self._values[number].inputs)
                if self._values[each].op != "scalar"
            )
        }
        self.scratch += len(rows)
        self._sweep({("scratch", row): each for (_, each), row in rows.items()})
        for number in calls:
            op, inputs, _ = self._values[number]
            are_scalars = [(number, each) not in rows for each in inputs]
            places = [
                ("scalar", self._values[each].place[0]) if is_scalar else ("scratch", rows[number, each])
                for each, is_scalar in zip(inputs, are_scalars, strict=True)
            ]
            result = places[are_scalars.index(False)]
            pointers = ", ".join(
                f"{self._vector}* {self._row(*each)}" for each in [result, *places, result, result][:4]
            )
            kind = f"void ({f'{self._vector}*, ' * 4}i64)*"
            function = self._emit(f"inttoptr i64 {core.address_of(op, are_scalars, self._itemsize)} to {kind}")
            self._lines.append(f"call void {function}({pointers}, i64 %registers)")
            self._values[number] = Value("scratch", (), (result[1], 0))

    def _sweep(self, targets: dict[tuple[str, int], int]) -> None:
        """A row is cut where an offset passes its end, so that no loop computes an index."""
        body = partial(self._body, needed := self._needed(targets.values()), targets)
        if self._axis.sites == 1:
            self._loop(0, "%registers", 1, partial(body, 0, 1))
            return
        copies = 4 if 2 * len(needed) <= _SMALL_BODY else 2 if len(needed) <= _SMALL_BODY else 1
        for first, last in itertools.pairwise(self._axis.cuts(self._values[number].place[1] for number in needed)):
            if (whole := last - (last - first) % copies) > first:
                self._loop(first, whole, copies, partial(body, first, copies))
            body(first, last - whole, str(whole))

    def _loop(self, first: int, last: int | str, stride: int, body: Callable[[str], None]) -> None:
        name = f"loop{next(self._names)}"
        self._lines += [
            f"br label %{name}\n{name}:",
            f"%{name}.at = phi i64 [{first}, {self._block}], [%{name}.next, %{name}]",
        ]
        body(f"%{name}.at")
        self._lines.append(f"%{name}.next = add nsw i64 %{name}.at, {stride}")
        more = self._emit(f"icmp ne i64 %{name}.next, {last}")
        self._lines.append(f"br i1 {more}, label %{name}, label %{name}.end\n{name}.end:")
        self._block = f"%{name}.end"

    def _body(
        self, needed: list[int], targets: dict[tuple[str, int], int], first: int, copies: int, index: str
    ) -> None:
        """Some sites from `index` on, which share what they read. Their stretch of the row starts at `first`."""
        read: dict[tuple[str, int, int], str] = {}
        are_few = sum(self._values[number].op in ("scalar", "size") for number in needed) <= _FEW_SCALARS
        stores: dict[int, list[tuple[str, int]]] = {}
        for target, number in targets.items():
            stores.setdefault(number, []).append(target)
        for copy in range(copies):
            names: dict[int, str] = {}
            for number in needed:
                op, inputs, (row, offset) = self._values[number]
                if inputs:
                    names[number] = self._compute(op, *(names[each] for each in inputs))
                elif op in ("scalar", "size"):
                    names[number] = self._scalar(op, row, are_few)
                elif (moved := self._axis.moved(first, offset)) is None:
                    names[number] = "zeroinitializer"
                else:
                    if (key := (op, row, moved + copy)) not in read:
                        read[key] = self._load(op, self._at(op, row, index, key[2]))
                    names[number] = read[key]
                for target in stores.get(number, ()):
                    where = self._at(*target, index, copy)
                    self._lines.append(f"store {self._vector} {names[number]}, {self._vector}* {where}")

    def _emit(self, text: str, at_entry: bool = False) -> str:
        (self._entry if at_entry else self._lines).append(f"{(name := f'%v{next(self._names)}')} = {text}")
        return name

    def _row(self, space: str, row: int) -> str:
        """A pointer to its first register."""
        if (space, row) not in self._invariants:
            kind = self._real if space == "size" else self._kinds.get(space, self._vector)
            is_listed, first = space in ("state", "out"), str(row)
            kind += "*" * is_listed
            if space in (*INCREMENTS, "scratch"):
                first = self._emit(
                    f"mul i64 {'%registers' if self._axis.sites == 1 else self._axis.sites}, {row}", True
                )
            base = self._emit(f"bitcast i8* %{'draws' if space in INCREMENTS else space} to {kind}*", True)
            pointer = self._emit(f"getelementptr {kind}, {kind}* {base}, i64 {first}", True)
            self._invariants[space, row] = self._emit(f"load {kind}, {kind}* {pointer}", True) if is_listed else pointer
        return self._invariants[space, row]

    def _at(self, space: str, row: int, index: str, offset: int) -> str:
        kind = self._kinds.get(space, self._vector)
        here = self._emit(f"getelementptr {kind}, {kind}* {self._row(space, row)}, i64 {index}")
        return self._emit(f"getelementptr {kind}, {kind}* {here}, i64 {offset}") if offset else here

    def _load(self, space: str, pointer: str) -> str:
        kind = self._kinds.get(space, self._vector)
        name = self._emit(f"load {kind}, {kind}* {pointer}")
        if space == "matched":
            return self._matched(name)
        return name if kind == self._vector else self._emit(f"fpext {kind} {name} to {self._vector}")

    def _matched(self, words: str) -> str:
        """As MatchedDraw::from in cpp/include/bamcafe/matched.hpp."""
        kind, count, emit = self._words, core.register_bytes // 4, self._emit
        if "table" not in self._invariants:
            for row, name in enumerate(("table", "shift")):
                self._invariants[name] = emit(f"load {kind}, {kind}* {self._row('table', row)}", True)
        table, shift = self._invariants["table"], self._invariants["shift"]

        def all_of(number: int) -> str:
            return f"<{', '.join([f'i32 {number}'] * count)}>"

        if function := _PERMUTES.get(core.register_bytes):
            floats = f"<{count} x float>"
            self.declarations.add(f"declare {floats} {function}({floats}, {kind})")
            table, bits = emit(f"bitcast {kind} {table} to {floats}", True), emit(f"lshr {kind} {words}, {shift}")
            chosen = emit(f"call {floats} {function}({floats} {table}, {kind} {bits})")
            return emit(f"bitcast {floats} {chosen} to {self._vector}")
        near, far, shift = (
            emit(f"shufflevector {kind} {source}, {kind} undef, {kind} {all_of(lane)}")
            for source, lane in ((table, 0), (table, 1), (shift, 0))
        )
        bits = emit(f"lshr {kind} {words}, {shift}")
        size = emit(f"select <4 x i1> {emit(f'trunc {kind} {bits} to <4 x i1>')}, {kind} {far}, {kind} {near}")
        sign = emit(f"shl {kind} {emit(f'lshr {kind} {bits}, {all_of(1)}')}, {all_of(31)}")
        return emit(f"bitcast {kind} {emit(f'or {kind} {size}, {sign}')} to {self._vector}")

    def _scalar(self, space: str, row: int, at_entry: bool) -> str:
        """A few stay in registers. Of many, each is read where it is used."""
        if (key := (space, row, "value")) in self._invariants:
            return self._invariants[key]
        vector, kind = self._vector, self._vector if space == "scalar" else self._real
        name = self._emit(f"load {kind}, {kind}* {self._row(space, row)}", at_entry)
        if space == "size":
            name = self._emit(f"insertelement {vector} undef, {kind} {name}, i32 0", at_entry)
            name = self._emit(
                f"shufflevector {vector} {name}, {vector} undef, <{self._lanes} x i32> zeroinitializer", at_entry
            )
        return self._invariants.setdefault(key, name) if at_entry else name

    def _intrinsic(self, name: str, *inputs: str) -> str:
        vector, function = self._vector, f"@llvm.{name}.v{self._lanes}f{8 * self._itemsize}"
        self.declarations.add(f"declare {vector} {function}({', '.join([vector] * len(inputs))})")
        return self._emit(f"call {vector} {function}({', '.join(f'{vector} {each}' for each in inputs)})")

    def _where(self, test: str, a: str, b: str, if_so: str, if_not: str) -> str:
        holds = self._emit(f"fcmp {test} {self._vector} {a}, {b}")
        return self._emit(f"select <{self._lanes} x i1> {holds}, {self._vector} {if_so}, {self._vector} {if_not}")

    def _compute(self, op: str, a: str, b: str = "", c: str = "") -> str:
        if op in _ARITHMETIC:
            return self._emit(f"{_ARITHMETIC[op]} {self._vector} {a}, {b}")
        if op in _INTRINSICS:
            return self._intrinsic(_INTRINSICS[op], a)
        if op in _COMPARISONS:
            ones = f"<{', '.join([f'{self._real} 1.0'] * self._lanes)}>"
            return self._where(_COMPARISONS[op], a, b, ones, "zeroinitializer")
        match op:
            case "negate":
                return self._emit(f"fneg {self._vector} {a}")
            case "min" | "max":  # NaN wins
                return self._where("uno", a, a, a, self._where("olt" if op == "min" else "ogt", a, b, a, b))
            case "where":
                return self._where("une", a, "zeroinitializer", b, c)
            case "multiply_subtract":
                c = self._compute("negate", c)
            case "subtract_product":
                a = self._compute("negate", a)
            case _:
                assert op == "multiply_add", op
        if core.fuses_products:
            return self._intrinsic("fma", a, b, c)
        return self._compute("add", self._compute("multiply", a, b), c)
