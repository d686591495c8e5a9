"""Writing a stream of tables as Parquet or CSV, atomically."""

import os
from collections.abc import Iterable
from contextlib import ExitStack

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from distcptd import storage
from distcptd.data.values import columns
from distcptd.data.values.labels import NUMBER
from distcptd.errors import InputError

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_ROW_GROUP_BYTES = 2**25


def check_output(address: storage.Address, options: storage.Options) -> None:
    """Refuse, before a long job, an output whose format is unknown or that cannot be written."""
    name = storage.shown(address)
    if os.path.splitext(name)[1].lower() not in (".parquet", ".pq", *_DELIMITERS):
        raise InputError(f"The name of the output must end in .parquet, .csv or .tsv: {name}.")
    storage.check_writable(address, options)


def _inert(column: pa.Array) -> pa.Array:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    column = columns.decoded(column)
    if columns.extension(column.type) or pa.types.is_float16(column.type):
        column = columns.as_text(column)
    if not columns.is_text(column):
        return column
    formula = pc.match_substring_regex(column, r"^\s*[-=+@]|^[\t\r]")
    number = pc.match_substring_regex(column, NUMBER, ignore_case=True)
    is_live = np.asarray(pc.and_not(formula, number).fill_null(False))
    # Before Arrow 24, if_else gives wrong values for text that is a slice of an array.
    both = pa.concat_arrays([column, pc.utf8_replace_slice(column, 0, 0, "'")])
    return both.take(np.arange(len(column)) + len(column) * is_live)


def _for_spreadsheets(table: pa.Table) -> pa.Table:
    names = _inert(pa.array(table.column_names, pa.string())).to_pylist()
    return pa.table([_inert(column.combine_chunks()) for column in table.columns], names)


def _grouped(tables: Iterable[pa.Table]) -> Iterable[pa.Table]:
    held: list[pa.Table] = []
    size = 0
    for table in tables:
        held.append(table)
        if (size := size + table.nbytes) >= _ROW_GROUP_BYTES:
            yield pa.concat_tables(held, promote_options="permissive")
            held = []
            size = 0
    if held:
        yield pa.concat_tables(held, promote_options="permissive")


def write_tables(
    tables: Iterable[pa.Table], address: storage.Address, options: storage.Options
) -> int:
    """Write tables of the same columns in the format that the suffix names; return the rows."""
    delimiter = _DELIMITERS.get(os.path.splitext(storage.shown(address))[1].lower())
    n_rows = 0
    writer = None
    schema = None
    with storage.replacing(address, options) as stream, ExitStack() as stack:
        for table in _grouped(tables):
            table = _for_spreadsheets(table) if delimiter else table
            if writer is None:
                schema = table.schema
                if delimiter:
                    style = pyarrow.csv.WriteOptions(delimiter=delimiter)
                    writer = stack.enter_context(
                        pyarrow.csv.CSVWriter(stream, schema, write_options=style)
                    )
                else:
                    writer = stack.enter_context(pq.ParquetWriter(stream, schema))
            writer.write_table(table.cast(schema))
            n_rows += table.num_rows
    return n_rows


def as_csv(table: pa.Table) -> bytes:
    """Return what :func:`write_tables` writes of a small table to a .csv file."""
    pyarrow.csv.write_csv(_for_spreadsheets(table), stream := pa.BufferOutputStream())
    return bytes(stream.getvalue())


def from_records(records: np.ndarray) -> pa.Table:
    """Convert a structured array; NaN becomes null."""
    names = records.dtype.names or ()
    return pa.table({name: pa.array(records[name], from_pandas=True) for name in names})
