"""A ``Dataset``'s ``pooled`` and ``code_map``, which say how multi-valued columns are read."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from distcptd.data.dataset import Dataset
from distcptd.data.inputs.multi_valued import list_columns
from distcptd.data.inputs.roles import matching
from distcptd.data.sources.opening import open_source
from distcptd.data.sources.source import Source
from distcptd.data.values import columns
from distcptd.data.values.lists import CodeMap, LabelList, code_text
from distcptd.errors import InputError, listing, suggestion
from distcptd.settings import checks
from distcptd.settings.names import Spellings


def _pairs_in_table(table: Any, dataset: Dataset) -> Iterator[tuple[Any, Any]]:
    """Return the rows of a table of two columns, besides any that are blank.

    A text file's first row counts too. Were it a header, it is a code that no row has.
    """
    source = open_source(Dataset(table, header=False, storage_options=dataset.storage_options))
    names = [name for name in source.kinds if name not in source.row_labels]
    batches = [batch for span in source.spans for batch in span.batches([], verbatim=names)]
    found = [
        [value for batch in batches for value in columns.decoded(batch.verbatim[name]).to_pylist()]
        for name in names
    ]
    found = [values for values in found if any(value not in (None, "") for value in values)]
    if len(found) != 2:
        raise InputError(
            f"A code map needs two columns, the codes and their groups, but {source.name} has "
            f"{len(found)}."
        )
    return zip(*found, strict=True)


def _code_map(name: str, given: Any, dataset: Dataset) -> CodeMap:
    if isinstance(given, int):
        return given
    groups: dict[str, dict[str, None]] = {}
    pairs = given.items() if isinstance(given, Mapping) else _pairs_in_table(given, dataset)
    for code, own in pairs:
        labels = [label for label in map(code_text, checks.as_tuple(own)) if label]
        if labels and (text := code_text(code)):
            groups.setdefault(text, {}).update(dict.fromkeys(labels))
    if not groups:
        raise InputError(f"The code map of {name!r} gives no code a group.")
    return {code: tuple(labels) for code, labels in groups.items()}


def check_pooled(dataset: Dataset, source: Source) -> None:
    """Refuse a ``pooled`` column whose name is taken, or whose parts are not single codes."""
    for name, patterns in (dataset.pooled or {}).items():
        if source.column_named(name) in source.kinds:
            raise InputError(
                f"{source.name} already has a column {name!r}. Pool under another name."
            )
        lists = list_columns(dataset.multi_valued, source)
        if both := [part for part in matching(patterns, source, "pooled") if part in lists]:
            raise InputError(f"Column {both[0]!r} lists several labels, so it cannot be pooled.")


def as_given(dataset: Dataset, lists: Mapping[str, LabelList]) -> dict[str, LabelList]:
    """Return ``lists`` with the ``pooled`` columns and the code maps of ``dataset``."""
    lists = dict(lists)
    for name, patterns in (dataset.pooled or {}).items():
        lists[name] = replace(lists.get(name, LabelList(None)), pooled=patterns)
    for pattern, given in (dataset.code_map or {}).items():
        if not (names := Spellings(lists).matching(pattern, "The table")):
            hint = suggestion(pattern, lists) or (f" There are: {listing(lists)}." if lists else "")
            raise InputError(
                f"code_map names {pattern!r}, which is no multi-valued or pooled column.{hint} To "
                "map a column of single codes, pool it by itself."
            )
        code_map = _code_map(pattern, given, dataset)
        lists |= {name: replace(lists[name], code_map=code_map) for name in names}
    return lists
