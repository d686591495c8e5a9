"""The condition ``where``: comparisons of columns with constants, joined by and, or and not.

The text is parsed as Python but never run. As in SQL, a comparison with a missing value is
neither true nor false, and its row is left out. ``x is None`` finds such rows.

An event is written alike, and may also count: ``n_present(asthma, health == 'Poor') >= 2``.
"""

import ast
import functools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.batch import Batch
from distcptd.data.values import columns, comparison
from distcptd.data.values.comparison import Constant
from distcptd.errors import InputError

MOST_DEPTH = 100
MOST_CHARACTERS = 5_000_000

_ORDERINGS = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_STRING_OR_NAME = re.compile(r"""("[^"]*"|'[^']*')|`([^`]*)`""")
_ESCAPE = "_column_"
_COUNTING = "n_present"
_EXAMPLES = {
    "where": "age >= 18 and site in ['A', 'B'] and `blood type` is not None",
    "event": "asthma == 'Yes' and (`dx.428` == 1 or n_present(pain, health == 'Poor') >= 2)",
}


@dataclass(frozen=True)
class Comparison:
    """A column against ``constants``: one, several for ``in``, or None for a missing value."""

    column: str
    operator: type[ast.cmpop]
    constants: tuple[Constant, ...] | None

    @property
    def is_negated(self) -> bool:
        return self.operator in (ast.NotEq, ast.NotIn, ast.IsNot)

    def test(self, batch: Batch) -> pa.Array:
        if self.column not in batch.labels or not self.constants:
            return self._test(batch, batch.column(self.column))
        # Where codes have value labels, a number means a code, and text a label.
        labels = batch.labels[self.column]
        is_text = columns.is_text(batch.codes[self.column])
        of_codes = tuple(c for c in self.constants if is_text or isinstance(c, Decimal))
        of_labels = tuple(c for c in self.constants if isinstance(c, str))
        results = [
            replace(self, constants=constants)._test(batch, column)
            for constants, column in ((of_codes, batch.codes[self.column]), (of_labels, labels))
            if constants
        ]
        return functools.reduce(pc.and_ if self.is_negated else pc.or_, results)

    def _test(self, batch: Batch, column: pa.Array) -> pa.Array:
        notation = batch.rules.notation(self.column)
        missing = columns.is_missing(column)
        if self.constants is None:
            return pa.array(missing != self.is_negated)
        if self.operator in _ORDERINGS:
            (constant,) = self.constants
            signs = comparison.signs(column, constant, notation)
            if signs is None or np.isnan(signs[~missing]).any():
                raise InputError(
                    f"where compares {self.column!r} with {constant!s:.60} by size, which needs "
                    "numbers or dates on both sides. If they are, set decimal or date_format."
                )
            return pa.array(_ORDERINGS[self.operator](signs, 0), mask=missing)
        is_temporal = pa.types.is_temporal(column.type)
        for constant in self.constants:
            if is_temporal and comparison.signs(column[:0], constant, notation) is None:
                raise InputError(
                    f"where compares {self.column!r}, a {column.type}, with {constant!r:.60}. "
                    "Write a date as '2020-01-31', a time as '13:45' and a duration in days."
                )
        found = comparison.equals_any(column, self.constants, notation, batch.rules.merge_case)
        return pa.array(found != self.is_negated, mask=missing)


@dataclass(frozen=True)
class Tally:
    """A ``comparison`` of how many ``items`` hold: conditions, or names and globs of responses."""

    items: tuple["Condition | str", ...]
    comparison: Comparison


