"""A large text file is cut into parts between its rows, whatever its quoted fields hold."""

import csv
import io
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcptd import Dataset, InputError
from distcptd.data.formats import file
from distcptd.data.formats.text import delimited
from distcptd.data.formats.text.dialect import Dialect
from distcptd.data.formats.text.row_starts import row_start
from distcptd.data.sources.opening import open_source
from tests.helpers import assert_same_model, binary_table, in_process, plain, rows_of
from tests.servers import WebServer

FRAME = binary_table(6000)


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    monkeypatch.setattr(delimited, "_CHUNK_CHARACTERS", 2**13)


@given(
    st.lists(
        st.lists(st.text('a,"\n é', max_size=12), min_size=3, max_size=3), min_size=1, max_size=6
    ),
    st.integers(0, 300),
    st.sampled_from(["\n", "\r\n"]),
)
@settings(deadline=None)
def test_a_place_that_is_found_is_the_start_of_a_row(rows, place, end):
    lines = []
    for row in rows * 400:
        csv.writer(line := io.StringIO(), lineterminator=end).writerow(row)
        lines.append(line.getvalue().encode())
    dialect = Dialect(",", ".", 0, ("a", "b", "c"), frozenset(), "")
    found = row_start(b"".join(lines)[place : place + 1000], dialect)
    assert found is None or place + found in np.cumsum(list(map(len, lines)))


@pytest.mark.parametrize(
    ("note", "options"),
    [
        ("plain", {}),
        ('two\nlines, "quoted"', {"lineterminator": "\r\n"}),
        ("like,three,rows\n1,2,3\n4,5,6\n", {"encoding": "utf-8-sig"}),
        ("é;\n", {"sep": ";", "encoding": "cp1252"}),
        ("a", {"lineterminator": "\r"}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_the_parts_have_every_row_once(saved, note, options):
    path = saved(FRAME.assign(note=note)[["note", "x", "y"]], **options)
    assert len(open_source(Dataset(path)).spans) > 5
    found = rows_of(path)
    assert found[["x", "y"]].equals(FRAME)
    assert set(found.note) == {note.strip()}
    assert_same_model(
        plain().fit(Dataset(path, "y", exclude="note")), plain().fit(Dataset(FRAME, "y")), 0
    )
    assert in_process("inspect", path)["n_files"] == 1


@pytest.mark.parametrize("options", [{"encoding": "utf-16"}, {"compression": "gzip"}])
def test_what_cannot_be_entered_midway_stays_whole(saved, options):
    path = saved(FRAME, **options)
    assert len(open_source(Dataset(path)).spans) == 1
    assert rows_of(path).equals(FRAME)


def pieces_of(source, n_workers=2):
    source = open_source(Dataset(source))
    return [piece for span in source.spans for piece in source.shared_out(span, n_workers)]


@pytest.mark.parametrize("options", [{"encoding": "utf-16"}, {"compression": "gzip"}])
def test_the_driver_hands_out_such_a_file_in_pieces_that_need_it_no_more(saved, options):
    path = saved(FRAME.assign(note='two\nlines, "quoted"'), **options)
    assert len(pieces_of(path, n_workers=1)) == 1
    pieces = pieces_of(path)
    assert len(pieces) > 5
    *_, before, last = (next(piece.batches(["x"])) for piece in pieces)
    assert before.place(0).startswith(f"row {6001 - last.n_rows - before.n_rows:,} of")
    os.remove(path)
    x = [batch.numbers(["x"])[0] for piece in pieces for batch in piece.batches(["x"])]
    assert np.array_equal(np.concatenate(x), FRAME.x)


def test_each_of_several_such_files_is_left_to_a_worker(tmp_path):
    for k in range(3):
        FRAME.to_csv(tmp_path / f"{k}.csv.gz", index=False)
    assert len(pieces_of(tmp_path, n_workers=8)) == 3


def test_no_piece_is_lost_or_repeated_if_the_download_breaks_off(monkeypatch):
    monkeypatch.setattr(file, "_REMOTE_READ_BYTES", 2**12)
    with WebServer() as web:
        web.manner = "chunked"
        source = open_source(Dataset(web.put("/rows.csv", FRAME.to_csv(index=False).encode())))
        web.faults = [None, "break off"]
        pieces = list(source.shared_out(source.spans[0], 2))
        assert not web.faults
    x = [batch.numbers(["x"])[0] for piece in pieces for batch in piece.batches(["x"])]
    assert np.array_equal(np.concatenate(x), FRAME.x)


def test_a_field_that_is_as_long_as_a_part_and_looks_like_rows_is_never_read_as_rows(saved):
    frame = FRAME.assign(note="a")
    frame.loc[3000, "note"] = "1.5,1,bbbbbbbbbbbbbbbbbbbbbbbbbbbbbb\n" * 900
    with pytest.raises(InputError, match="quote"):
        rows_of(saved(frame))
    assert len(rows_of(saved(frame, compression="gzip"))) == 6000


def test_a_bad_row_is_named_by_its_place_in_the_whole_file(saved):
    frame = FRAME.assign(w=1)
    frame.loc[5432, "w"] = -1
    with pytest.raises(InputError, match=r"row 5,433 of .*part-0\.csv has"):
        plain().fit(Dataset(saved(frame), "y", weight="w"))
