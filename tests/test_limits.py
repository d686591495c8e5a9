"""What is past a limit is refused at once, and any bytes give a result or an ``InputError``."""

import contextlib
import csv
import gzip
import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import LeaveOneOut

from distcptd import CPTDClassifierCV, Dataset, InputError, bootstrap, load
from distcptd.data.formats.text import lines
from distcptd.results import model_file
from tests.helpers import binary_table, cohort, plain, quick, rows_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FRAME = binary_table(40)
STORED = Path(__file__).parent / "stored"


def fuzzing(test):
    return settings(max_examples=250, derandomize=True, deadline=None, database=None)(test)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda X, y: quick(n_init=10**9).fit(X, y), "n_init .* to 100,000"),
        (lambda X, y: quick(n_workers=10**9).fit(X, y), "n_workers .* to 100,000"),
        (lambda X, y: CPTDClassifierCV(cv=10**9).fit(X, y), "folds from 2 to 1,000"),
        (lambda X, y: CPTDClassifierCV(cv=LeaveOneOut()).fit(X, y), "limit is 1,000 folds"),
        (lambda X, y: bootstrap(plain().fit(X, y), X, y, n_replicates=10**9), "to 1,000,000"),
        (lambda X, y: plain().fit(X, y, counts=np.full(len(y), 10**12)), "counts add up to more"),
        (lambda X, y: CPTDClassifierCV(range(1, 10**12)).fit(X, y), "ranks lists more than"),
    ],
    ids=range(7),
)
def test_too_many_are_refused(job, message):
    with pytest.raises(InputError, match=message):
        job(np.empty((2000, 0)), np.arange(2000) % 2)


@pytest.mark.parametrize(
    "where",
    [
        "not " * 101 + "x > 0",
        "not " * 50_000 + "x > 0",
        "(" * 5000 + "x > 0" + ")" * 5000,
        "x > 0 and (x > 1 or (" * 60 + "x > 0" + "))" * 60,
        "x > " + "-" * 50_000 + "1",
        "x" + ".a" * 50_000 + " > 0",
    ],
    ids=range(6),
)
def test_a_filter_that_is_nested_too_deeply_is_refused(where):
    with pytest.raises(InputError, match="nested deeper than the limit of 100"):
        plain().fit(Dataset(FRAME, "y", where=where))


def test_a_filter_may_be_long_and_as_deep_as_the_limit():
    wide = " or ".join(f"x == {x}" for x in [*FRAME["x"][:30], *range(9, 2000)])
    listed = f"x in {[*FRAME['x'][:30], *range(9, 50_000)]}"
    for where in (wide, listed, "not " * 100 + listed):
        assert "30 rows" in plain().fit(Dataset(FRAME, "y", where=where)).summary()


