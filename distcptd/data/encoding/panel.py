"""The columns that make a table a panel: who a row is of, when, and whether that is the end."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcptd.data.batch import Batch
from distcptd.data.encoding.variables import Variable, values_of
from distcptd.data.values import columns
from distcptd.data.values.labels import Label, by_any_number, truth
from distcptd.errors import InputError, listing
from distcptd.hashing import scrambled
from distcptd.visits import ABSORBED, PRESENT, UNKNOWN, VISIT

_STATUS = {0: PRESENT, "no": PRESENT, 1: ABSORBED, "yes": ABSORBED, None: UNKNOWN}
_NUMBERED = re.compile(r"(\D*)(\d+)(\D*)")


def person_keys(column: pa.Array) -> np.ndarray:
    """Return a positive hash of each ID. It is the same for 7, 7.0, "7" and "7.0"."""
    column = columns.decoded(column)
    if pa.types.is_floating(column.type):  # as text, large ones would get an exponent
        numbers = columns.as_numbers(column)
        is_whole = (numbers == np.floor(numbers)) & (np.abs(numbers) < 2**63)
        whole = pa.array(np.where(is_whole, numbers, 0).astype(np.int64)).cast(pa.string())
        column = whole if is_whole.all() else pc.if_else(is_whole, whole, columns.as_text(column))
    elif columns.is_text(column):
        column = pc.replace_substring_regex(column, r"^(-?[0-9]+)\.0$", r"\1")
    texts = columns.as_text(column).cast(pa.large_binary())
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int64)[texts.offset :][: len(texts) + 1]
    letters = np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]].astype(np.uint64)
    places = np.arange(edges[0], edges[-1]) - edges[:-1].repeat(np.diff(edges))
    terms = scrambled((places.astype(np.uint64) + np.uint64(1)) << np.uint64(8) | letters)
    sums = np.diff(np.append(np.uint64(0), terms.cumsum())[edges - edges[0]])
    return np.asarray((scrambled(sums) >> np.uint64(2)).view(np.int64) + 1)


def in_order_of_time(variable: Variable, is_declared: bool) -> Variable:
    """Return a column of times whose order is certain. Text may be numbered, as "wave 10" is."""
    if is_declared or len(variable.levels) < 2:
        return variable
    found = [_NUMBERED.fullmatch(str(level)) for level in variable.levels]
    numbers = [int(match[2]) for match in found if match]
    if len(set(numbers)) < len(found) or len({(m[1], m[3]) for m in found if m}) > 1:
        raise InputError(
            f"The times in {variable.name!r} have no known order: {listing(variable.levels)}. "
            "Give numbers, dates or an ordered categorical."
        )
    order = tuple(np.argsort(numbers).tolist())
    return Variable(variable.name, "category", variable.levels, order=order)


def _status(label: Label | None) -> int:
    value = None if label is None else by_any_number(truth(label))
    return _STATUS.get(value.lower() if isinstance(value, str) else value, -1)


@dataclass(frozen=True)
class Panel:
    """The columns of the settings ``subject``, ``time`` and ``absorbing``.

    ``times`` has the sorted distinct times of a fit: numbers, days since 1970, or places in the
    order of the levels.
    """

    subject: str
    time: Variable | None = None
    absorbing: str | None = None
    times: tuple[float, ...] = ()

    @property
    def columns(self) -> list[str]:
        time = self.time.name if self.time else None
        return list(filter(None, [self.subject, time, self.absorbing]))

    def label_of(self, time: float) -> Label:
        """Return a time as the user wrote it."""
        assert self.time is not None
        if self.time.levels:
            return self.time.levels[self.time.codes_in_order[int(time)]]
        if self.time.kind == "date":
            moment = np.datetime64(round(time * columns.SECONDS_IN_A_DAY), "s")
            return str(moment).removesuffix("T00:00:00")
        return int(time) if float(time).is_integer() else float(time)

    @property
    def steps(self) -> list[str]:
        """A name for each step, such as "7 to 10"."""
        return [f"{a} to {b}" for a, b in pairwise(map(self.label_of, self.times))]

    def visits(self, batch: Batch, kept: np.ndarray) -> np.ndarray:
        """Return the ``VISIT`` of each ``kept`` row, without its step. Refuse a bad value."""
        visits = np.zeros(np.count_nonzero(kept), VISIT)

        def refuse(name: str, is_bad: np.ndarray, fault: str) -> None:
            if is_bad.any():
                row = int(np.flatnonzero(kept)[is_bad.argmax()])
                value = batch.column(name)[row].as_py()
                raise InputError(fault.format(f"{name!r}", batch.place(row), f"{value!r:.60}"))

        lacking = "({}) is missing in {}. Give it, or leave the row out."
        ids = batch.column(self.subject).filter(kept)
        refuse(self.subject, columns.is_missing(ids), "The subject " + lacking)
        visits["person"] = person_keys(ids)
        if time := self.time:
            is_missing = columns.is_missing(batch.column(time.name))[kept]
            refuse(time.name, is_missing, "The time " + lacking)
            values = values_of(time, batch, kept, limit=1e100)
            refuse(time.name, np.isnan(values), "The time ({}) in {} is {}, which is new.")
            places = np.argsort(time.codes_in_order)
            visits["time"] = places[values.astype(int)] if time.levels else values
        if self.absorbing:
            labels, indices = columns.distinct(batch.column(self.absorbing).filter(kept))
            visits["status"] = status = np.array([*map(_status, labels), UNKNOWN])[indices]
            fault = "absorbing ({}) must be 0 or 1, false or true, or no or yes, but {} has {}."
            refuse(self.absorbing, status < 0, fault)
        return visits
