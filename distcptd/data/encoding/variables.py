"""How columns become numbers. An encoding is fixed at fit and saved with the model."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, compress, groupby, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.encoding.derived import Derived
from distcptd.data.encoding.entries import sparse_codes
from distcptd.data.encoding.matching import MISSING, UNSEEN, Format1Matcher, Matcher
from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.values import columns
from distcptd.data.values.labels import Label
from distcptd.data.values.rules import ParseRules
from distcptd.errors import InputError
from distcptd.responses import WIDE, Responses, SparseCodes

if TYPE_CHECKING:
    from distcptd.data.encoding.panel import Panel

MISSING_LEVEL = "(missing)"


@dataclass(frozen=True)
class Variable:
    """A response or a predictor.

    Attributes
    ----------
    kind
        "number", "date" or "category".
    levels
        A category's sorted levels. A level's code is its index.
    missing_is_level
        Whether a missing value is one more level, after the others.
    merges_numbers
        Whether "042" is the level 42, as it is in models of format 1.
    order
        The codes in the order that was declared for the levels. It is empty if none was.
    """

    name: str
    kind: str
    levels: tuple[Label, ...] = ()
    missing_is_level: bool = False
    merges_numbers: bool = False
    order: tuple[int, ...] = ()

    @property
    def codes_in_order(self) -> list[int]:
        """The codes of the levels, in their declared order or else as they are sorted."""
        return list(self.order or range(len(self.levels)))

    @property
    def all_codes_in_order(self) -> list[int]:
        """As :attr:`codes_in_order`, and last the missing value's code if it is a level."""
        return self.codes_in_order + ([len(self.levels)] if self.missing_is_level else [])

    @cached_property
    def codes_with_a_column(self) -> range:
        """The codes that have a column. Two levels need only one, for the second."""
        count = len(self.levels) + self.missing_is_level
        return range(1 if count == 2 else 0, count)

    @property
    def width(self) -> int:
        """The number of its columns, as a predictor."""
        return len(self.codes_with_a_column) if self.levels else 1

    @property
    def column_names(self) -> list[str]:
        if self.kind != "category":
            return [self.name]
        labels = (*self.levels, MISSING_LEVEL)
        return [f"{self.name}={labels[code]}" for code in self.codes_with_a_column]

    @cached_property
    def _matcher(self) -> Matcher:
        return (Format1Matcher if self.merges_numbers else Matcher)(self.levels)

    def exact_code(self, label: Label) -> int | None:
        """Return the code of the level that ``label`` equals, if any."""
        return self._matcher.exact.get(label)

    def codes(self, batch: Batch, kept: np.ndarray, unseen: UnseenLevels) -> np.ndarray:
        """Return the level of each ``kept`` row, or ``MISSING`` or ``UNSEEN``."""
        matcher = self._matcher
        rules = batch.rules
        column = batch.column(self.name)
        labels, indices = matcher.labels_of(column if kept.all() else column.filter(kept))
        table = []
        for label in labels:
            code = MISSING if label is None else matcher.code(label, rules.notation(self.name))
            if code == UNSEEN and isinstance(label, str):
                code = matcher.code_in_other_case(label, rules.merge_case)
                if code != UNSEEN:
                    unseen.respelled.setdefault(self.name, {})[label] = self.levels[code]
            table.append(code)
        codes = np.array([*table, MISSING], np.int16)[indices]
        if new_labels := [
            label for label, code in zip(labels, table, strict=True) if code == UNSEEN
        ]:
            unseen.note(self.name, int(np.count_nonzero(codes == UNSEEN)), new_labels)
        return codes

    def exact_codes(self, texts: pa.Array) -> np.ndarray:
        """As :meth:`codes`, for levels that are text: any other spelling is ``UNSEEN``."""
        found = pc.index_in(texts, pa.array(self.levels, texts.type)).fill_null(UNSEEN)
        return np.where(columns.is_missing(texts), MISSING, found.to_numpy())

    def with_missing_level(self, codes: np.ndarray) -> np.ndarray:
        """Return ``codes``, in which a missing value has the last one if it is a level."""
        if self.missing_is_level:
            codes[codes == MISSING] = len(self.levels)
        return codes

    def indicators(self, codes: np.ndarray) -> np.ndarray:
        """Return (..., columns, n) zeros and ones for codes (..., n), and NaN for no level."""
        codes = self.with_missing_level(codes)[..., None, :]
        return np.where(codes < 0, np.nan, codes == np.array(self.codes_with_a_column)[:, None])