@pytest.mark.parametrize(
    "start",
    ["", "x,y\n" + "1,0\n" * 30_000, "@relation r\n@attribute y {0,1}\n@data\n"],
    ids=["first", "later", "ARFF"],
)
def test_an_endless_line_is_refused_without_being_read(tmp_path, start):
    """Its end is damaged, which reading on would report."""
    part = gzip.compress(b"1" * (lines.MOST_LINE_CHARACTERS // 2))
    (tmp_path / "rows.gz").write_bytes(gzip.compress(start.encode()) + part * 3 + part[:-20])
    with pytest.raises(InputError, match="line longer than the limit of 50,000,000"):
        plain().fit(Dataset(tmp_path / "rows.gz", "y"))


def test_more_lines_to_skip_than_there_are(tmp_path):
    FRAME.to_csv(tmp_path / "rows.csv")
    with pytest.raises(InputError, match="no rows"):
        plain().fit(Dataset(tmp_path / "rows.csv", "y", skip_lines=10**15))


def test_half_a_character_is_refused_by_name():
    half = "caf\udce9"
    with pytest.raises(InputError, match=r"na_values holds 'caf.*not valid Unicode"):
        Dataset(FRAME, "y", na_values=[half])
    with pytest.raises(InputError, match=r"'shop' holds 'caf.*not valid Unicode"):
        plain().fit(Dataset(FRAME.assign(shop=pd.Series([half] * 40, dtype=object)), "y"))


def members_of(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(members, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", compression, compresslevel=6) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


MODEL = STORED / f"model-{model_file.FORMAT_VERSION}.cptd"


@pytest.mark.parametrize("member", ["contents.json", "arrays/0.npy"])
def test_a_model_file_that_would_inflate_is_refused(member):
    members = members_of(MODEL)
    members[member] += b" " * 110_000_000
    with pytest.raises(InputError, match="would inflate to 110 MB, beyond the limit of 100 MB"):
        model_file.from_bytes(zipped(members), "model")


def test_a_small_model_file_cannot_ask_for_a_large_array():
    members = members_of(MODEL)
    document = json.loads(members["contents.json"])
    encoding = document["contents"]["encoding"]
    for role, count in (("responses", 400), ("predictors", 400)):
        levels = {"kind": "category", "levels": list(range(1000)), "missing_is_level": False}
        encoding[role] = [{"name": f"{role}{k}", **levels} for k in range(count)]
    with pytest.raises(InputError, match="The limits are"):
        model_file.from_bytes(zipped(members | {"contents.json": json.dumps(document)}), "model")


def mutations(original, pieces):
    """Bytes that are mostly ``original``, so that a parser gets past its first checks."""
    piece = st.one_of(st.sampled_from(pieces), st.binary(max_size=3))
    edit = st.tuples(st.integers(0, len(original)), st.integers(0, 12), piece)

    def edited(edits):
        content = original
        for place, size, new in edits:
            content = content[:place] + new + content[place + size :]
        return content

    soup = st.lists(piece, max_size=40).map(b"".join)
    slight = st.tuples(st.integers(len(original) // 2, len(original)), st.integers(0, 1), piece)
    edits = st.lists(edit, min_size=1, max_size=6) | st.tuples(slight)
    return st.one_of(edits.map(edited), soup)


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzzing")


def fit(source, responses, **options):
    model = plain(lam=0.1, smoothing=1, backend="local").fit(Dataset(source, responses, **options))
    assert np.isfinite(model.objective_)
    return model


def fuzz(examples, use, valid):
    """Each example gives a result or an ``InputError``. The ``valid`` one must give a result.

    So must a fair part of the others, or the test would not get past the reader's first checks.
    """
    use(valid)
    results = []

    @fuzzing
    @given(examples)
    def try_one(example):
        with contextlib.suppress(InputError):
            results.append(use(example))

    try_one()
    assert len(results) >= 5


CSV = cohort(14).assign(day="13/01/2020", cost="1,234.5").to_csv(index=False).encode()
CSV_PIECES = [
    *(bytes([byte]) for byte in b',;|\t "\n\r\0\x1a.-e'),
    *(
        text.encode()
        for text in ["pain", "\ufeff", "sep=;\n", "１", "1e999", "9" * 5000, "31/02/2020"]
    ),
    *(b"\xff\xfe", b"\x1f\x8b", b"PK\x03\x04", b"PAR1", b"ARROW1", b'{"ImportId"', b"#N/A", b"1,5"),
]
ARFF = b"""@relation 'r: -C 1'
@attribute y {0,1}
@attribute x numeric
@attribute 'a b' {'u v',w}
@attribute d date 'yyyy-MM-dd'
@data
0,1.5,w,2020-01-01
1,?,'u v',2020-02-01
{0 1, 1 2, 2 w, 3 2020-03-01}
"""
ARFF_PIECES = [
    *(bytes([byte]) for byte in b",{}'\"\\ \n%?"),
    *(b"@relation r\n", b"@data\n", b"@attribute ", b" string", b"-C -9", b"inf", b"9" * 30, b"%Y"),
]
FILTER_PIECES = [
    *b"age city day ( ) [ ] , ' ` . - == < != None True 1e999 1j 0x1 \\".split(),
    *(b" and ", b" or ", b" not ", b" in ", b" is "),
    *(b"'2020-13-01'", b"'0001-01-01T00:00+23:00'", b"9" * 400),
]


FILTER = b"age > 45.5 and not (city in ['None', 3] or day <= '2020-01-05')"


def saving(path, use):
    def save_and_use(content):
        path.write_bytes(content)
        return use(path)

    return save_and_use


def test_any_bytes_as_a_text_file(scratch):
    use = saving(scratch / "rows.csv", lambda path: fit(path, "pain"))
    fuzz(mutations(CSV, CSV_PIECES), use, CSV)


def test_any_bytes_as_an_arff_file(scratch):
    use = saving(scratch / "rows.arff", lambda path: fit(path, None))
    fuzz(mutations(ARFF, ARFF_PIECES), use, ARFF)


def test_any_text_as_a_filter():
    frame = cohort(20).assign(day=pd.date_range("2020", periods=20, tz="Europe/Oslo"))

    def use(content):
        return fit(frame, "pain", where=content.decode(errors="surrogateescape"))

    fuzz(mutations(FILTER, FILTER_PIECES), use, FILTER)


@fuzzing
@given(
    st.lists(
        st.text('ab ,;"\né|', min_size=1, max_size=5).map("<{}>".format),
        min_size=2,
        max_size=4,
        unique=True,
    ),
    st.lists(st.floats(-1e6, 1e6, width=32), min_size=8, max_size=8),
    st.sampled_from(",;\t"),
    st.sampled_from(["\n", "\r\n"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_table_that_pandas_writes_as_text_is_read_back(
    scratch, labels, x, sign, end, quoting, encoding
):
    frame = pd.DataFrame({"x": x, "y": (labels * 4)[:8]})
    options = {"sep": sign, "lineterminator": end, "quoting": quoting, "encoding": encoding}
    frame.to_csv(scratch / "valid.csv", index=False, **options)
    pd.testing.assert_frame_equal(rows_of(scratch / "valid.csv", "y"), frame, check_dtype=False)


def use_model(path):
    model = load(path)
    assert model.summary()
    assert len(model.coef_table())
    assert model.evaluate(Dataset(STORED / "rows.csv")).n_rows


def test_any_bytes_as_a_model_file(scratch):
    valid = MODEL.read_bytes()
    examples = mutations(valid, [b"PK\x03\x04", b"\xff" * 4, b"\0" * 4])
    fuzz(examples, saving(scratch / "model.cptd", use_model), valid)


def places_in(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places_in(node[key])


ENTRIES = st.one_of(
    st.sampled_from([None, True, -1, 0, 10**400, 1e308, float("nan"), "", "age", "\ud800", "%"]),
    st.sampled_from([[], {}, [1], ["a", 1], [[]], {"a": 1}]),
    st.integers(0, 8).map(lambda k: {"$array": f"arrays/{k}.npy"}),
)


def with_entry(model, choice, entry):
    members = members_of(model)
    document = json.loads(members["contents.json"])
    places = list(places_in(document))
    node, key = places[choice % len(places)]
    node[key] = entry
    return zipped(members | {"contents.json": json.dumps(document)})


@pytest.mark.parametrize("setting", ["shared", "gate_only", "splines", "penalty_factor"])
def test_a_stored_setting_that_is_an_array_is_refused(scratch, setting):
    places = places_in(json.loads(members_of(MODEL)["contents.json"]))
    choice = [key for _, key in places].index(setting)
    with pytest.raises(InputError, match="damaged"):
        saving(scratch / "model.cptd", load)(with_entry(MODEL, choice, {"$array": "arrays/0.npy"}))


def test_any_entry_in_a_model_file(scratch):
    models = [MODEL, STORED / "structured-2.cptd"]
    examples = st.builds(with_entry, st.sampled_from(models), st.integers(0, 10**6), ENTRIES)
    fuzz(examples, saving(scratch / "model.cptd", use_model), zipped(members_of(models[1])))
