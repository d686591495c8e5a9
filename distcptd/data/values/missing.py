"""The codes that stand for a missing value."""

import re
import string
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import scipy.sparse

from distcptd.data.values import columns, comparison
from distcptd.data.values.notation import Notation

# Excel's and LibreOffice's, and those of Excel in German, French and Spanish. No data means them.
SPREADSHEET_ERRORS = (
    *("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!", "#CALC!"),
    *("#GETTING_DATA", "#FIELD!", "#BLOCKED!", "#CONNECT!", "#BUSY!", "#UNKNOWN!", "#ERROR!"),
    *(f"Err:{number}" for number in range(501, 541)),
    *("#NV", "#WERT!", "#BEZUG!", "#ZAHL!", "#VALEUR!", "#NOMBRE!", "#NOM?", "#NUL!"),
    *("#N/D", "#¡DIV/0!", "#¡VALOR!", "#¡REF!", "#¡NUM!", "#¡NULO!", "#¿NOMBRE?"),
)
# Stata's and SAS's kinds of missing value. They are missing in typed text too.
TAGGED = ("._", *(f".{letter}" for letter in string.ascii_letters))
# A file without types has no other way to say that a value is missing.
IN_TEXT_FILES = (
    *("NA", "N/A", "n/a", "<NA>", "NaN", "nan", "NAN", "-nan", "-NaN", "NaT", "NULL", "null"),
    *("\\N", "?", ".", "#NA", "1.#IND", "-1.#IND", "1.#QNAN", "-1.#QNAN"),
    *TAGGED,
)


def _in_text(texts: pa.Array, codes: Sequence[str], notation: Notation) -> np.ndarray:
    """Return which texts are one of ``codes``. Among words, 99 is "99.0" but not "099"."""
    found = np.array(pc.is_in(pc.utf8_trim_whitespace(texts), pa.array(["", *codes], texts.type)))
    spellings = [code for code in codes if code[:1] in "+-0123456789" or code[1:2].isdigit()]
    if not spellings:
        return found
    plain = [comparison.number_of(code) for code in spellings if not re.match("[-+]?0[0-9]", code)]
    among = comparison.among_plain_numbers if notation.has_words else comparison.among_numbers
    by_value = among(texts, {number for number in plain if number is not None}, notation)
    return np.asarray(found | by_value | comparison.among_dates(texts, spellings, notation))


def without(column: pa.Array, codes: Sequence[str], notation: Notation) -> pa.Array:
    """Return a decoded column with null in place of ``codes``, and of text that is blank."""
    if columns.is_text(column):
        return columns.nulled(column, _in_text(column, codes, notation))
    if not codes or pa.types.is_boolean(column.type) or pa.types.is_null(column.type):
        return column
    if comparison.is_dated(column) and not columns.extension(column.type):
        return columns.nulled(column, comparison.among_dates(column, codes, notation))
    return columns.nulled(column, comparison.equals_any(column, codes, notation, merge_case=False))


def without_labels(labels: pa.Array, codes: Sequence[str]) -> pa.Array:
    """Return value labels with null in place of those ``codes`` that are words."""
    words = [code for code in codes if comparison.number_of(code) is None]
    return columns.nulled(labels, _in_text(labels, words, Notation()))


def matrix_without(matrix: Any, places: dict[tuple[str, ...], list[int]]) -> Any:
    """Return a dense or CSR matrix with NaN for codes. ``places`` lists each set's columns."""
    numbers = {
        codes: [number for number in map(comparison.number_of, codes) if number is not None]
        for codes in places
    }
    if not any(numbers.values()):
        return matrix
    matrix = matrix.astype(matrix.dtype if matrix.dtype.kind == "f" else np.float64)
    sparse = scipy.sparse.issparse(matrix)
    cells = matrix.data if sparse else matrix
    for codes, chosen in places.items():
        in_columns = np.isin(matrix.indices if sparse else np.arange(matrix.shape[1]), chosen)
        is_code = np.isin(cells, comparison.rounded_as(matrix.dtype.type, numbers[codes]))
        cells[in_columns & is_code] = np.nan
    return matrix