@dataclass(frozen=True)
class Encoding:
    """How a table's columns become the level codes y and the p predictor columns x.

    ``rules`` is the training data's, and new data is read with it too. An *effect* is what the
    penalty selects: one of the ``predictors``, or a curve or an interaction ``derived`` from them.
    """

    responses: tuple[Variable, ...]
    predictors: tuple[Variable, ...]
    rules: ParseRules = field(default_factory=ParseRules)
    derived: tuple[Derived, ...] = ()
    panel: "Panel | None" = None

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
    def is_wide(self) -> bool:
        """Whether there are so many responses that they are encoded as ``SparseCodes``."""
        return len(self.responses) >= WIDE

    @cached_property
    def effects(self) -> tuple[Variable | Derived, ...]:
        return (*self.predictors, *self.derived)

    @cached_property
    def effect_names(self) -> list[str]:
        return [effect.name for effect in self.effects]

    @property
    def column_names(self) -> list[str]:
        return [name for effect in self.effects for name in effect.column_names]

    @cached_property
    def widths(self) -> np.ndarray:
        """The number of columns of each effect."""
        return np.array([effect.width for effect in self.effects], np.int64)

    @property
    def n_columns(self) -> int:
        return int(self.widths.sum())

    @property
    def effect_of_column(self) -> np.ndarray:
        """The effect that each column belongs to."""
        return np.repeat(np.arange(len(self.widths)), self.widths)

    @cached_property
    def columns_of(self) -> dict[str, slice]:
        """The columns of each effect, by its name."""
        edges = pairwise(accumulate(self.widths.tolist(), initial=0))
        return {name: slice(*ends) for name, ends in zip(self.effect_names, edges, strict=True)}

    @cached_property
    def predictors_of_effect(self) -> np.ndarray:
        """(effects, 2): the indices of an interaction's predictors, or else of the one twice."""
        n_predictors = len(self.predictors)
        index = dict(zip(self.predictor_names, range(n_predictors), strict=True))
        pairs = [index[effect.sources[k].name] for effect in self.derived for k in (0, -1)]
        return np.append(np.arange(n_predictors).repeat(2), np.array(pairs, int)).reshape(-1, 2)

    @cached_property
    def sources(self) -> "Encoding":
        """The encoding of the predictors that effects are derived from."""
        found = {v.name: v for effect in self.derived for v in effect.sources}
        return Encoding((), tuple(found.values()))

    @cached_property
    def _n_own_codes(self) -> np.ndarray:
        """The number of levels of each response whose levels are their own codes, and else 0."""
        return self.n_levels * [v.levels == tuple(range(len(v.levels))) for v in self.responses]

    def y(self, batch: Batch, kept: np.ndarray, unseen: UnseenLevels) -> Responses:
        """Return the level codes (n, M) of the ``kept`` rows. A level unseen at fit is missing."""
        if self.is_wide:
            return self.sparse_y(batch, kept, unseen, np.ones(len(self.responses), bool))
        codes = np.stack([v.codes(batch, kept, unseen) for v in self.responses], axis=1)
        return np.asarray(np.maximum(codes, MISSING))

    def sparse_y(
        self, batch: Batch, kept: np.ndarray, unseen: UnseenLevels, is_read: np.ndarray
    ) -> SparseCodes:
        """As :meth:`y`, where only the responses that ``is_read`` marks are not missing."""

        def codes_of(m: int) -> np.ndarray:
            return self.responses[m].codes(batch, kept, unseen)

        return sparse_codes(batch, kept, self.response_names, is_read, self._n_own_codes, codes_of)

    def with_effects(self, indices: np.ndarray) -> "Encoding":
        """Return the encoding of only some of the effects, whose ``indices`` ascend."""
        if len(indices) == len(self.widths):
            return self
        first = len(self.predictors)
        return replace(
            self,
            predictors=tuple(self.predictors[j] for j in indices[indices < first].tolist()),
            derived=tuple(self.derived[j - first] for j in indices[indices >= first].tolist()),
        )

    def source_columns(self, effect: Derived, x: Any) -> list[np.ndarray]:
        """Return the columns of each source of ``effect``, from dense or sparse ``x``."""
        parts = (x[:, self.columns_of[source.name]] for source in effect.sources)
        return [
            np.asarray(part.toarray() if scipy.sparse.issparse(part) else part, np.float64)
            for part in parts
        ]

    def x_codes(self, batch: Batch, kept: np.ndarray, unseen: UnseenLevels) -> np.ndarray:
        """Return the codes (n, predictors) of predictors that are all categories."""
        codes = [v.with_missing_level(v.codes(batch, kept, unseen)) for v in self.predictors]
        return np.stack(codes, axis=1)

    def x(self, batch: Batch, kept: np.ndarray, unseen: UnseenLevels) -> Any:
        """Return the columns of all effects, with NaN where a value is missing.

        The result is sparse if the batch is, and may be a view of the batch's own matrix.
        """
        parts = []
        n_rows = int(np.count_nonzero(kept))

        def is_in_matrix(variable: Variable) -> bool:
            return variable.kind != "category" and batch.is_in_matrix(variable.name)

        for in_matrix, run in groupby(self.predictors, is_in_matrix):
            if in_matrix:
                matrix_columns = [batch.matrix_columns[variable.name] for variable in run]
                whole = matrix_columns == list(range(batch.matrix.shape[1]))
                part = batch.matrix if whole else batch.matrix[:, matrix_columns]
                parts.append(part if n_rows == batch.n_rows else part[kept])
            else:
                parts.append(_columns(list(run), batch, kept, unseen).T)
        if self.derived:
            of_sources = self.sources.x(batch, kept, UnseenLevels())
            with np.errstate(invalid="ignore", over="ignore"):  # huge values are refused later
                for effect in self.derived:
                    parts.append(effect.columns(self.sources.source_columns(effect, of_sources)))
        if scipy.sparse.issparse(batch.matrix) and parts:
            parts = [scipy.sparse.csr_array(part, dtype=np.float64) for part in parts]
            return scipy.sparse.hstack(parts, format="csr") if len(parts) > 1 else parts[0]
        x = parts[0] if len(parts) == 1 else np.hstack([np.empty((n_rows, 0)), *parts])
        return x if x.dtype in (np.float32, np.float64) else x.astype(np.float64)

    def refuse_huge(self, batch: Batch, kept: np.ndarray, limit: float) -> None:
        """Refuse the first value of a predictor that is ``limit`` or more in size."""
        x = self.x(batch, kept, UnseenLevels())
        huge = scipy.sparse.coo_array(abs(x) >= limit)
        if huge.nnz:
            row = int(huge.row[0])
            column = int(huge.col[0])
            name = self.column_names[column]
            size = "infinite" if np.isinf(x[row, column]) else f"too large ({x[row, column]:g})"
            raise InputError(
                f"Predictor {name!r} is {size} in {batch.place(int(np.flatnonzero(kept)[row]))}. "
                "Mend the value, or make it missing."
            )


