"""The small part of MATLAB that case files use: matrices, arithmetic and assignments. The rest is refused."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from valleyfill.arrays import Floats, Ints
from valleyfill.errors import InputError

_MAX_CELLS = 20_000_000
_TOKEN = re.compile(
    r"""(?P<space>(?:[ \t]+|\.\.\..*\n?|[%#].*)*)
    (?:(?P<number>(?:\d+(?:\.(?![*/^.'])\d*)?|\.\d+)(?:[eE][-+]?\d+)?(?!\w))
      |(?P<name>[A-Za-z]\w*(?:\.[A-Za-z]\w*)*)
      |(?P<text>(?<![\w)\]'.])'(?:[^'\n]|'')*'|"[^"\n]*")
      |(?P<sign>\.[*/^']|[\s\S]|\Z))""",
    re.VERBOSE | re.ASCII,
)
_BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
_ARITHMETIC: dict[str, Callable[[Floats, Floats], Floats]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
}
_FUNCTIONS = {
    name: getattr(np, name) for name in ("abs", "acos", "asin", "atan", "cos", "sin", "sqrt", "tan")
}
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
_ENDS = (";", ",", "\n", "")


@dataclass(frozen=True)
class MatlabWorkspace:
    """The variables that a file has set. A field of a struct goes by its whole name, such as "mpc.bus"."""

    output: str  # the name that its function returns; empty if that is not a single name
    matrices: dict[str, Floats]  # all two-dimensional
    texts: dict[str, list[str]]  # strings, and cell arrays of them
    rows: dict[str, list[int]]  # for a matrix that is written out, the file's row for each of its rows
    edited: set[str]  # the matrices that a later statement changes


@dataclass(frozen=True)
class _Token:
    kind: str
    text: str
    spaced: bool  # within brackets, a space before a sign or a parenthesis starts a new element
    row: int


def run_script(text: str, path: Path, indexes: Mapping[str, Mapping[str, int]]) -> MatlabWorkspace:
    """`indexes` has the functions that only return constants, with each one's names and values in order."""
    interpreter = _Interpreter(list(_tokens(text)), indexes)
    try:
        with np.errstate(all="ignore"):
            interpreter.run()
    except (ValueError, IndexError, OverflowError, RecursionError) as error:
        cause = f"cannot follow this statement ({error}). Save the case with MATPOWER's savecase"
        raise InputError(cause, path, interpreter.row) from None
    return interpreter.workspace


def _tokens(text: str) -> Iterator[_Token]:
    text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), re.sub(r"\r\n?", "\n", text))
    row = 1
    for match in _TOKEN.finditer(text):
        row += match["space"].count("\n")
        kind = match.lastgroup or "sign"
        yield _Token(kind, match[kind], bool(match["space"]), row)
        row += match[kind] == "\n"


class _Interpreter:
    """Runs each statement as it parses it, and raises ValueError at one that it does not support."""

    def __init__(self, tokens: list[_Token], indexes: Mapping[str, Mapping[str, int]]) -> None:
        self._tokens, self._position, self._indexes = [*tokens, tokens[-1]], 0, indexes
        self._lengths: list[int] = []  # what `end` stands for, in each subscript that is open
        self._literal_rows: list[int] = []
        self._skip(*_ENDS[:-1])
        output = ""
        if self._accept("function"):
            output = self._next.text if self._next.kind == "name" else ""
            while self._next.text not in ("\n", ""):
                self._position += 1
        self.workspace = MatlabWorkspace(output, {}, {}, {}, set())

    @property
    def row(self) -> int:
        return self._tokens[min(self._position, len(self._tokens) - 1)].row

    def run(self) -> None:
        self._skip(*_ENDS[:-1])
        while self._next.text not in ("", "return", "end", "endfunction", "function"):
            self._statement()
            if self._next.text not in _ENDS:
                raise self._unexpected()
            self._skip(*_ENDS[:-1])

    def _statement(self) -> None:
        if self._accept("["):
            self._unpack()
        elif self._accept("define_constants"):
            for constants in self._indexes.values():
                self._define(list(constants), list(constants.values()))
        elif self._next.text in ("if", "for", "while", "switch"):
            raise self._unexpected()
        else:
            self._assign(self._name())

    def _unpack(self) -> None:
        """`[PQ, PV, ...] = idx_bus`"""
        names = []
        while not self._accept("]"):
            names.append(self._accept("~") or self._name())
            self._skip(",")
        self._expect("=")
        if self._next.text not in self._indexes:
            raise self._unexpected()
        self._define(names, list(self._indexes[self._name()].values()))
        if self._accept("("):
            self._expect(")")

    def _define(self, names: Sequence[str], values: Sequence[int]) -> None:
        self.workspace.matrices.update(zip(names, map(_scalar, values), strict=False))

    def _assign(self, name: str) -> None:
        space = self.workspace
        if self._accept("("):
            matrix = self._variable(name).copy()
            place = self._subscripts(matrix)
            self._expect("=")
            value = self._expression()
            if value.size != 1 and value.squeeze().shape != matrix[place].squeeze().shape:
                raise ValueError("its two sides differ in size")
            matrix[place] = value if value.size == 1 else value.reshape(matrix[place].shape)
            space.matrices[name] = matrix
            space.edited.add(name)
            return
        if not self._accept("="):
            raise ValueError(f'"{name}" is not assigned to')
        if self._next.kind == "text" or self._next.text == "{":
            space.texts[name] = self._texts()
            return
        if name in space.matrices:
            space.edited.add(name)
        self._literal_rows = []
        space.matrices[name] = self._expression()
        if len(self._literal_rows) == len(space.matrices[name]):
            space.rows[name] = self._literal_rows

    def _texts(self) -> list[str]:
        first = self._position
        if self._accept("{"):
            while self._next.text not in ("}", ""):
                self._position += 1
        self._position += 1
        return [token.text[1:-1] for token in self._tokens[first : self._position] if token.kind == "text"]

    def _expression(self, in_brackets: bool = False) -> Floats:
        parts = [self._sum(in_brackets)]
        while self._accept(":"):
            parts.append(self._sum(in_brackets))
        if len(parts) == 1:
            return parts[0]
        if len(parts) == 2:
            parts.insert(1, _scalar(1))
        first, step, last = (part.item() for part in parts)
        count = int(np.floor((last - first) / step + 1e-10)) + 1 if step else 0
        _check_size(count)
        return np.asarray(first + step * np.arange(max(count, 0))[None, :])

    def _sum(self, in_brackets: bool) -> Floats:
        value = self._product(in_brackets)
        while self._next.text in ("+", "-"):
            if in_brackets and self._next.spaced and not self._tokens[self._position + 1].spaced:
                break
            value = _combine(self._accept("+", "-"), value, self._product(in_brackets))
        return value

    def _product(self, in_brackets: bool) -> Floats:
        value = self._signed(self._power, in_brackets)
        while sign := self._accept("*", "/", ".*", "./"):
            value = _combine(sign, value, self._signed(self._power, in_brackets))
        return value

    def _signed(self, operand: Callable[[bool], Floats], in_brackets: bool) -> Floats:
        if sign := self._accept("+", "-"):
            return self._signed(operand, in_brackets) * (1 if sign == "+" else -1)
        return operand(in_brackets)

    def _power(self, in_brackets: bool) -> Floats:
        value = self._operand(in_brackets)
        while sign := self._accept("^", ".^", "'", ".'"):
            if "'" in sign:
                value = value.T
            else:
                value = _combine(sign, value, self._signed(self._operand, in_brackets))
        return value

    def _operand(self, in_brackets: bool) -> Floats:
        if self._next.kind == "number":
            return _scalar(float(self._accept(self._next.text)))
        if self._accept("["):
            return self._literal()
        if self._accept("("):
            return self._close_parenthesis(self._expression())
        if self._lengths and self._accept("end"):
            return _scalar(self._lengths[-1])
        name = self._name()
        if (in_brackets and self._next.spaced) or not self._accept("("):
            return self._variable(name)
        if name in _FUNCTIONS and name not in self.workspace.matrices:
            return np.asarray(_FUNCTIONS[name](self._close_parenthesis(self._expression())))
        matrix = self._variable(name)
        return np.asarray(matrix[self._subscripts(matrix)])

    def _literal(self) -> Floats:
        lines: list[Floats] = []
        rows, cells = [], 0
        self._skip(";", "\n")
        while not self._accept("]"):
            rows.append(self.row)
            parts = []
            while self._next.text not in (";", "\n", "]"):
                parts.append(self._expression(in_brackets=True))
                _check_size(cells := cells + parts[-1].size)
                self._skip(",")
            lines.append(np.concatenate(parts, axis=1))
            if (columns := lines[-1].shape[1]) != lines[0].shape[1]:
                raise ValueError(f"{columns} columns here, and {lines[0].shape[1]} in the first row")
            self._skip(";", "\n")
        self._literal_rows = rows
        return np.concatenate(lines) if lines else np.empty((0, 0))

    def _subscripts(self, matrix: Floats) -> Any:
        """After the opening parenthesis: `row, column)`."""
        rows = self._subscript(matrix.shape[0], ",")
        columns = self._subscript(matrix.shape[1], ")")
        _check_size(len(rows) * len(columns))
        return np.ix_(rows, columns)

    def _subscript(self, length: int, closing: str) -> Ints:
        self._lengths.append(length)
        numbers = np.arange(1.0, length + 1) if self._accept(":") else self._expression().ravel()
        self._lengths.pop()
        self._expect(closing)
        if not ((numbers >= 1) & (numbers <= length) & (numbers == numbers.round())).all():
            raise ValueError("a subscript is outside its matrix")
        return numbers.astype(np.intp) - 1

    def _variable(self, name: str) -> Floats:
        if name not in self.workspace.matrices and name not in _CONSTANTS:
            raise ValueError(f'"{name}" is not known')
        return self.workspace.matrices[name] if name in self.workspace.matrices else _scalar(_CONSTANTS[name])

    @property
    def _next(self) -> _Token:
        return self._tokens[self._position]

    def _accept(self, *texts: str) -> str:
        """Take the next token and return it if it is one of these. Otherwise return an empty string."""
        text = self._next.text
        self._position += text in texts
        return text if text in texts else ""

    def _skip(self, *texts: str) -> None:
        while self._accept(*texts):
            pass

    def _expect(self, text: str) -> None:
        if not self._accept(text):
            raise self._unexpected()

    def _close_parenthesis(self, value: Floats) -> Floats:
        self._expect(")")
        return value

    def _name(self) -> str:
        if self._next.kind != "name":
            raise self._unexpected()
        return self._accept(self._next.text)

    def _unexpected(self) -> ValueError:
        text = self._next.text.strip()
        return ValueError(f'"{text[:40]}" is not understood here' if text else "it ends too soon")


def _scalar(number: float) -> Floats:
    return np.array([[number]], dtype=np.float64)


def _check_size(cells: int) -> None:
    if cells > _MAX_CELLS:
        raise ValueError("a matrix is too large")


def _combine(sign: str, left: Floats, right: Floats) -> Floats:
    """Element by element. Where MATLAB would do linear algebra instead, it is refused."""
    small_left, small_right = left.size == 1, right.size == 1
    elementwise = {"*": small_left or small_right, "/": small_right, "^": small_left and small_right}
    if not elementwise.get(sign, True):
        raise ValueError(f'"{sign}" between matrices is not supported')
    _check_size(np.broadcast(left, right).size)
    return _ARITHMETIC[sign[-1]](left, right)
