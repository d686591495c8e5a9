"""SPSS, Stata and SAS files, through pyreadstat. Their own kinds of missing value are null."""

import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from distcptd.data.batch import Batch
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Metadata, kinds_of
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
_DATE_FORMAT = re.compile(r"DATE|TIME|YY|MMDD|8601|^%-?[td]|^TOD|^HHMM", re.IGNORECASE)
_FIRST_CELLS = 2**16
# Each read passes over the rows before it, so the reads are few and large.
_CELLS_IN_A_READ = 2**22
# pyreadstat keeps the file that it is reading in a global variable.
_lock = threading.Lock()


def statistical_format(head: bytes) -> str | None:
    """Return the format of a file that starts with ``head``, if it is one of these."""
    return next((name for name, start in _SIGNATURES.items() if re.match(start, head)), None)


def _read(file: File, stream: Any, kind: str, **options: Any) -> tuple[dict[str, list[Any]], Any]:
    library = optional_import("pyreadstat", file.name, "stats", "pyreadstat")
    given = {name: value for name, value in options.items() if value is not None}
    with _lock:
        stream.seek(0)
        try:
            columns, details = getattr(library, f"read_{kind}")(
                stream, output_format="dict", **given
            )
        except (library.ReadstatError, library.PyreadstatError) as error:
            hint = " Set encoding." if "encoding" in str(error) else ""
            raise InputError(f"Cannot read {file.name}: {error}.{hint}") from None
        finally:
            if fault := getattr(getattr(stream, "raw", None), "fault", None):
                raise fault
    return columns, details


def _format_name(text: str) -> str:
    """Return the name of a SAS format without its width: SEXFMT of SEXFMT8."""
    return re.sub(r"\d*\.?\d*$", "", text).upper()


def _catalog_labels(file: File, details: Any, encoding: str | None) -> dict[str, Any]:
    """Return the value labels of a SAS file, from a catalog beside it.

    That is the one with the file's name, or SAS's usual name, or the only one.
    """
    stem = re.sub(r"\.sas7bdat(\.\w+)?$", "", file.base_name, flags=re.IGNORECASE)
    listed = [name for name in file.names_beside() if name.lower().endswith(".sas7bcat")]
    names = [f"{stem}.sas7bcat", "formats.sas7bcat", *(listed if len(listed) == 1 else [])]
    if not (catalog := next(filter(None, map(file.beside, names)), None)):
        return {}
    try:
        with catalog.sniffed().open(buffered=True) as stream:
            _, formats = _read(catalog, stream, "sas7bcat", encoding=encoding)
    except InputError as error:
        warn(f"{error} The codes of {file.name} are read without their labels.", DataWarning)
        return {}
    by_format = {_format_name(name): labels for name, labels in formats.value_labels.items()}
    used = details.variable_to_label.items()
    return {name: by_format.get(_format_name(text), {}) for name, text in used}


def _of_values(labels: Mapping[Any, str], kind: pa.DataType) -> dict[Any, str]:
    """Leave out blank labels, and those of tagged missing values, whose codes are letters."""
    is_text = kind == pa.string()
    return {
        code: label.strip()
        for code, label in labels.items()
        if isinstance(code, str) == is_text and label.strip()
    }


@dataclass(frozen=True)
class StatisticalFragment:
    """A file of SPSS, Stata or SAS. Columns with value labels come as their codes."""

    file: File
    kind: str
    encoding: str | None
    metadata: Metadata

    @classmethod
    def of(cls, file: File, kind: str, encoding: str | None) -> "StatisticalFragment":
        encoding = None if kind == "por" else encoding
        with file.open(buffered=True) as stream:
            _, details = _read(file, stream, kind, encoding=encoding, metadataonly=True)
            stored = details.readstat_variable_types
            types = {name: _TYPES.get(stored[name], pa.int64()) for name in details.column_names}
            formats = details.original_variable_types
            # Only a column's values show whether pyreadstat takes it for dates.
            dated = [name for name in types if _DATE_FORMAT.search(formats.get(name) or "")]
            for limit in (1 + _FIRST_CELLS // (1 + len(dated)), 0):
                if dated:
                    options = {"usecols": dated, "row_limit": limit, "encoding": encoding}
                    first, _ = _read(file, stream, kind, **options)
                    found = {name: pa.array(first[name], from_pandas=True).type for name in dated}
                    types |= {name: t for name, t in found.items() if pa.types.is_temporal(t)}
                    dated = [name for name in dated if pa.types.is_null(found[name])]
        labels = details.variable_value_labels
        labels = _catalog_labels(file, details, encoding) if kind == "sas7bdat" else labels
        usable = {name: _of_values(of_column, types[name]) for name, of_column in labels.items()}
        schema = pa.schema(types)
        n_rows = details.number_rows
        metadata = Metadata(
            file.name,
            kinds_of(schema, file.name),
            n_rows if n_rows and n_rows > 0 else None,
            file.n_bytes,
            schema=schema,
            value_labels={name: of_column for name, of_column in usable.items() if of_column},
        )
        return cls(file, kind, encoding, metadata)

    def batches(self, columns: Sequence[str], start: int, stop: int) -> Iterator[Batch]:
        schema: Any = self.metadata.schema
        wanted = list(columns) or schema.names[:1]
        size = max(1, _CELLS_IN_A_READ // len(wanted))
        with self.file.open(buffered=True) as stream:
            for first in range(start, stop, size):
                limit = min(size, stop - first)
                rows = {"row_offset": first, "row_limit": limit, "encoding": self.encoding}
                read, _ = _read(self.file, stream, self.kind, usecols=wanted, **rows)
                n_rows = len(read[wanted[0]])
                arrays = {
                    name: pa.array(read.pop(name), schema.field(name).type, from_pandas=True)
                    for name in wanted
                }
                if n_rows:
                    yield Batch(n_rows, arrays)
                if n_rows < limit:
                    return