def values_of(variable: Variable, batch: Batch, kept: np.ndarray, limit: float) -> np.ndarray:
    """Return the numbers or the level codes of ``kept`` rows, or NaN. Refuse ``limit`` or more."""
    alone = Encoding((), (variable,))
    if variable.levels:
        codes = alone.x_codes(batch, kept, UnseenLevels())[:, 0]
        return np.where(codes < 0, np.nan, codes)
    x = alone.x(batch, kept, UnseenLevels())
    values = (x.toarray() if scipy.sparse.issparse(x) else x)[:, 0]
    if (np.abs(values) >= limit).any():
        alone.refuse_huge(batch, kept, limit)
    return np.asarray(values)


def _columns(
    variables: list[Variable], batch: Batch, kept: np.ndarray, unseen: UnseenLevels
) -> np.ndarray:
    """Return the columns of predictors that are not in the batch's matrix, as (columns, n)."""
    parts = []
    for kind, run in groupby(variables, lambda variable: variable.kind):
        if kind == "category":
            parts += _indicators(list(run), batch, kept, unseen)
            continue
        names = [variable.name for variable in run]
        if kind == "date":
            numbers = np.array([batch.rules.notation(n).days(batch.column(n)) for n in names])
        else:
            numbers = batch.numbers(names)
        _refuse_unparsed(batch, kept, names, kind, np.isnan(numbers))
        parts.append(numbers if kept.all() else numbers[:, kept])
    return parts[0] if len(parts) == 1 else np.vstack(parts)


def _indicators(
    variables: list[Variable], batch: Batch, kept: np.ndarray, unseen: UnseenLevels
) -> list[np.ndarray]:
    """Return each category's columns. Text with the same levels is matched in one piece.

    A batch of a wide file has too few rows to pay for a call for each column.
    """
    alike: dict[Hashable, dict[int, pa.Array]] = {}
    for k, variable in enumerate(variables):
        if variable.levels and isinstance(variable.levels[0], str):
            column = batch.column(variable.name)
            key = variable.levels, variable.missing_is_level, column.type.id
            alike.setdefault(key, {})[k] = column
    parts: dict[int, np.ndarray] = {}
    for group in alike.values():
        first = next(iter(group))
        if len(group) > 1 and columns.is_text(group[first]):
            codes = variables[first].exact_codes(pa.concat_arrays(list(group.values())))
            codes = codes.reshape(len(group), batch.n_rows)[:, kept]
            found = zip(group, variables[first].indicators(codes), strict=True)
            parts.update(compress(found, (codes != UNSEEN).all(axis=1)))
    return [
        parts[k] if k in parts else variable.indicators(variable.codes(batch, kept, unseen))
        for k, variable in enumerate(variables)
    ]


def _refuse_unparsed(
    batch: Batch, kept: np.ndarray, names: list[str], kind: str, is_nan: np.ndarray
) -> None:
    """Refuse the first value that is not missing, and yet gave no number."""
    for name, n_nan, unread in zip(names, is_nan.sum(axis=1).tolist(), is_nan, strict=True):
        if not n_nan or n_nan == (column := batch.column(name)).null_count:
            continue
        if (bad := unread & kept & ~columns.is_missing(column)).any():
            row = int(bad.argmax())
            setting = "date_format" if kind == "date" else "decimal"
            raise InputError(
                f"Predictor {name!r} must be a {kind}, but {batch.place(row)} has "
                f"{column[row].as_py()!r:.60}. Add it to na_values, or set {setting}."
            )
