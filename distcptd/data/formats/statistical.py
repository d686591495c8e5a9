"""SPSS, Stata and SAS files, through pyreadstat. Their own kinds of missing value are null."""

import re
import sys
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Metadata, kinds_of
from distcptd.data.formats.text.codec import WESTERN_FALLBACK, Codec, find_codec
from distcptd.data.values.clocks import DURATION, MOMENT, TIME, Clock, clock_of, format_name
from distcptd.data.values.columns import SECONDS_IN_A_DAY, as_numbers
from distcptd.errors import DataWarning, InputError, optional_import, warn

# pyreadstat's name for each format, and the pattern of its first bytes.
_SIGNATURES = {
    "sav": rb"\$FL[23]@",
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "sas7bdat": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
    "por": rb"(?s:.{40}ASCII SPSS PORT FILE)",
}
_TYPES = {"string": pa.string(), "double": pa.float64(), "float": pa.float32()}
_GUESSED = Codec("utf-8", WESTERN_FALLBACK)
_LONGEST_DURATION = 10 * 365 * SECONDS_IN_A_DAY
# Each read passes over the rows before it, so the reads are few and large.
_CELLS_IN_A_READ = 2**22
# pyreadstat keeps the file that it is reading in a global variable.
_lock = threading.Lock()


def statistical_format(head: bytes) -> str | None:
    """Return the format of a file that starts with ``head``, if it is one of these."""
    return next((name for name, start in _SIGNATURES.items() if re.match(start, head)), None)


def _read(
    file: File, stream: Any, kind: str, codec: Codec | None, **options: Any
) -> tuple[dict[str, list[Any]], Any]:
    """With a ``codec``, each byte of text comes as one character, for :func:`_decoded`."""
    library = optional_import("pyreadstat", file.name, "stats", "pyreadstat")
    if codec is not None:
        options["encoding"] = "ISO-8859-1"
    if kind != "sas7bcat":
        options["disable_datetime_conversion"] = True
    with _lock:
        stream.seek(0)
        try:
            columns, details = getattr(library, f"read_{kind}")(
                stream, output_format="dict", **options
            )
        except (library.ReadstatError, library.PyreadstatError) as error:
            if re.search("encoding|character set", str(error)):
                raise UnicodeError(error) from None
            raise InputError(f"Cannot read {file.name}: {error}.") from None
        finally:
            if fault := getattr(getattr(stream, "raw", None), "fault", None):
                raise fault
    return columns, details


def _decoded(value: Any, codec: Codec | None) -> Any:
    """The library knows encodings by iconv's names and not by Python's, so text is decoded here."""
    if codec is None or not isinstance(value, str):
        return value
    return codec.decoded(value.encode("latin-1"))


def _header(file: File, kind: str, codec: Codec | None, **options: Any) -> tuple[Any, Codec | None]:
    """Return a file's details, and how its text is decoded: as it says itself, if that works."""
    with file.open(buffered=True) as stream:
        try:
            return _read(file, stream, kind, codec, **options)[1], codec
        except UnicodeError:
            if codec is not None or kind == "por":
                raise
        message = "is not in the encoding that it names, and was read as UTF-8 or Windows-1252"
        warn(f"{file.name} {message}. Set encoding if it is neither.", DataWarning)
        return _read(file, stream, kind, _GUESSED, **options)[1], _GUESSED


def _of_values(labels: Mapping[Any, str], kind: pa.DataType, codec: Codec | None) -> dict[Any, str]:
    """Leave out blank labels, and those of tagged missing values, whose codes are letters."""
    is_text = kind == pa.string()
    texts = {
        _decoded(code, codec): _decoded(label, codec).strip() for code, label in labels.items()
    }
    return {code: text for code, text in texts.items() if isinstance(code, str) == is_text and text}


