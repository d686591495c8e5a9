"""Telling how each column of text writes its numbers and dates, from the column itself.

1,234 and 03/04/2020 each have two readings, but one 1,234.5 or 13/04/2020 in the column leaves
one. The first rows usually show it. A column that they leave open is read on until some row does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from enum import IntFlag, auto
from functools import cache, partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.batch import Batch
from distcptd.data.formats.fragment import Kind
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import Span
from distcptd.data.values import dates
from distcptd.data.values.columns import is_text, matches
from distcptd.data.values.labels import NUMBER
from distcptd.data.values.notation import Notation, ascii_digits
from distcptd.data.values.rules import ParseRules

_FIRST_CELLS = 2**17
_LEAST_FIRST_ROWS = 4
_MOST_FIRST_ROWS = 1000
# A few values such as 1,2 and 2,3 may be the ticked boxes of a question, and no decimals.
_TWO_ANSWERS = "^[1-9][0-9]?,[1-9][0-9]?$"
_MOST_ANSWERS = 20


class _Seen(IntFlag):
    """What some value of a column is or shows."""

    NOTHING = 0
    WORD = auto()
    DECIMAL_POINT = auto()
    DECIMAL_COMMA = auto()
    TWO_ANSWERS = auto()
    EITHER_POINT = auto()
    EITHER_COMMA = auto()
    SEPARATOR = auto()
    LEADING_ZERO = auto()
    DAY_FIRST = auto()
    MONTH_FIRST = auto()
    EITHER_ORDER = auto()


_SIGNS = {_Seen.DECIMAL_POINT: ".", _Seen.DECIMAL_COMMA: ","}
_ORDERS = {_Seen.DAY_FIRST: dates.DAY_FIRST, _Seen.MONTH_FIRST: dates.MONTH_FIRST}
_ANY_SIGN = _Seen.DECIMAL_POINT | _Seen.DECIMAL_COMMA
_ANY_ORDER = _Seen.DAY_FIRST | _Seen.MONTH_FIRST
_LOCAL = _Seen.SEPARATOR | _ANY_ORDER
# What a file with this decimal sign cannot read, unless other values show the notation.
_AMBIGUOUS = {".": _Seen.EITHER_COMMA, ",": _Seen.EITHER_POINT}


def _of_values(texts: pa.Array) -> np.ndarray:
    """Return what each text shows, as the bits of :class:`_Seen`."""
    texts = ascii_digits(texts)
    with_point, with_comma = (
        np.asarray(Notation(sign, True).standard(texts).is_valid()) for sign in ".,"
    )
    either = with_point & with_comma
    is_number = with_point | with_comma
    two_answers = matches(texts, _TWO_ANSWERS)
    shown = {
        _Seen.WORD: ~is_number,
        _Seen.DECIMAL_POINT: with_point & ~with_comma & matches(texts, "[.,]"),
        _Seen.DECIMAL_COMMA: with_comma & ~with_point & ~two_answers,
        _Seen.TWO_ANSWERS: two_answers,
        _Seen.EITHER_POINT: either & matches(texts, "[.]"),
        _Seen.EITHER_COMMA: either & matches(texts, ","),
        _Seen.SEPARATOR: is_number & ~matches(texts, NUMBER),
        _Seen.LEADING_ZERO: is_number & matches(texts, "^0[0-9]"),
        _Seen.EITHER_ORDER: matches(texts, dates.EITHER_ORDER),
        **{seen: matches(texts, dates.SHOWS_ORDER[order]) for seen, order in _ORDERS.items()},
    }
    return np.asarray(sum(where * int(seen) for seen, where in shown.items()))


def _of_columns(batch: Batch, names: Sequence[str]) -> dict[str, _Seen]:
    """Return what each of the columns that are text shows. They are looked at in one piece."""
    texts = {name: column for name in names if is_text(column := batch.column(name))}
    if not texts:
        return {}
    alike = list(texts.values())
    if len({column.type.id for column in alike}) > 1:
        alike = [column.cast(pa.large_string()) for column in alike]
    whole = pa.concat_arrays(alike)
    encoded = whole.dictionary_encode()
    indices = encoded.indices.fill_null(-1).to_numpy().reshape(len(texts), batch.n_rows)
    bits = np.bitwise_or.reduce(np.append(_of_values(encoded.dictionary), 0)[indices], axis=1)
    found = dict(zip(texts, map(_Seen, bits.tolist()), strict=True))
    names = list(texts)
    for k in np.flatnonzero(bits & (_Seen.TWO_ANSWERS | _Seen.LEADING_ZERO).value).tolist():
        name = names[k]
        if _Seen.TWO_ANSWERS in found[name] and len(set(indices[k])) > _MOST_ANSWERS:
            found[name] |= _Seen.DECIMAL_COMMA
        # Numbers may be padded to one width. Zeros before numbers of several widths make codes.
        widths = pc.unique(pc.utf8_length(texts[name]).drop_null())
        if _Seen.LEADING_ZERO in found[name] and len(widths) > 1:
            found[name] |= _Seen.WORD
    return found


def _is_open(seen: _Seen, rules: ParseRules, decimal: str) -> bool:
    """Whether a column has values that cannot be read until it shows more."""
    if seen & _Seen.EITHER_ORDER and not (seen & _ANY_ORDER or rules.date_format):
        return True
    return bool(seen & _AMBIGUOUS[decimal] and not (seen & _ANY_SIGN or rules.decimal))


def _batches(spans: Sequence[Span], names: Sequence[str]) -> Iterator[Batch]:
    return (batch for span in spans for batch in span.batches(names))


def _look(spans: Sequence[Span], names: Sequence[str], read_on: bool) -> dict[str, _Seen]:
    """Return what the first rows show, and for the columns that those leave open, later ones."""
    first = spans[0]
    decimal = first.fragment.metadata.decimal
    n_rows = min(_MOST_FIRST_ROWS, max(_LEAST_FIRST_ROWS, _FIRST_CELLS // len(names)))
    found = dict.fromkeys(names, _Seen.NOTHING)
    if (batch := next(first.batches(names, most=n_rows), None)) is not None:
        found |= _of_columns(batch, names)

    def is_open(name: str) -> bool:
        shows_nothing = not found[name] & (_ANY_SIGN | _ANY_ORDER)
        return (read_on and shows_nothing) or _is_open(found[name], first.rules, decimal)

    if open_names := list(filter(is_open, names)):
        for batch in _batches(spans, open_names):
            for name, seen in _of_columns(batch, open_names).items():
                found[name] |= seen
            if not any(map(is_open, open_names)):
                break
    return found


def _notation(span: Span, seen: _Seen, kind: Kind, fitted: Notation | None) -> Notation:
    """Return a column's notation. Where it shows none, the one that a model ``fitted`` serves."""
    rules = span.rules
    fitted = fitted or Notation()
    usual = span.fragment.metadata.decimal
    sign = rules.decimal or _SIGNS.get(seen & _ANY_SIGN)
    if sign is None and fitted.is_certain and not seen & _ANY_SIGN:
        sign = fitted.decimal if fitted.decimal == usual or seen & _AMBIGUOUS[usual] else None
    order = _ORDERS.get(seen & _ANY_ORDER) if seen & _ANY_ORDER else fitted.date_order
    has_words = _Seen.WORD in seen or kind is not Kind.TEXT
    zeros = _Seen.LEADING_ZERO in seen
    return Notation(sign or usual, sign is not None, rules.date_format, order, has_words, zeros)


