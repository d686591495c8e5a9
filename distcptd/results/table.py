"""The result of an analysis: a tidy table, with further tables, single figures and notes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data.formats import writing
from distcptd.errors import counted_rows, listing, suggestion
from distcptd.results.sections import Section, as_html, as_text


class Table:
    """What an analysis returns, such as :func:`describe` or :func:`infer`.

    It prints as text, and in a notebook as HTML. ``pandas.DataFrame`` and ``polars.DataFrame``
    take it as it is. Iterating gives each row as a dictionary, and ``table["name"]`` gives a
    column as an array, with NaN or None where there is no value.

    Attributes
    ----------
    column_names : list of str
    tables : dict
        Further tables, by name.
    statistics : dict
        Single figures, by name.
    notes : list of str
        What a reader must know of how the figures were made.
    """

    def __init__(
        self,
        rows: pa.Table,
        sections: Sequence[Section],
        tables: Mapping[str, "Table"] | None = None,
        statistics: Mapping[str, Any] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._rows = rows
        self._sections = [*sections, Section(notes)] if notes else list(sections)
        self.column_names: list[str] = rows.column_names
        self.tables = dict(tables or {})
        self.statistics = dict(statistics or {})
        self.notes = list(notes)

    @property
    def _own_sections(self) -> list[Section]:
        """Its sections without that of the notes."""
        return self._sections[:-1] if self.notes else self._sections

    def __len__(self) -> int:
        return int(self._rows.num_rows)

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return iter(self._rows.to_pylist())

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.column_names:
            hint = suggestion(str(name), self.column_names)
            raise KeyError(f"No column {name!r} among {listing(self.column_names, 20)}.{hint}")
        return np.asarray(self._rows[name].to_numpy(zero_copy_only=False))

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any:
        return self._rows.__arrow_c_stream__(requested_schema)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return as_html(self._sections)

    def summary(self) -> str:
        """Lay out the result for reading.

        Returns
        -------
        str
            The text that the command prints. It may show only the first rows of a long table.
        """
        return as_text(self._sections)

    def to_pandas(self) -> Any:
        """Convert the table to a data frame.

        Returns
        -------
        pandas.DataFrame
        """
        return self._rows.to_pandas()

    def save(self, path: storage.Address, storage_options: storage.Options = None) -> None:
        """Write the table to a file. The write is atomic.

        Parameters
        ----------
        path
            A local path or any fsspec address, which ends in .csv, .tsv or .parquet.
        storage_options
            Options for fsspec, such as credentials.
        """
        writing.check_output(path, storage_options)
        writing.write_tables([self._rows], path, storage_options)


def rows_of(types: Mapping[str, type], columns: Mapping[str, Any]) -> pa.Table:
    """Return the ``columns`` that ``types`` names, as text, integers or floats. NaN is null."""
    arrow = {str: pa.string(), int: pa.int64(), float: pa.float64()}
    return pa.table(
        {
            name: pa.array(columns[name], arrow[kind], from_pandas=True)
            for name, kind in types.items()
        }
    )


def of_records(types: Mapping[str, type], records: Sequence[Mapping[str, Any]]) -> pa.Table:
    """As :func:`rows_of`, from a dictionary for each row. What one lacks is null."""
    return rows_of(types, {name: [record.get(name) for record in records] for name in types})


def named(rows: pa.Table, names: Sequence[str]) -> pa.Table:
    """Put the components' ``names``, if they have any, in the place of their numbers."""
    for k, column in enumerate(rows.column_names if names else ()):
        if column in ("component", "most_likely", "versus"):
            rows = rows.set_column(k, column, pa.array([None, *names]).take(rows[column]))
    return rows


def with_interval(*numbers: Any, as_percent: bool = False, digits: int | None = None) -> str:
    """Format an estimate and any interval, with enough ``digits`` to tell the ends apart."""
    values = np.array([*numbers, None, None][:3], float) * (100 if as_percent else 1)
    if np.isnan(values[0]):
        return ""
    width = values[2] - values[1]
    if digits is None:
        size = np.nanmax(np.abs(values)) or 1
        digits = max(1 - math.floor(math.log10(size)), 1 if as_percent or size >= 10 else 2)
        digits = max(digits, -math.floor(math.log10(width / 2))) if 0 < width < np.inf else digits
        digits = min(digits, 4 if as_percent else 8)
    texts = [f"{value:z,.{digits}f}" if abs(value) < 1e9 else f"{value:.1e}" for value in values]
    return texts[0] if np.isnan(width) else "{} ({} to {})".format(*texts)


def number(value: Any, digits: int = 3) -> str:
    """Format a value for a table: a float with about this many decimals, and nothing for none."""
    if value is None or value != value:
        return ""
    if not isinstance(value, float):
        return f"{value:,}" if isinstance(value, int) else str(value)
    if value and math.isfinite(value) and not 10.0 ** (1 - digits) / 10 <= abs(value) < 1e10:
        return f"{value:.1e}" if digits > 1 or abs(value) > 1 else f"{value:.{digits}f}"
    return f"{value:,.{digits}f}"


def p_value(value: float | None) -> str:
    if value is None or value != value:
        return ""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def interval(low: float | None, high: float | None, digits: int = 3) -> str:
    ends = number(low, digits), number(high, digits)
    return " to ".join(ends) if all(ends) else ""


def with_sampling(text: str, statistics: Mapping[str, Any]) -> str:
    """Add to a line how the rows were weighted, clustered and chosen, if they were."""
    return f"{text}; {statistics['sampling']}" if statistics["sampling"] else text


def fit_line(statistics: Mapping[str, Any]) -> str:
    sizes = counted_rows(statistics["n_rows"], statistics.get("n_people"))
    sizes += f", {statistics['n_parameters']:,} parameters"
    return with_sampling(f"{sizes}, log-likelihood {statistics['log_likelihood']:,.2f}", statistics)


def first_of(shown: int, total: int) -> str:
    """Say, after a title, that a table is cut, if it is."""
    return f" (the first {shown:,} of {total:,})" if total > shown else ""
