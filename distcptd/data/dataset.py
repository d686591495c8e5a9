"""The user's description of a table and of the role of each of its columns."""

import datetime
import os
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, TypeAlias

from distcptd.errors import InputError
from distcptd.pickles import exported
from distcptd.settings import checks, parsing
from distcptd.settings.declaration import Flag, checked_values, declarations, describing, setting

Names: TypeAlias = str | Iterable[str] | None


def _codes(value: Any) -> tuple[str, ...]:
    codes = tuple(map(str, checks.as_tuple(value)))
    for code in codes:
        if code.encode(errors="replace").decode() != code:
            raise InputError(f"na_values holds {code!r:.60}, which is not valid Unicode.")
    return codes


def _missing_codes(name: str, value: Any) -> Any:
    if isinstance(value, parsing.TypedCodes):
        return parsing.TypedCodes(map(_codes, value))
    by_column = checks.by_label(name, value)
    # A Series of codes, such as a column of a code book, is numbered and names no columns.
    if by_column is None or (not isinstance(value, Mapping) and value.index.dtype.kind == "i"):
        return _codes(value)
    return {checks.column_name(name, key): _codes(codes) for key, codes in by_column.items()}


def _separators(name: str, value: Any) -> dict[str, str | None]:
    given = checks.by_label(name, value)
    if given is None:
        return dict.fromkeys(checks.column_names(name, value))
    for column, separator in given.items():
        if separator is not None and not (isinstance(separator, str) and separator):
            raise InputError(
                f"{name} needs a separator such as '|' for {column!r}, not {separator!r:.60}."
            )
    return {checks.column_name(name, column): separator for column, separator in given.items()}


def _by_column(name: str, value: Any, example: str) -> dict[str, Any]:
    if (given := checks.by_label(name, value)) is None:
        raise InputError(f"{name} must be a dictionary such as {example}, not {value!r:.60}.")
    return {checks.column_name(name, column): item for column, item in given.items()}


def _pooled(name: str, value: Any) -> dict[str, tuple[str, ...]]:
    given = _by_column(name, value, "{'dx': 'dx??'}")
    pooled = {column: tuple(checks.column_names(name, parts)) for column, parts in given.items()}
    if not (all(pooled) and all(pooled.values())):
        raise InputError(f"{name} needs a name and some columns, such as {{'dx': 'dx??'}}.")
    return pooled


def _code_maps(name: str, value: Any) -> dict[str, Any]:
    maps = _by_column(name, value, "{'dx': 3}")
    for column, given in maps.items():
        if (groups := checks.by_label(name, given)) is not None:
            maps[column] = groups
        elif not (isinstance(given, str | os.PathLike) or hasattr(given, "columns")):
            maps[column] = checks.whole_number(f"A number of characters in {name}", given)
    return maps