@dataclass(frozen=True)
class Condition:
    """A condition on rows: the ``and``, ``or`` or ``not`` of comparisons and other conditions."""

    connective: type[ast.AST]
    parts: tuple[Any, ...]

    @classmethod
    def parse(cls, text: str, is_event: bool = False) -> "Condition":
        """Its parts are comparisons and conditions. Only an event may also have a tally."""
        what = "event" if is_event else "where"
        if len(text) > MOST_CHARACTERS:
            raise InputError(f"{what} is longer than the limit of {MOST_CHARACTERS:,} characters.")
        try:
            escaped = _STRING_OR_NAME.sub(lambda m: m[1] or _ESCAPE + m[2].encode().hex(), text)
            line = re.sub("[\r\n]", " ", escaped).strip()
            with warnings.catch_warnings(action="ignore"):
                tree = ast.parse(line, mode="eval")
            return _Parser(line.encode(), is_event).condition(tree.body, 0)
        except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError) as error:
            # Python's own parser has these three ways to say so.
            if isinstance(error, RecursionError | MemoryError) or "too many nested" in str(error):
                raise InputError(
                    f"{what} is nested deeper than the limit of {MOST_DEPTH}."
                ) from None
            raise InputError(
                f"Cannot understand {what}={text!r:.200}. Compare columns with constants, as in: "
                + _EXAMPLES[what]
            ) from None

    @property
    def columns(self) -> list[str]:
        nested = (p.columns if isinstance(p, Condition) else [p.column] for p in self.parts)
        return list(dict.fromkeys(name for names in nested for name in names))

    def renamed(self, name_of: Callable[[str], str]) -> "Condition":
        """Return this condition on the columns that ``name_of`` gives for its own."""
        parts = (
            p.renamed(name_of) if isinstance(p, Condition) else replace(p, column=name_of(p.column))
            for p in self.parts
        )
        return replace(self, parts=tuple(parts))

    def test(self, batch: Batch) -> pa.Array:
        results = (part.test(batch) for part in self.parts)
        if self.connective is ast.Not:
            return pc.invert(next(results))
        return functools.reduce(
            pc.and_kleene if self.connective is ast.And else pc.or_kleene, results
        )


@dataclass(frozen=True)
class _Parser:
    """Turns Python's tree of ``line`` into a condition. It raises ValueError for other code."""

    line: bytes
    may_count: bool

    def condition(self, node: ast.expr, depth: int) -> Condition:
        if depth > MOST_DEPTH:
            raise RecursionError
        if isinstance(node, ast.BoolOp):
            parts = (self.condition(value, depth + 1) for value in node.values)
            return Condition(type(node.op), tuple(parts))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not):
            return Condition(ast.Not, (self.condition(node.operand, depth + 1),))
        if not isinstance(node, ast.Compare):
            raise ValueError
        lefts = [node.left, *node.comparators]
        return Condition(ast.And, tuple(map(self._comparison, lefts, node.ops, node.comparators)))

    def _text(self, node: ast.expr) -> str:
        return self.line[node.col_offset : node.end_col_offset].decode()

    def _name(self, node: ast.expr) -> str | None:
        if isinstance(node, ast.Attribute) and (owner := self._name(node.value)):
            return f"{owner}.{node.attr}"  # as in R's blood.type
        if not isinstance(node, ast.Name):
            return None
        escaped = node.id.startswith(_ESCAPE)
        return (
            bytes.fromhex(node.id.removeprefix(_ESCAPE)).decode() if escaped else self._text(node)
        )

    def _constant(self, node: ast.expr) -> Constant:
        """Return text, or a number with all the digits that were written."""
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
            if isinstance(number := self._constant(node.operand), Decimal):
                return number.copy_negate() if isinstance(node.op, ast.USub) else number
        elif isinstance(node, ast.Constant):
            if isinstance(node.value, str):
                return node.value.encode().decode()  # this refuses half a surrogate pair
            if isinstance(node.value, int | float):
                return Decimal(node.value if isinstance(node.value, int) else self._text(node))
        raise ValueError

    def _item(self, node: ast.expr) -> Condition | str:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        return self._name(node) or self.condition(node, 1)

    def _comparison(
        self, left: ast.expr, operator: ast.cmpop, right: ast.expr
    ) -> Comparison | Tally:
        kind = type(operator)
        is_subject = self._name(left) is not None or isinstance(left, ast.Call)
        if not is_subject and kind not in (ast.In, ast.NotIn):
            left, right = right, left
            kind = _MIRRORED.get(kind, kind)
        if isinstance(left, ast.Call) and self.may_count and self._name(left.func) == _COUNTING:
            compared = self._against(_COUNTING, kind, right)
            constants = compared.constants or [None]
            if left.keywords or not all(isinstance(c, Decimal) for c in constants):
                raise ValueError
            return Tally(tuple(map(self._item, left.args)) or ("*",), compared)
        if (column := self._name(left)) is None:
            raise ValueError
        return self._against(column, kind, right)

    def _against(self, column: str, kind: type[ast.cmpop], right: ast.expr) -> Comparison:
        if kind in (ast.In, ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple | ast.Set):
                raise ValueError
            return Comparison(column, kind, tuple(map(self._constant, right.elts)))
        if isinstance(right, ast.Constant) and right.value is None and kind not in _ORDERINGS:
            return Comparison(column, kind, None)
        return Comparison(column, kind, (self._constant(right),))
