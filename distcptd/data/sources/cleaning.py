"""Turning a batch as it is stored into one as it is meant.

Missing codes become null, codes get their value labels, and lists become a column for each label.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.values import missing
from distcptd.data.values.columns import decoded, is_missing, is_ordered, is_text, nulled
from distcptd.data.values.lists import Cells
from distcptd.data.values.notation import Notation
from distcptd.data.values.rules import ParseRules
from distcptd.data.values.sparse_columns import SparseColumns
from distcptd.data.values.value_labels import labelled


def without_missing_codes(batch: Batch, names: Sequence[str], untyped: Collection[str]) -> Batch:
    """Return the columns ``names`` with null for missing codes.

    Those that are ``untyped``, as in a text file, are treated many at a time.
    """
    rules = batch.rules
    read = {name: batch.columns[name] for name in names if name in batch.columns}
    clean = {}
    alike: dict[tuple[tuple[str, ...], Notation], list[str]] = {}
    for name, column in read.items():
        if name in untyped:
            key = rules.text_codes(name, True), rules.notation(name)
            alike.setdefault(key, []).append(name)
            continue
        column = decoded(column)
        codes = rules.text_codes(name, False) if is_text(column) else rules.given_codes(name)
        clean[name] = missing.without(column, codes or (), rules.notation(name))
    for (codes, notation), group in alike.items():
        whole = pa.concat_arrays([read[name] for name in group])
        without = missing.without(whole, codes, notation)
        size = len(whole) // len(group)
        for k, name in enumerate(group):
            clean[name] = read[name] if without is whole else without.slice(k * size, size)
    orders = {name: column.dictionary for name, column in read.items() if is_ordered(column)}
    matrix = _cleaned(batch.matrix, batch.matrix_columns, rules)
    sparse = tuple(replace(s, matrix=_cleaned(s.matrix, s.places, rules)) for s in batch.sparse)
    return replace(batch, columns=clean, matrix=matrix, sparse=sparse, orders=orders)


def _cleaned(matrix: Any, columns: Mapping[str, int], rules: ParseRules) -> Any:
    if matrix is None or not (rules.na_values or rules.na_values_by_column):
        return matrix
    places: dict[tuple[str, ...], list[int]] = {}
    for name, place in columns.items():
        places.setdefault(rules.given_codes(name) or (), []).append(place)
    return missing.matrix_without(matrix, places)


def with_value_labels(batch: Batch, value_labels: Mapping[str, Mapping[Any, str]]) -> Batch:
    """Give a batch both forms of its labelled columns. What is missing in one is in both."""
    columns = dict(batch.columns)
    orders = dict(batch.orders)
    codes = {}
    labels = {}
    for name in columns.keys() & value_labels.keys():
        texts, order = labelled(columns[name], value_labels[name])
        labels[name] = missing.without_labels(texts, batch.rules.given_codes(name) or ())
        columns[name] = codes[name] = nulled(columns[name], is_missing(labels[name]))
        if name in batch.rules.labelled:
            columns[name] = labels[name]
            orders[name] = order
    return replace(batch, columns=columns, orders=orders, codes=codes, labels=labels)


def with_label_columns(batch: Batch, name: str, cells: Cells, places: Mapping[str, int]) -> Batch:
    """Add binary columns for a multi-valued column: for each name, the label at its place."""
    rules = batch.rules
    matrix, unlisted = rules.lists[name].indicators(cells, rules.merge_case)
    sparse = [wanted for wanted in places if wanted in rules.in_matrix]
    others = {wanted: place for wanted, place in places.items() if wanted not in rules.in_matrix}
    batch = replace(
        batch,
        sparse=(*batch.sparse, SparseColumns(matrix, others, pa.int8(), cells.is_missing)),
        cells={**batch.cells, name: cells},
        unlisted={**batch.unlisted, name: [*unlisted, *cells.unmapped]},
    )
    if not sparse:
        return batch
    matrix = matrix[:, [places[wanted] for wanted in sparse]]
    unknown = scipy.sparse.csr_array(np.where(cells.is_missing, np.nan, 0)[:, None])
    matrix = matrix + unknown @ scipy.sparse.csr_array(np.ones((1, len(sparse))))
    earlier = [] if batch.matrix is None else [scipy.sparse.csr_array(batch.matrix)]
    first = sum(part.shape[1] for part in earlier)
    whole = scipy.sparse.hstack([*earlier, matrix], "csr", np.float64)
    whole.sort_indices()
    new = {wanted: first + k for k, wanted in enumerate(sparse)}
    known = batch.matrix_columns if earlier else {}
    return replace(batch, matrix=whole, matrix_columns={**known, **new})
