"""Parses expressions of the parameters, such as "a / b" or "sum(v) <= 1". None is run as code."""

from __future__ import annotations

import ast
import functools
import itertools
import keyword
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from dream_mpi.arrays import Floats
from dream_mpi.config.values import is_number, is_whole
from dream_mpi.errors import SettingError, suggest
from dream_mpi.problem.layout import Layout

KEY = "prior.constraints"
LONGEST = 50_000  # characters
# Python's parser reports too deep a nesting as a MemoryError.
_MALFORMED = (
    SyntaxError,
    ValueError,
    TypeError,
    AttributeError,
    RecursionError,
    OverflowError,
    MemoryError,
)

Expression = Callable[[Floats], Any]  # from (n, d) points to (n, entries), or to one number for all


def _add(one: Any, other: Any) -> Any:
    """Adds, and turns a rounding error into zero, so that 0.1 + 0.2 <= 0.3 holds on a grid."""
    total = np.add(one, other, dtype=np.float64)  # conditions count as 0 and 1
    return np.where(np.abs(total) < 1e-13 * np.abs(np.float64(1) * one), 0.0, total)


def _subtract(one: Any, other: Any) -> Any:
    return _add(one, np.negative(other, dtype=np.float64))


def _comparing(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda one, other: test(_subtract(one, other), 0)


_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: _add,
    ast.Sub: _subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: _comparing(np.less),
    ast.LtE: _comparing(np.less_equal),
    ast.Gt: _comparing(np.greater),
    ast.GtE: _comparing(np.greater_equal),
    ast.Eq: _comparing(np.equal),
    ast.NotEq: _comparing(np.not_equal),
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "log": np.log,
    "exp": np.exp,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "diff": np.diff,
    "sum": lambda entries: np.cumsum(entries, axis=1)[:, -1:],  # in a fixed order
    "min": lambda entries: entries.min(axis=1, keepdims=True),
    "max": lambda entries: entries.max(axis=1, keepdims=True),
}


def names_a_function(text: str) -> bool:
    """Says whether a text refers to a function, as "model.py:f" does, and not an expression."""
    return re.search(r":[\w.+]+$", text) is not None


def parse_constraint(text: str, layout: Layout) -> Expression:
    """Returns a function that tells for each point whether the condition holds.

    For a vector, it must hold in every entry.
    """
    term = _parse(KEY, text, layout)
    if term is None or term(np.ones((1, layout.dimensions))).dtype != bool:
        raise SettingError(
            KEY,
            f'{text!r} is not a condition on the parameters. Write it like "a + b < 1" or '
            '"diff(v) > 0", or name a function of x, like "model.py:allowed".',
        )
    return lambda points: term(points).all(axis=1)


def parse_quantity(key: str, text: str, layout: Layout) -> Expression:
    """Returns a function that gives a row of values for each point. A condition gives 0 or 1."""
    if (term := _parse(key, text, layout)) is None:
        raise SettingError(
            key,
            f'{text!r} is not an expression of the parameters. Write it like "a / b" or '
            '"a ** 2", or name a function of x, like "model.py:ratio".',
        )
    return lambda points: term(points).astype(np.float64)


def _parse(key: str, text: str, layout: Layout) -> Expression | None:
    """Returns the function that a text describes, or None if the text is malformed."""
    if len(text) > LONGEST:
        fix = 'Split it, or name a function of x, like "model.py:f"'
        raise SettingError(key, f"an expression has over {LONGEST:,} characters. {fix}.")

    def quietly(points: Floats) -> Any:
        with np.errstate(all="ignore"):
            return np.asarray(term(points))

    try:
        term = _Parser(key, text, layout).read(ast.parse(text.strip(), mode="eval").body)
        trial = quietly(np.ones((1, layout.dimensions)))
    except _MALFORMED:
        for name in set(layout.of_x.labels) & set(keyword.kwlist) & set(re.findall(r"\w+", text)):
            raise SettingError(
                key,
                f"{name!r} is a reserved word of Python, so an expression cannot use it. Rename "
                'the parameter, or name a function of x, like "model.py:f".',
            ) from None
        return None
    return quietly if trial.ndim == 2 and trial.size else None


class _Parser:
    """Turns the syntax tree of an expression into a function of the points."""

    def __init__(self, key: str, text: str, layout: Layout) -> None:
        self._key, self._text = key, text
        self._columns = {v.name: range(layout.dimensions)[v.columns] for v in layout.variables}
        fixed = (v for v in layout.arguments if v.name not in self._columns)
        self._fixed = {v.name: [float(layout.fixed[label]) for label in v.labels] for v in fixed}

    def read(self, node: ast.expr) -> Expression:
        match node:
            case ast.Constant(value=int() | float() as number) if is_number(number):
                return lambda points: float(number)
            case ast.Name() | ast.Attribute() | ast.Subscript():
                return self._find(node)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return self._apply(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op=op, values=values):
                return _join(_OPERATORS[type(op)], [self.read(value) for value in values])
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in _OPERATORS for op in ops
            ):
                tests = [_OPERATORS[type(op)] for op in ops]
                return _chain(tests, [self.read(side) for side in (left, *rest)])
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                if name not in _FUNCTIONS:
                    raise self._unknown(name, "function", _FUNCTIONS)
                return self._apply(_FUNCTIONS[name], argument)
        raise ValueError

    def _apply(self, function: Callable[..., Any], *nodes: ast.expr) -> Expression:
        terms = [self.read(node) for node in nodes]
        return lambda points: function(*(term(points) for term in terms))

    def _find(self, node: ast.expr) -> Expression:
        """Returns the values of a parameter, or of one of its entries."""
        whole = node.value if isinstance(node, ast.Subscript) else node
        if (name := ast.unparse(whole)) not in self._columns and name not in self._fixed:
            raise self._unknown(name, "parameter", [*self._columns, *self._fixed])
        entries: list[Any] = [*(self._columns.get(name) or self._fixed[name])]
        if isinstance(node, ast.Subscript):
            index = ast.literal_eval(node.slice)
            if not (is_whole(index) and -len(entries) <= index < len(entries)):
                missing = f"in {self._text!r}, there is no {ast.unparse(node)}"
                raise SettingError(self._key, f"{missing}. Count entries from 0.")
            entries = [entries[index]]
        if name in self._fixed:
            return lambda points: np.tile(entries, (len(points), 1))
        return lambda points: points[:, entries]

    def _unknown(self, name: str, what: str, known: Iterable[str]) -> SettingError:
        return SettingError(
            self._key, f"in {self._text!r}, {name!r} is not a {what}. {suggest(name, known)}"
        )


def _chain(tests: list[Callable[..., Any]], sides: list[Expression]) -> Expression:
    """Returns a comparison such as a < b < c, which computes each side only once."""

    def holds(points: Floats) -> Any:
        links = zip(tests, itertools.pairwise(side(points) for side in sides), strict=True)
        return functools.reduce(np.logical_and, (test(*pair) for test, pair in links))

    return holds


def _join(function: Callable[..., Any], terms: list[Expression]) -> Expression:
    return lambda points: functools.reduce(function, (term(points) for term in terms))