def _name_or_number(name: str, value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if checks.is_switch(value) or not isinstance(value, str | Integral):
        raise InputError(f"{name} must be text or a whole number, not {value!r:.60}.")
    return str(value)


def _dictionary(name: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must be a dictionary.")
    return value


@exported
@describing()
@dataclass(frozen=True, repr=False, eq=False)
class Dataset:
    """A table, and which of its columns are responses, predictors and weights.

    Nothing is read until a fit or a prediction needs it. Names may be globs such as
    ``"Class*"``, and an exact name wins over a glob.

    Parameters
    ----------
    source
        A file, folder or glob at any fsspec address, or a list of them: Parquet, Arrow, CSV,
        ARFF, SPSS, Stata, SAS or Excel files, or Delta or Iceberg tables. Or a pandas, Polars or
        Arrow table, a Ray Dataset or a Dask data frame.
    {settings}
    """

    source: Any
    responses: Names = setting(
        None,
        checks.column_names,
        "The outcome columns, as names or globs. An ARFF file may name its own.",
        in_python="They are not needed to predict.",
        flag=parsing.NAMES,
    )
    _: KW_ONLY
    predictors: Names = setting(
        None,
        checks.column_names,
        "The predictor columns. By default, every column without another role is one. "
        "With none, the model is a latent class model.",
        flag=replace(parsing.NAMES, metavar="NAMES|''"),
    )
    exclude: Names = setting(
        None,
        checks.column_names,
        "Columns to leave out of the predictors, such as an ID.",
        flag=parsing.NAMES,
    )
    weight: str | None = setting(
        None,
        checks.column_name,
        "The column that holds each row's sampling weight. "
        "A model that is applied to data takes its own, unless this is ''.",
        flag=Flag(metavar="NAME"),
    )
    count: str | None = setting(
        None,
        checks.column_name,
        "The column that says how many identical rows each row stands for, in a frequency table. "
        "A model that is applied to data takes its own, unless this is ''.",
        flag=Flag(metavar="NAME"),
    )
    categorical: Names = setting(
        None,
        checks.column_names,
        "Predictors to read as categories, although their values are numbers.",
        flag=parsing.NAMES,
    )
    where: str | None = setting(
        None,
        checks.string,
        "Keep only the rows that meet a condition, such as \"age >= 18 and site != 'B'\".",
    )
    missing: str = setting(
        "impute",
        checks.one_of("impute", "drop", "error"),
        "What happens to a missing predictor. 'impute' gives it the mean or a level of its own, "
        "'drop' leaves the row out, and 'error' refuses the data.",
    )
    na_values: Any = setting(
        None,
        _missing_codes,
        "The values that mean missing, in place of the usual ones. An empty field always does.",
        in_python="A dictionary such as {'smoker': [7, 9], '*': ['NA']} gives them by column, "
        "and a column that it does not name keeps the usual ones.",
        flag=Flag(
            parsing.missing_codes,
            repeatable=True,
            metavar="[NAME=]VALUES",
            help="The values that mean missing, in place of the usual ones. An empty field always "
            "does. With NAME=, as in smoker=7,9, they are those of that column.",
        ),
    )
    multi_valued: Any = setting(
        None,
        _separators,
        "Columns whose cells list several labels, each with its separator. Such a column becomes "
        "a binary one for each label, named as findings.Edema is. A list column needs no mention.",
        in_python="It is a dictionary, such as {'findings': '|'}.",
        flag=Flag(parsing.separators, repeatable=True, metavar="NAME=SEPARATOR"),
    )
    pooled: Any = setting(
        None,
        _pooled,
        "Columns that hold one code each, and the name of the multi-valued column that they make "
        "together. A blank cell is no label.",
        in_python="It is a dictionary, such as {'dx': 'dx??'}.",
        flag=Flag(parsing.named_names, repeatable=True, metavar="NAME=COLUMNS"),
    )
    code_map: Any = setting(
        None,
        _code_maps,
        "For a multi-valued or pooled column, how many first characters of a code make its label, "
        "or a table of two columns: codes and their groups. Codes that it lacks are left out. "
        "The model keeps the map.",
        in_python="It is a dictionary, such as {'dx': 3} or {'dx': 'groups.csv'}. A mapping from "
        "each code to its group, or to a list of groups, does as well.",
        flag=Flag(parsing.code_maps, repeatable=True, metavar="NAME=LENGTH|FILE"),
    )
    min_cases: int | None = setting(
        None,
        checks.whole_number,
        "A fit leaves out the labels, and the responses of zeros and ones, that fewer rows have.",
    )
    value_labels: bool = setting(
        True,
        checks.switch,
        "Whether the value labels of an SPSS, Stata or SAS file take the place of their codes.",
    )
    sheet: Any = setting(
        None,
        _name_or_number,
        "A workbook's sheet: its name, a glob, or its place from 1. "
        "By default it is the one that has the columns asked for.",
        flag=Flag(parsing.as_typed, metavar="NAME"),
    )
    snapshot: Any = setting(
        None,
        _name_or_number,
        "The version of a Delta table, the snapshot ID, tag or branch of an Iceberg table, or a "
        "time such as 2026-01-31T12:00, in UTC. By default the current one is read.",
        flag=Flag(parsing.as_typed, metavar="VERSION"),
    )
    merge_case: bool | None = setting(
        None,
        checks.switch,
        "Whether levels that differ only in case or surrounding space are one. By default, words "
        "such as Yes and YES are, with a warning, and codes such as Aa and AA are not.",
    )
    date_format: str | None = setting(
        None,
        checks.string,
        "The format of dates, such as %d/%m/%Y, where a column leaves it open.",
    )
    delimiter: str | None = setting(
        None,
        checks.string,
        "The character between a text file's fields. By default it is detected.",
    )
    decimal: str | None = setting(
        None,
        checks.one_of(".", ","),
        "A text file's decimal sign, '.' or ','. By default it is detected.",
    )
    encoding: str | None = setting(
        None,
        checks.string,
        "A text file's character encoding, such as cp1251. By default it is detected.",
    )
    header: bool | None = setting(
        None,
        checks.switch,
        "Whether a text file's first row holds the columns' names. By default this is detected.",
    )
    skip_lines: int | None = setting(
        None,
        partial(checks.whole_number, least=0),
        "The number of lines above the header of a text file or a sheet. By default it is found.",
    )
    storage_options: Mapping[str, Any] | None = setting(
        None,
        _dictionary,
        "Options for fsspec, such as credentials. They are never shown or saved.",
        flag=Flag(
            parsing.storage_options,
            repeatable=True,
            metavar="TEXT",
            help="Options for fsspec, such as credentials. "
            "Give KEY=VALUE, a JSON object, or @FILE that holds one.",
        ),
    )

    def __post_init__(self) -> None:
        vars(self).update(checked_values(Dataset, vars(self)))

    @property
    def addresses(self) -> list[str] | None:
        """The files, folders or globs to read, or None if the source is a table in memory."""
        sources = self.source if isinstance(self.source, list | tuple) else [self.source]
        if all(isinstance(source, str | os.PathLike) for source in sources):
            return [os.fspath(source) for source in sources]
        return None

    def __repr__(self) -> str:
        from distcptd.storage import shown  # this imports fsspec, which --help need not wait for

        names = [shown(address) for address in self.addresses or ()]
        parts = [repr(names[0] if len(names) == 1 else names or type(self.source))]
        for name, declared in declarations(Dataset).items():
            if (value := getattr(self, name)) != declared.default:
                parts.append(f"{name}={'...' if name == 'storage_options' else repr(value):.300}")
        return f"Dataset({', '.join(parts)})"
