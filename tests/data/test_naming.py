"""However files are named, each is read once, with its partition columns."""

import gzip
import io
import os
import tarfile
import zipfile

import pandas as pd
import pytest

from distcptd import Dataset, DataWarning, InputError
from tests.helpers import binary_table, in_process, plain, rows_of

A, B = binary_table(200, 0), binary_table(300, 1)
BOTH = pd.concat([A, B], ignore_index=True)
WITH_SITE = BOTH.assign(site=["A"] * 200 + ["B"] * 300)


def assert_reads(source, expected, **options):
    pd.testing.assert_frame_equal(rows_of(source, **options), expected, check_dtype=False)


@pytest.fixture
def sites(tmp_path):
    for site, rows in (("A", A), ("B", B)):
        (tmp_path / "rows" / f"site={site}").mkdir(parents=True)
        rows.to_parquet(tmp_path / "rows" / f"site={site}" / "part.parquet")
    return tmp_path / "rows"


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(
                name, content.to_csv(index=False) if hasattr(content, "loc") else content
            )
    return path


@pytest.mark.parametrize(
    "names",
    [
        ["site=A/part.parquet", "site=B/part.parquet"],
        ["site=A", "site=B/"],
        ["site=A/*.parquet", "site=B/*"],
        ["site=*/part.parquet"],
        ["*"],
        ["**"],
        ["**/*.parquet"],
        ["site=A/part.parquet", "", "site=B/../site=B/part.parquet", "*/*"],
    ],
    ids=" ".join,
)
def test_the_partition_is_a_column_however_the_files_are_named(sites, names):
    assert_reads([f"{sites}/{name}" for name in names], WITH_SITE)
    assert_reads([f"file://{sites}/{name}" for name in names if ".." not in name], WITH_SITE)


def test_a_folder_above_all_files_is_a_column_only_if_it_is_asked_for(sites):
    assert_reads(sites / "site=B", B)
    model = plain().fit(Dataset(sites, "y"))
    expected = model.log_likelihood(Dataset(WITH_SITE[200:]))
    assert (model.log_likelihood(Dataset(sites / "site=B" / "part.parquet")) == expected).all()


@pytest.mark.parametrize("pattern", ["", "/*", "/**/*.parquet"])
def test_links_are_followed_and_no_file_is_read_twice(sites, tmp_path, pattern):
    (sites / "site=B").rename(tmp_path / "elsewhere")
    (sites / "site=B").symlink_to(tmp_path / "elsewhere")
    (sites / "site=A" / "again").symlink_to(sites)
    assert_reads(f"{sites}{pattern}".removesuffix("/*"), WITH_SITE)
    (sites / "latest").symlink_to("site=A")
    os.link(sites / "site=A" / "part.parquet", sites / "site=A" / "twin.parquet")
    with pytest.warns(DataWarning, match="several names were read once"):
        assert_reads(f"{sites}{pattern}", WITH_SITE)


def test_a_link_that_leads_nowhere_is_named(sites):
    (sites / "gone.parquet").symlink_to("absent")
    with pytest.raises(InputError, match=r"gone\.parquet is a link to absent"):
        rows_of(sites)


def test_members_of_one_name_in_two_archives_are_two_files(tmp_path):
    a, b = (zipped(tmp_path / f"{k}.zip", {"rows.csv": rows}) for k, rows in enumerate((A, B)))
    for source in (
        [a, b],
        [f"zip://*.csv::{a}", f"zip://rows.csv::{b}"],
        f"zip://rows.csv::{tmp_path}/*.zip",
        [a, f"zip://rows.csv::{a}", f"zip://::file://{b}", b],
    ):
        assert_reads(source, BOTH)


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_the_members_of_a_tar_archive_have_their_partition(sites, tmp_path, mode):
    with tarfile.open(tmp_path / "all.tar", mode) as archive:
        archive.add(sites, "./rows")
    assert_reads(f"tar://rows::{tmp_path}/all.tar", WITH_SITE)
    assert_reads(f"tar://**/*.parquet::{tmp_path}/all.tar", WITH_SITE)


def test_any_format_may_be_compressed_or_in_an_archive(tmp_path):
    A.to_excel(workbook := io.BytesIO(), index=False)
    A.to_stata(stata := io.BytesIO(), write_index=False)
    for content in (A.to_parquet(), workbook.getvalue(), stata.getvalue()):
        (tmp_path / "rows.gz").write_bytes(gzip.compress(content))
        assert_reads(tmp_path / "rows.gz", A)
        assert_reads(zipped(tmp_path / "rows.zip", {"rows": gzip.compress(content)}), A)


@pytest.mark.filterwarnings("error::distcptd.DataWarning")
def test_of_several_members_that_with_the_columns_is_taken(tmp_path):
    members = {
        "study/codes.csv": "1,2\n3,4\n",
        "study/rows.csv": A,
        "__MACOSX/study/._rows.csv": "\0\5",
        "study/manual.doc": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1 and so on",
        "study/_draft.csv": A[:9],
        "study/visits.csv": B.rename(columns={"x": "day"}),
    }
    path = zipped(tmp_path / "study.zip", members)
    assert_reads(path, A, responses="y", predictors="x")
    assert_reads(f"zip://study/_draft.csv::{path}", A[:9])
    model = plain().fit(Dataset(path, "Y", where="x > -9"))
    assert len(model.predict(Dataset(path))) == 200
    assert in_process("inspect", path, "--responses", "y", "--predictors", "d*")["n_rows"] == 300
    with pytest.raises(
        InputError, match=r"several have .*rows\.csv, study/visits\.csv.*zip://MEMBER"
    ):
        rows_of(path, responses="y")
    with pytest.raises(InputError, match=r"none has .*rows\.csv \(lacks 'z'\)"):
        rows_of(path, responses="z")
    with pytest.raises(InputError, match=r"no member 'a\.csv'. It has: study/codes"):
        rows_of(f"zip://a.csv::{path}")


def test_an_output_never_replaces_the_archive_that_is_read(tmp_path):
    path = zipped(tmp_path / "study.zip", {"rows.csv": A})
    with pytest.raises(InputError, match="also an input"):
        in_process("fit", f"zip://rows.csv::{path}", "--responses", "y", "--out", path)