def _rules_with_notations(spans: Sequence[Span], names: Sequence[str], read_on: bool) -> ParseRules:
    first = spans[0]
    rules = first.rules
    notations = dict(rules.notations)
    local = dict(rules.local_notations)
    notation_of = cache(partial(_notation, first))
    for name, seen in _look(spans, names, read_on).items():
        notations[name] = notation_of(seen, first.kinds[name], local.get(name))
        if seen & _LOCAL:
            local[name] = notations[name]
    return replace(rules, notations=notations, local_notations=local)


def with_notations(source: Source, columns: Sequence[str], read_on: bool = False) -> Source:
    """Return ``source`` with the notation of each of ``columns`` that holds text.

    Files that seem to have decimal commas are judged apart from the others. If the columns are
    ``read_on``, since later rows could not be read, they are read on until they show a notation.
    """
    spans = list(source.spans)
    for decimal in ".,":
        alike = [k for k, span in enumerate(spans) if span.fragment.metadata.decimal == decimal]
        texts = [
            name
            for name in dict.fromkeys(columns)
            if alike and not source.kinds[name].isdisjoint((Kind.TEXT, Kind.LABEL))
        ]
        if texts:
            # A text file comes first, since its first rows are the ones that are looked at.
            alike.sort(key=lambda k: spans[k].fragment.metadata.schema is not None)
            rules = _rules_with_notations([spans[k] for k in alike], texts, read_on)
            for k in alike:
                spans[k] = replace(spans[k], rules=rules)
    return Source(source.name, tuple(spans))
