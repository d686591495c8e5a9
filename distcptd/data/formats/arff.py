"""ARFF files, dense and sparse, with the labels that Mulan's XML or MEKA's ``-C`` names.

A file is parsed whole, by the driver. SciPy's reader takes neither sparse rows nor strings.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import check_unique
from distcptd.data.formats.memory import MemoryFragment, as_column
from distcptd.data.formats.text.codec import Codec
from distcptd.data.formats.text.lines import Lines
from distcptd.data.values.labels import EXACT_IN_A_FLOAT, plain_number
from distcptd.data.values.notation import Notation
from distcptd.errors import InputError

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_FIELD = re.compile(rf"(?:^|,)((?:{_QUOTED}|[^,])*)")
_ATTRIBUTE = re.compile(rf"@attribute\s+({_QUOTED}|[^\s{{]+)\s*(.+)", re.IGNORECASE)
_JAVA_DATE = {"yyyy": "%Y", "MM": "%m", "dd": "%d", "HH": "%H", "mm": "%M", "ss": "%S", "'": ""}


def is_arff(text: str) -> bool:
    """Whether ``text`` begins as an ARFF file does."""
    lines = (line.strip() for line in text.split("\n"))
    first = next((line for line in lines if line and not line.startswith("%")), "")
    return first.lower().startswith("@relation")


def _unquoted(field: str) -> str | None:
    field = field.strip()
    if len(field) > 1 and field[0] == field[-1] and field[0] in "'\"":
        return re.sub(r"\\(.)", r"\1", field[1:-1])
    return None if field == "?" else field


def _fields(line: str) -> list[str]:
    return _FIELD.findall(line) if "'" in line or '"' in line else line.split(",")


def _number(text: str) -> float | Decimal:
    """Return a float, unless that would round a whole number, such as an ID."""
    number = float(text)
    is_long = abs(number) >= EXACT_IN_A_FLOAT and text.lstrip("+-").isdecimal()
    return Decimal(text) if is_long else number


@dataclass(frozen=True)
class _Attribute:
    name: str
    type: str
    levels: list[str | None]

    @classmethod
    def parse(cls, line: str) -> "_Attribute":
        if not (match := _ATTRIBUTE.match(line)):
            raise ValueError("this is no attribute")
        name = str(_unquoted(match[1]))
        kind = match[2].strip()
        if kind.startswith("{"):
            return cls(name, "nominal", list(map(_unquoted, _fields(kind[1 : kind.rindex("}")]))))
        word = "".join(kind.split()[:1]).lower()
        if word not in ("numeric", "real", "integer", "string", "date"):
            raise ValueError(f"attributes of type {word} are not supported")
        return cls(name, kind if word == "date" else "string" if word == "string" else "number", [])

    @property
    def is_number(self) -> bool:
        """Whether a value that a sparse row leaves out is the number 0."""
        return self.type == "number" or self.levels in (["0", "1"], ["0"])

    def checked(self, field: str) -> str | float | Decimal | None:
        value = _unquoted(field)
        if value is not None and self.levels and value not in self.levels:
            raise ValueError(f"{value!r} is not a declared level of {self.name!r}")
        return _number(value) if value is not None and self.is_number else value

    def column(self, values: list[Any]) -> pa.Array:
        if any(isinstance(value, Decimal) for value in values):
            return as_column(
                [v if v is None else Decimal(str(v).removesuffix(".0")) for v in values], self.name
            )
        if self.is_number:
            return pa.array(values, pa.float64()).cast(pa.int8() if self.levels else pa.float64())
        texts = pa.array(values, pa.string())
        if self.type.lower().startswith("date"):
            date_format = _unquoted(self.type[4:]) or ""
            for java, python in _JAVA_DATE.items():
                date_format = date_format.replace(java, python)
            days = Notation(date_format=date_format or None).days(texts)
            seconds = pa.array(np.rint(86400 * days), from_pandas=True)
            if seconds.null_count > texts.null_count:
                raise ValueError(f"a date of {self.name!r} does not follow its format")
            return seconds.cast(pa.int64()).cast(pa.timestamp("s"))
        numbers = {level: plain_number(level) for level in self.levels if level is not None}
        if numbers and all(isinstance(n, int) and abs(n) < 2**63 for n in numbers.values()):
            return pa.array(
                [numbers.get(str(value)) for value in values], pa.int64()
            ).dictionary_encode()
        return texts


def _entries(line: str, width: int) -> Iterator[tuple[int, str]]:
    if not line.startswith("{"):
        if len(fields := _fields(line)) != width:
            raise ValueError(f"it has {len(fields)} values for {width} attributes")
        yield from enumerate(fields)
    elif not line.endswith("}") or re.search(r"\}\s*,\s*\{[^{]*$", line):
        raise ValueError("a sparse row must end at its first }")
    elif line[1:-1].strip():
        for field in _fields(line[1:-1]):
            index, value = field.split(None, 1)
            if not 0 <= int(index) < width:
                raise ValueError(f"there is no attribute {index}")
            yield int(index), value


def _batch(attributes: list[_Attribute], rows: list[dict[int, Any]], sparse: bool) -> Batch:
    exact = {k for row in rows for k, value in row.items() if isinstance(value, Decimal)}
    in_matrix = [k for k, a in enumerate(attributes) if sparse and a.is_number and k not in exact]
    matrix_columns = {k: slot for slot, k in enumerate(in_matrix)}
    columns = {}
    for k, attribute in enumerate(attributes):
        if k not in matrix_columns:
            absent = 0.0 if attribute.is_number else next(iter(attribute.levels), None)
            columns[attribute.name] = attribute.column([row.get(k, absent) for row in rows])
    if not sparse:
        return Batch(len(rows), columns)
    cells = [
        (i, matrix_columns[k], v)
        for i, row in enumerate(rows)
        for k, v in row.items()
        if k in matrix_columns
    ]
    i, j, values = np.array(cells, float).reshape(-1, 3).T
    matrix = scipy.sparse.csr_array(
        (values, (i.astype(int), j.astype(int))), (len(rows), len(matrix_columns))
    )
    return Batch(
        len(rows), columns, matrix, {attributes[k].name: matrix_columns[k] for k in matrix_columns}
    )


def _labels(file: File, relation: str, names: list[str]) -> list[str]:
    """Return the labels. An XML file wins, since converted files often keep a stale ``-C``."""
    stem = re.sub(r"\.arff(\.\w+)?$", "", file.base_name, flags=re.IGNORECASE)
    for name in (f"{stem}.xml", re.sub(r"[-_](train|test)\d*$", "", stem) + ".xml"):
        if labels := file.beside(name):
            elements = ElementTree.fromstring(labels.read_bytes()).iter()
            return [e.attrib["name"] for e in elements if e.tag.rpartition("}")[2] == "label"]
    count = int(match[1]) if (match := re.search(r"-C\s+(-?\d+)", relation)) else 0
    return names[:count] if count >= 0 else names[count:]


def _numbered_lines(file: File, codec: Codec) -> Iterator[tuple[int, str]]:
    with file.stream() as stream:
        for number, line in enumerate(Lines(stream, codec, file.name), 1):
            yield number, line.lstrip("\ufeff").strip()


def read_arff(file: File, codec: Codec) -> MemoryFragment:
    """Parse a whole ARFF file into memory."""
    attributes: list[_Attribute] = []
    relation = ""
    rows = []
    in_data = False
    sparse = False
    for number, line in _numbered_lines(file, codec):
        try:
            if not line or line.startswith("%"):
                continue
            if in_data:
                sparse = sparse or line.startswith("{")
                entries = _entries(line, len(attributes))
                rows.append({k: attributes[k].checked(field) for k, field in entries})
            elif line.lower().startswith("@relation"):
                relation = line
            elif not (in_data := line.lower().startswith("@data")):
                attributes.append(_Attribute.parse(line))
        except ValueError as error:
            raise InputError(f"Cannot read line {number} of {file.name}: {error}.") from None
    names = [attribute.name for attribute in attributes]
    check_unique(names, file.name)
    batch = _batch(attributes, rows, sparse)
    fragment = MemoryFragment.of(batch, file.name, _labels(file, relation, names))
    types = [batch.columns[n].type if n in batch.columns else pa.float64() for n in names]
    schema = pa.schema(zip(names, types, strict=True))
    kinds = {name: fragment.metadata.kinds[name] for name in names}
    return replace(fragment, metadata=replace(fragment.metadata, kinds=kinds, schema=schema))