def _catalog_labels(
    file: File, details: Any, codec: Codec | None
) -> tuple[dict[str, Any], Codec | None]:
    """Return the value labels of a SAS file, from a catalog beside it, and how they are decoded.

    That is the one with the file's name, or SAS's usual name, or the only one.
    """
    stem = re.sub(r"\.sas7bdat(\.\w+)?$", "", file.base_name, flags=re.IGNORECASE)
    listed = [name for name in file.names_beside() if name.lower().endswith(".sas7bcat")]
    names = [f"{stem}.sas7bcat", "formats.sas7bcat", *(listed if len(listed) == 1 else [])]
    if not (catalog := next(filter(None, map(file.beside, names)), None)):
        return {}, codec
    try:
        formats, codec = _header(catalog.sniffed(), "sas7bcat", codec)
    except InputError as error:
        warn(f"{error} The codes of {file.name} are read without their labels.", DataWarning)
        return {}, codec
    by_format = {format_name(name): labels for name, labels in formats.value_labels.items()}
    used = details.variable_to_label.items()
    return {name: by_format.get(format_name(text), {}) for name, text in used}, codec


@dataclass(frozen=True)
class StatisticalFragment:
    """A file of SPSS, Stata or SAS. Columns with value labels, and dates, come as their numbers.

    ``stored_names`` has the name by which the library knows each column.
    """

    file: File
    kind: str
    codec: Codec | None
    stored_names: Mapping[str, str]
    metadata: Metadata

    @classmethod
    def of(cls, file: File, kind: str, encoding: str | None) -> "StatisticalFragment":
        given = None if encoding is None or kind == "por" else find_codec(b"", encoding, file.name)
        # A transport file does not name its encoding.
        codec = given or (_GUESSED if kind == "xport" else None)
        details, codec = _header(file, kind, codec, metadataonly=True)
        labels, of_labels = details.variable_value_labels, codec
        if kind == "sas7bdat":
            labels, of_labels = _catalog_labels(file, details, given)
        names = {_decoded(stored, codec): stored for stored in details.column_names}
        types, value_labels, clocks = {}, {}, {}
        for name, stored in names.items():
            types[name] = _TYPES.get(details.readstat_variable_types[stored], pa.int64())
            own = _of_values(labels.get(stored, {}), types[name], of_labels)
            clock = clock_of(kind, details.original_variable_types.get(stored) or "")
            if clock is not None and types[name] != pa.string():
                clocks[name] = replace(clock, codes=tuple(own))
            elif own:
                value_labels[name] = own
        schema = pa.schema(types)
        n_rows = details.number_rows
        metadata = Metadata(
            file.name,
            kinds_of(schema, file.name),
            n_rows if n_rows and n_rows > 0 else None,
            file.n_bytes,
            schema=schema,
            value_labels=value_labels,
        )
        fragment = cls(file, kind, codec, names, metadata)
        return replace(fragment, metadata=replace(metadata, clocks=fragment._by_values(clocks)))

    def _by_values(self, clocks: Mapping[str, Clock]) -> dict[str, Clock]:
        """A format of times shows times of day, durations and moments alike. The values tell."""
        timed = {name: replace(c, type=TIME) for name, c in clocks.items() if c.type == DURATION}
        for batch in self.batches(list(timed), 0, sys.maxsize) if timed else ():
            for name, clock in timed.items():
                seconds = clock.in_seconds(as_numbers(batch.column(name)))
                seconds = seconds[~np.isnan(seconds)]
                if len(seconds) and np.median(np.abs(seconds)) > _LONGEST_DURATION:
                    timed[name] = replace(clock, type=MOMENT)
                elif clock.type == TIME and (seconds // SECONDS_IN_A_DAY).any():
                    timed[name] = replace(clock, type=DURATION)
        return {**clocks, **timed}

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        schema: Any = self.metadata.schema
        wanted = {name: self.stored_names[name] for name in columns or schema.names[:1]}
        size = max(1, _CELLS_IN_A_READ // len(wanted))
        with self.file.open(buffered=True) as stream:
            for first in range(start, stop, size):
                limit = min(size, stop - first)
                rows = {"row_offset": first, "row_limit": limit, "usecols": list(wanted.values())}
                read, _ = _read(self.file, stream, self.kind, self.codec, **rows)
                n_rows = len(next(iter(read.values())))
                arrays = {
                    name: self._column(read.pop(stored), schema.field(name).type)
                    for name, stored in wanted.items()
                }
                if n_rows:
                    yield Batch(n_rows, arrays)
                if n_rows < limit:
                    return

    def _column(self, values: list[Any], kind: pa.DataType) -> pa.Array:
        if self.codec is not None and kind == pa.string():
            texts = {value: _decoded(value, self.codec) for value in set(values)}
            values = [texts[value] for value in values]
        return pa.array(values, kind, from_pandas=True)
