"""How columns become numbers. An encoding is fixed at fit and saved with the model."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data import values
from distcptd.data.piece import Batch
from distcptd.errors import DataWarning, InputError, listing, warn

MISSING, UNSEEN = -1, -2
MISSING_LEVEL = "(missing)"
_MOST_EXAMPLES = 5
_FEW_ROWS = 5


@dataclass
class Surprises:
    """For each column: the rows that had a level unknown to the encoding, and some of these."""

    counts: Counter[str] = field(default_factory=Counter)
    examples: dict[str, list[Any]] = field(default_factory=dict)

    def note(self, name: str, count: int, labels: Sequence[Any]) -> None:
        self.counts[name] += count
        known = [*self.examples.get(name, ()), *labels]
        self.examples[name] = list(dict.fromkeys(known))[:_MOST_EXAMPLES]

    def merge(self, other: "Surprises") -> None:
        for name, count in other.counts.items():
            self.note(name, count, other.examples[name])

    def _in(self, names: Sequence[str]) -> list[str]:
        """Describe the surprises in the given columns."""
        return [
            f"{name} ({self.counts[name]:,} rows: {', '.join(map(repr, self.examples[name]))})"
            for name in names
            if name in self.counts
        ]

    def check_labels(self, responses: Sequence[str], n_rows: int) -> None:
        """Refuse a response that has none of the fit's labels: it is coded in another way."""
        if foreign := [name for name in responses if self.counts[name] == n_rows > _FEW_ROWS]:
            raise InputError(
                f"No label of a response was seen at fit: {listing(self._in(foreign))}."
            )

    def warn(self, responses: Sequence[str], predictors: Sequence[str]) -> None:
        """Say how the levels were treated."""
        if found := self._in(responses):
            warn(f"Labels unseen at fit were treated as missing: {listing(found)}.", DataWarning)
        if found := self._in(predictors):
            treatment = "were given the average effect of the known ones"
            warn(f"Levels unseen at fit {treatment}: {listing(found)}.", DataWarning)


@dataclass(frozen=True)
class Variable:
    """A response or a predictor. ``kind`` is "number", "date" or "category"."""

    name: str
    kind: str
    levels: tuple[values.Label, ...] = ()
    missing_is_level: bool = False

    @cached_property
    def indicated(self) -> range:
        """The codes that have a column. Two levels need only one, for the second."""
        count = len(self.levels) + self.missing_is_level
        return range(1 if count == 2 else 0, count)

    @property
    def column_names(self) -> list[str]:
        if self.kind != "category":
            return [self.name]
        labels = (*self.levels, MISSING_LEVEL)
        return [f"{self.name}={labels[code]}" for code in self.indicated]

    @cached_property
    def _lookup(self) -> tuple[dict[Any, int], dict[Any, int]]:
        exact = {level: code for code, level in enumerate(self.levels)}
        return exact, {values.loosely(level): code for level, code in reversed(exact.items())}

    def codes(self, column: pa.Array, surprises: Surprises) -> np.ndarray:
        """Return each row's level by value, or ``MISSING`` or ``UNSEEN``."""
        (exact, loose), (labels, indices) = self._lookup, values.distinct(column)
        table = [
            MISSING if label is None else exact.get(label, loose.get(values.loosely(label), UNSEEN))
            for label in labels
        ]
        codes = np.array([*table, MISSING], np.int16)[indices]
        if unseen := [label for label, code in zip(labels, table, strict=True) if code == UNSEEN]:
            surprises.note(self.name, int(np.count_nonzero(codes == UNSEEN)), unseen)
        return codes

    def indicators(self, column: pa.Array, surprises: Surprises) -> np.ndarray:
        """Return (columns, n) zeros and ones, with NaN where the level is not one of the fit's."""
        codes = self.codes(column, surprises)
        if self.missing_is_level:
            codes[codes == MISSING] = len(self.levels)
        return np.where(codes < 0, np.nan, codes == np.array(self.indicated)[:, None])


