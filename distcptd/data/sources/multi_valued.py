"""Finding the labels of multi-valued columns, which takes a reading of those columns."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace

from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.input_table import InputTable
from distcptd.data.sources.roles import matching
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Source
from distcptd.data.values import labels
from distcptd.data.values.lists import LabelList, label_column_name
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.settings.names import caseless

MOST_LABELS = 100_000
# From so many predictors on, they are held as a sparse matrix.
_LEAST_SPARSE_LABELS = 64


def _counts(source: Source, row_filter: RowFilter) -> tuple[dict[str, Counter[str]], Counter[str]]:
    """Count, in the rows that are kept, each column's labels and its empty fields."""
    names = list(source.spans[0].reading.lists)
    counts: dict[str, Counter[str]] = {name: Counter() for name in names}
    n_empty: Counter[str] = Counter()
    n_rows = 0
    for span in source.spans:
        present = [name for name in names if name in span.kinds]
        for batch in span.batches(row_filter.columns, verbatim=present):
            kept = row_filter.apply(batch).kept
            n_rows += len(kept)
            for name in present:
                column = batch.verbatim[name]
                cells = span.reading.cells(name, column, span.is_untyped(name))
                found = zip(cells.labels, (kept @ cells.listed).tolist(), strict=True)
                counts[name].update({label: int(count) for label, count in found if count})
                n_empty[name] += column.null_count * span.is_untyped(name)
                if len(counts[name]) > MOST_LABELS:
                    raise InputError(
                        f"Column {name!r} lists more than the limit of {MOST_LABELS:,} labels. "
                        "Check its separator, or exclude it."
                    )
    if not n_rows:
        raise InputError(f"{source.name} has no rows.")
    return counts, n_empty


def _labels_in_order(name: str, counts: Counter[str], merge_case: bool | None) -> tuple[str, ...]:
    """Return the most frequent spelling of each label, and warn of the others."""
    alike: dict[str, Counter[str]] = {}
    for label, count in counts.items():
        alike.setdefault(labels.folded(label), Counter())[label] = count
    found = []
    merged = []
    for spellings in alike.values():
        kept = labels.one_spelling_each(spellings, merge_case)
        found += kept
        merged += [f"{label!r} as {kept[0]!r}" for label in spellings if label not in kept]
    if merged:
        warn(
            f"In {name!r}, labels that differ only in case were read as one: {listing(merged, 5)}. "
            "Set merge_case=False to keep them apart.",
            DataWarning,
        )
    are_numbers = all(label.isdecimal() and len(label) < 100 for label in found)
    return tuple(sorted(found, key=lambda label: (int(label) if are_numbers else 0, label)))


def separators(given: Mapping[str, str | None] | None, source: Source) -> dict[str, str | None]:
    """Return the separator of each column in ``multi_valued``, and None for list columns."""
    found = {name: None for name, kinds in source.kinds.items() if Kind.LIST in kinds}
    pairs = (given or {}).items()
    return found | {n: sign for key, sign in pairs for n in matching([key], source, "multi_valued")}


def with_labels(
    source: Source,
    signs: Mapping[str, str | None],
    wanted: Collection[str],
    unwanted: Collection[str] | None = (),
) -> Source:
    """Return ``source`` with a binary column for each label of the columns that ``signs`` has.

    Only those are read that the names and globs ``wanted`` refer to, and all that are not
    ``unwanted``, unless that is None.
    """
    if not signs:
        return source
    used = {name for pattern in wanted for name in source.columns_named(pattern)}
    left_out = {name for p in unwanted or () for name in source.columns_named(p)}
    lists = {
        name: LabelList(sign)
        for name, sign in signs.items()
        if name in used
        or any(caseless(pattern).startswith(f"{caseless(name)}.") for pattern in wanted)
        or (unwanted is not None and name not in left_out)
    }
    if not lists:
        return source
    counts, n_empty = _counts(source.with_reading(lists=lists), RowFilter())
    for name, listed in lists.items():
        found = _labels_in_order(name, counts[name], source.reading.merge_case)
        lists[name] = replace(listed, labels=found)
        if not found:
            raise InputError(f"Column {name!r} lists no label in any row. Exclude it.")
        for taken in source.kinds.keys() & {label_column_name(name, label) for label in found}:
            raise InputError(
                f"A label of {name!r} would become the column {taken!r}, which {source.name} "
                "already has. Rename that one."
            )
        if n_empty[name] and "" not in (source.reading.given_codes(name) or ()):
            warn(
                f"The {n_empty[name]:,} empty cells of {name!r} were read as listing no label. If "
                f"they are unknown, set na_values={{{name!r}: ['']}}, or filter them with where.",
                DataWarning,
            )
    return source.with_reading(lists=lists)


def without_filtered_labels(data: InputTable) -> InputTable:
    """Leave out the labels that only such rows have as ``where`` leaves out.

    That takes a second reading, since ``where`` may itself name the columns of labels.
    """
    source = data.source
    roles = data.roles
    reading = source.spans[0].reading
    if not reading.lists or roles.row_filter.where is None:
        return data
    counts, _ = _counts(source, RowFilter(where=roles.row_filter.where))
    present = {labels.folded(label_column_name(n, label)) for n in counts for label in counts[n]}
    absent = {name for name in reading.label_columns if labels.folded(name) not in present}
    absent -= roles.asked_for
    responses = tuple(name for name in roles.responses if name not in absent) or roles.responses
    predictors = tuple(name for name in roles.predictors if name not in absent)
    return replace(data, roles=replace(roles, responses=responses, predictors=predictors))


def with_sparse_labels(data: InputTable) -> InputTable:
    """Have the predictors that stand for labels come as a sparse matrix, if there are many."""
    first = data.source.spans[0]
    names = frozenset(name for name in data.roles.predictors if first.origin(name) != name)
    names -= data.roles.categorical
    if len(names) < _LEAST_SPARSE_LABELS:
        return data
    return replace(data, source=data.source.with_reading(in_matrix=names))
