"""The condition ``where``: comparisons of columns with constants, joined by and, or and not.

The text is parsed as Python but never run. As in SQL, a comparison with a missing value is
neither true nor false, and its row is left out. ``x is None`` finds such rows.
"""

import ast
import functools
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data import values
from distcptd.data.batch import Batch
from distcptd.errors import InputError

_ORDERINGS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_STRING_OR_NAME = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_ESCAPE = "_column_"


def _name(node: ast.expr) -> str | None:
    if isinstance(node, ast.Attribute) and (owner := _name(node.value)):  # as in R's blood.type
        return f"{owner}.{node.attr}"
    if not isinstance(node, ast.Name):
        return None
    escaped = node.id.startswith(_ESCAPE)
    return bytes.fromhex(node.id.removeprefix(_ESCAPE)).decode() if escaped else node.id


@dataclass(frozen=True)
class _Comparison:
    column: str
    operator: type[ast.cmpop]
    constant: Any

    def test(self, batch: Batch, date_format: str | None) -> pa.Array:
        column = batch.column(self.column)
        missing = values.is_missing(column)
        negated = self.operator in (ast.NotEq, ast.NotIn, ast.IsNot)
        if self.constant is None:
            return pa.array(missing != negated)
        if self.operator not in _ORDERINGS:
            several = self.operator in (ast.In, ast.NotIn)
            wanted = set(map(values.loosely, self.constant if several else [self.constant]))
            labels, indices = values.distinct(column)
            found = [label is not None and values.loosely(label) in wanted for label in labels]
            return pa.array(np.array([*found, False])[indices] != negated, mask=missing)
        if isinstance(self.constant, str):
            numbers, (limit,) = (
                values.as_days(v, date_format) for v in (column, pa.array([self.constant]))
            )
        else:
            numbers = values.as_numbers(column)
            limit = self.constant
        if np.isnan(limit) or np.isnan(numbers[~missing]).any():
            raise InputError(
                f"where compares {self.column!r} with {self.constant!r} by size, "
                "which needs numbers or dates on both sides."
            )
        return pa.array(_ORDERINGS[self.operator](numbers, limit), mask=missing)


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> _Comparison:
    kind = type(operator)
    if _name(left) is None and kind not in (ast.In, ast.NotIn):
        left, right = right, left
        kind = _MIRRORED.get(kind, kind)
    column = _name(left)
    constant = ast.literal_eval(right)
    several = isinstance(constant, list | tuple | set)
    plain = all(isinstance(c, int | float | str) for c in (constant if several else [constant]))
    usable = plain or (constant is None and kind not in _ORDERINGS)
    if column is None or not usable or several != (kind in (ast.In, ast.NotIn)):
        raise ValueError
    return _Comparison(column, kind, constant)


@dataclass(frozen=True)
class Condition:
    """A condition on rows: the ``and``, ``or`` or ``not`` of comparisons and other conditions."""

    connective: type[ast.AST]
    parts: tuple["Condition | _Comparison", ...]

    @classmethod
    def parse(cls, text: str) -> "Condition":
        escaped = _STRING_OR_NAME.sub(lambda m: m[1] or _ESCAPE + m[2].encode().hex(), text)
        try:
            return cls._of(ast.parse(escaped.strip(), mode="eval").body)
        except (SyntaxError, ValueError, TypeError):
            raise InputError(
                f"Cannot understand where={text!r}. Compare columns with constants, as in: "
                "age >= 18 and site in ['A', 'B'] and `blood type` is not None"
            ) from None

    @classmethod
    def _of(cls, node: ast.expr) -> "Condition":
        if isinstance(node, ast.BoolOp):
            return cls(type(node.op), tuple(map(cls._of, node.values)))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return cls(ast.Not, (cls._of(node.operand),))
        if not isinstance(node, ast.Compare):
            raise ValueError
        lefts = [node.left, *node.comparators]
        return cls(ast.And, tuple(map(_comparison, lefts, node.ops, node.comparators)))

    @property
    def columns(self) -> list[str]:
        nested = (p.columns if isinstance(p, Condition) else [p.column] for p in self.parts)
        return [name for names in nested for name in names]

    def test(self, batch: Batch, date_format: str | None) -> pa.Array:
        results = [part.test(batch, date_format) for part in self.parts]
        if self.connective is ast.Not:
            return pc.invert(results[0])
        return functools.reduce(
            pc.and_kleene if self.connective is ast.And else pc.or_kleene, results
        )
