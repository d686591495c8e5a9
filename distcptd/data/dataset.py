"""The user's description of a table and of the part that each column plays."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, TypeAlias

from distcptd import checks, storage
from distcptd.errors import InputError

Names: TypeAlias = str | Iterable[str] | None


def _names(setting: str, value: Names) -> tuple[str, ...] | None:
    if value is None:
        return None
    names = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"{setting} must hold column names, not {name!r}.")
    return names


@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """A table, and which of its columns are responses, predictors and weights.

    Nothing is read until a fit or a prediction needs it. Names may be globs such as
    ``"Class*"``; an exact name wins over a glob.

    Parameters
    ----------
    source
        A file, folder or glob at any fsspec address, or a list of them: Parquet, Arrow, CSV,
        TSV or ARFF. Or a pandas, Polars or Arrow table, or a Ray Dataset.
    responses
        The outcomes. Not needed to predict, nor for an ARFF file that names its labels.
    predictors
        By default, every other column. An empty list gives a latent class model.
    exclude
        Columns that are not predictors, such as an ID.
    weight
        A column of row weights.
    categorical
        Numeric columns whose values are codes.
    where
        Keeps the rows that meet a condition, such as ``"age >= 18 and site != 'B'"``.
    missing
        For a missing predictor: ``"impute"`` the mean or a level of its own, ``"drop"`` the
        row, or raise an ``"error"``.
    na_values
        The values that mean "missing", in place of the usual ones. An empty field always does.
    date_format
        How text spells dates that are not ISO 8601, such as ``"%d/%m/%Y"``.
    delimiter, decimal, encoding, header, skip_lines
        How a text file is written. Each is detected unless given.
    storage_options
        Passed to fsspec. They are never shown or saved.
    """

    source: Any
    responses: Names = None
    _: KW_ONLY
    predictors: Names = None
    exclude: Names = None
    weight: str | None = None
    categorical: Names = None
    where: str | None = None
    missing: str = "impute"
    na_values: Any = None
    date_format: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_lines: int | None = None
    storage_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for setting in ("responses", "predictors", "exclude", "categorical"):
            object.__setattr__(self, setting, _names(setting, getattr(self, setting)))
        if self.na_values is not None:
            single = isinstance(self.na_values, str) or not isinstance(self.na_values, Iterable)
            markers = [self.na_values] if single else self.na_values
            object.__setattr__(self, "na_values", tuple(str(marker) for marker in markers))
        for setting in ("weight", "where", "date_format", "delimiter", "encoding"):
            if not isinstance(value := getattr(self, setting), str | None):
                raise InputError(f"{setting} must be a string, not a {type(value).__name__}.")
        checks.choice("missing", self.missing, ("impute", "drop", "error"))
        if self.decimal is not None:
            checks.choice("decimal", self.decimal, (".", ","))
        if self.header is not None:
            checks.switch("header", self.header)
        if self.skip_lines is not None:
            checks.whole_number("skip_lines", self.skip_lines, least=0)
        if not isinstance(self.storage_options, Mapping | None):
            raise InputError("storage_options must be a dictionary.")

    @property
    def addresses(self) -> list[str] | None:
        """The files, folders or globs to read; None if the source is a table in memory."""
        sources = self.source if isinstance(self.source, list | tuple) else [self.source]
        if all(isinstance(source, str | os.PathLike) for source in sources):
            return [os.fspath(source) for source in sources]
        return None

    def __repr__(self) -> str:
        names = [storage.shown(address) for address in self.addresses or ()]
        parts = [repr(names[0] if len(names) == 1 else names or type(self.source))]
        for field in fields(self)[1:]:
            if (value := getattr(self, field.name)) != field.default:
                parts.append(f"{field.name}={'...' if isinstance(value, Mapping) else repr(value)}")
        return f"Dataset({', '.join(parts)})"