@dataclass(frozen=True)
class Encoding:
    responses: tuple[Variable, ...]
    predictors: tuple[Variable, ...]
    na_values: tuple[str, ...] | None = None
    date_format: str | None = None

    @cached_property
    def response_names(self) -> list[str]:
        return [response.name for response in self.responses]

    @cached_property
    def predictor_names(self) -> list[str]:
        return [predictor.name for predictor in self.predictors]

    @property
    def n_levels(self) -> np.ndarray:
        return np.array([len(response.levels) for response in self.responses], np.int64)

    @property
    def column_names(self) -> list[str]:
        return [name for predictor in self.predictors for name in predictor.column_names]

    @cached_property
    def widths(self) -> np.ndarray:
        """The number of columns of each predictor."""
        return np.array([len(v.indicated) if v.levels else 1 for v in self.predictors], np.int64)

    @property
    def group(self) -> np.ndarray:
        """The predictor that each column belongs to."""
        return np.repeat(np.arange(len(self.predictors)), self.widths)

    def with_responses(self, names: Sequence[str]) -> "Encoding":
        by_name = dict(zip(self.response_names, self.responses, strict=True))
        return replace(self, responses=tuple(by_name[name] for name in names))

    def y(self, batch: Batch, kept: np.ndarray, surprises: Surprises) -> np.ndarray:
        """Return the level codes of the ``kept`` rows, of shape (n, M)."""
        codes = [v.codes(_rows(batch, v.name, kept), surprises) for v in self.responses]
        return np.stack(codes, axis=1)

    def x(
        self, batch: Batch, kept: np.ndarray, surprises: Surprises, chosen: slice = slice(None)
    ) -> Any:
        """Return the columns of the ``chosen`` predictors, with NaN where a value is missing.

        The result is sparse if the batch is, and may be a view of the batch's own matrix.
        """
        parts, n_rows = [], int(np.count_nonzero(kept))

        def is_in_matrix(variable: Variable) -> bool:
            return variable.kind != "category" and variable.name not in batch.columns

        for in_matrix, run in groupby(self.predictors[chosen], is_in_matrix):
            if in_matrix:
                slots = [batch.slots[variable.name] for variable in run]
                whole = slots == list(range(batch.matrix.shape[1]))
                part = batch.matrix if whole else batch.matrix[:, slots]
                parts.append(part if n_rows == batch.n_rows else part[kept])
            else:
                parts.append(np.vstack([self._columns(v, batch, kept, surprises) for v in run]).T)
        if scipy.sparse.issparse(batch.matrix) and parts:
            parts = [scipy.sparse.csr_array(part, dtype=np.float64) for part in parts]
            return scipy.sparse.hstack(parts, format="csr") if len(parts) > 1 else parts[0]
        x = parts[0] if len(parts) == 1 else np.hstack([np.empty((n_rows, 0)), *parts])
        return x if x.dtype in (np.float32, np.float64) else x.astype(np.float64)

    def _columns(
        self, variable: Variable, batch: Batch, kept: np.ndarray, surprises: Surprises
    ) -> np.ndarray:
        column = _rows(batch, variable.name, kept)
        if variable.kind == "category":
            return variable.indicators(column, surprises)
        if not values.is_text(column):
            return values.as_numbers(column)
        dated = variable.kind == "date"
        numbers = values.as_days(column, self.date_format) if dated else values.as_numbers(column)
        for stray in np.flatnonzero(np.isnan(numbers) & ~values.is_missing(column))[:1]:
            raise InputError(
                f"Predictor {variable.name!r} must be a {variable.kind}, but "
                f"{batch.place(int(np.flatnonzero(kept)[stray]))} "
                f"has {column[stray].as_py()!r:.60}."
            )
        return numbers

    def refuse_huge(self, batch: Batch, kept: np.ndarray, chosen: slice, limit: float) -> None:
        """Name the first of the ``chosen`` predictors' values that is ``limit`` or more in size."""
        x = self.x(batch, kept, Surprises(), chosen)
        huge = scipy.sparse.coo_array(abs(x) >= limit)
        if huge.nnz:
            row, column = int(huge.row[0]), int(huge.col[0])
            name = self.column_names[self.widths[: chosen.start or 0].sum() + column]
            size = "infinite" if np.isinf(x[row, column]) else f"too large ({x[row, column]:g})"
            raise InputError(
                f"Predictor {name!r} is {size} in {batch.place(int(np.flatnonzero(kept)[row]))}. "
                "Mend the value, or make it missing."
            )


def _rows(batch: Batch, name: str, kept: np.ndarray) -> pa.Array:
    column = batch.column(name)
    return column if kept.all() else column.filter(kept)
