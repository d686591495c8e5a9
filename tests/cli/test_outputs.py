"""No output replaces an input or another command's output, and no text steers the terminal."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from deltalake import write_deltalake

from distcptd import Dataset, DataWarning, InputError, infer, load
from distcptd.report import write_report
from tests.helpers import command_line, in_process, quick, run
from tests.inference.tables import ITEMS, classes

TABLE = classes(400, slope=0.5)
MODEL = quick(lam=0).fit(Dataset(TABLE, ITEMS, predictors="x"))
FITTING = ["--responses", "y*", "--predictors", "x", "--n-init", 1]
COMMANDS = {
    "fit": ["fit", "DATA", *FITTING],
    "compare-ranks": ["compare-ranks", "DATA", *FITTING, "--ranks", 1],
    "predict": ["predict", "m.cptd", "DATA"],
    "bootstrap": ["bootstrap", "m.cptd", "DATA"],
    "infer": ["infer", "m.cptd", "DATA"],
    "diagnose": ["diagnose", "m.cptd", "DATA"],
    "distal": ["distal", "m.cptd", "DATA", "--outcomes", "cost"],
    "report": ["report", "m.cptd", "DATA"],
}


@pytest.fixture(autouse=True)
def study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows").mkdir()
    TABLE.to_csv("rows/a.csv", index=False)
    MODEL.save("m.cptd")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_refused(study, *arguments, message="also an input|would replace a file of the input"):
    before = contents(study)
    with pytest.raises(InputError, match=message):
        in_process(*arguments)
    assert contents(study) == before


def called(command, data):
    return [data if word == "DATA" else word for word in COMMANDS[command]]


@pytest.mark.parametrize("command", COMMANDS)
def test_no_command_replaces_its_data_under_any_spelling(study, monkeypatch, command):
    monkeypatch.setenv("HOME", str(study))
    (study / "link").symlink_to("rows")
    os.link("rows/a.csv", "hard.csv")
    spellings = [f"file://{study}/rows/a.csv", f"local://{study}//rows/./a.csv", "~/rows/a.csv"]
    for name in [*spellings, "link/a.csv", "hard.csv", "rows/../rows/a.csv"]:
        assert_refused(study, *called(command, "rows/a.csv"), "--out", name)
    for data in [
        *spellings,
        "rows",
        "link",
        "rows/*.csv",
        f"simplecache::file://{study}/rows/a.csv",
    ]:
        assert_refused(study, *called(command, data), "--out", "rows/a.csv")


def test_nor_a_model_a_checkpoint_a_code_map_an_archive_or_a_log(study):
    os.link("m.cptd", "m.csv")
    assert_refused(study, "show", "m.cptd", "--coefficients", "m.csv")
    assert_refused(study, "report", "m.cptd", "--out", f"file://{study}/m.cptd")
    assert_refused(study, *called("fit", "rows"), "--checkpoint", "c", "--out", "./c")
    TABLE.assign(dx="A|B").to_csv("codes.csv", index=False)
    (study / "map.csv").write_text("code,group\nA,a\nB,b\n")
    mapped = ["--multi-valued", "dx=|", "--code-map", "dx=map.csv"]
    assert_refused(study, "fit", "codes.csv", "--responses", "dx", *mapped, "--out", "map.csv")
    archive = shutil.make_archive("all", "zip", "rows")
    assert_refused(study, *called("fit", f"zip://a.csv::file://{study}/all.zip"), "--out", archive)
    write_deltalake("lake", TABLE)
    for file in (*study.glob("lake/*.parquet"), *study.glob("lake/_delta_log/*.json")):
        assert_refused(study, *called("fit", "lake"), "--out", file)


def test_nor_a_file_on_s3(s3):
    s3.files.pipe(
        f"{(bucket := s3.bucket())}/rows/a.csv", raw := TABLE.to_csv(index=False).encode()
    )
    options = "--storage-options", json.dumps(s3.options)
    for data in (f"{bucket}/rows/", f"{bucket}/rows/*", f"{bucket}/rows/a.csv"):
        with pytest.raises(InputError, match="also an input"):
            in_process(*called("predict", data), "--out", f"s3a{bucket[2:]}/rows/a.csv", *options)
    assert s3.files.cat(f"{bucket}/rows/a.csv") == raw


def test_the_further_tables_replace_neither_the_data_nor_the_main_table(study):
    TABLE.to_csv("wald.csv", index=False)
    assert_refused(study, *called("infer", "wald.csv"), "--tables", ".")
    both = "--tables", "t", "--out", "t/wald.csv"
    assert_refused(study, *called("infer", "rows"), *both, message="Two outputs would be written")
    with pytest.raises(InputError, match="also an input"):
        write_report(MODEL, "r.html", Dataset("wald.csv"), tables=study)


def test_a_new_table_among_the_data_is_warned_of_but_a_model_may_be_kept_there(recwarn):
    for _ in range(2):
        in_process(*called("fit", "rows"), "--out", "rows/model.cptd")
    assert not recwarn
    with pytest.warns(DataWarning, match="may count as data when that is next read"):
        in_process(*called("predict", "rows"), "--out", "rows/p.csv")


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
@pytest.mark.parametrize("order", [1, -1])
def test_commands_share_a_folder_of_tables_and_each_replaces_only_its_own(study, order):
    def write(command, *flags):
        page = ["--out", "r.html"] if command == "report" else []
        in_process(*called(command, "rows"), "--tables", "t", *page, *flags)
        return contents(study / "t")

    held = {}
    for command in ["infer", "distal", "diagnose", "report"][::order]:
        level = ["--level", 0.8] if command == "infer" else []
        before, held = held, write(command, *level)
        assert before.items() <= held.items()
    assert sum(content.startswith(b'"outcome"') for content in held.values()) == 3  # of distal
    changed = write("infer", "--level", 0.5).items() - held.items()
    assert [path.name for path, _ in changed] == [
        "profiles.csv" if order == 1 else "infer-profiles.csv"
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
def test_a_full_disk_exits_with_1_and_keeps_the_earlier_file(study):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (200, 200))

    resource = pytest.importorskip("resource")
    (study / "p.csv").write_text("earlier")
    before = contents(study)
    result = run(*called("predict", "rows"), "--out", "p.csv", preexec_fn=no_room)
    assert (result.returncode, contents(study)) == (1, before)
    assert "Cannot write p.csv" in result.stderr
    with open("/dev/full", "w") as full:
        shown = subprocess.run(command_line("show", "m.cptd"), stdout=full, stderr=subprocess.PIPE)
    assert (shown.returncode, b"Traceback" in shown.stderr) == (1, False)


def test_control_characters_reach_no_terminal_and_no_page(study):
    odd = "\x1b]0;t\x07\x9b2J\u202e"
    table = TABLE.assign(y0=TABLE.y0.map({0: "a", 1: f"b{odd}c"}), z=TABLE.x.where(TABLE.x < 2))
    table = table.drop(columns="x").rename(columns={"z": f"x{odd}x", "y1": f"y{odd}1"})
    table.to_parquet(path := f"rows{odd}.parquet")
    printed = [
        run("fit", path, "--responses", "y*", "--lam", 0, "--n-init", 1, "--out", f"{odd}.cptd"),
        run("inspect", path),
        run("infer", f"{odd}.cptd", path),
        run("inspect", path, "--responses", "absent"),
    ]
    assert [result.returncode for result in printed] == [0, 0, 0, 2]
    model, data = load(f"{odd}.cptd"), Dataset(path)
    with pytest.warns(DataWarning) as caught:
        write_report(model, "r.html", data)
    with pytest.warns(DataWarning):
        result = infer(model, data)
    texts = [
        *(each.stdout + each.stderr for each in printed),
        *(str(each.message) for each in caught),
        (study / "r.html").read_text("utf-8"),
        *(model.summary(), result.summary(), result._repr_html_()),
    ]
    assert not re.search("[\x1b\x07\x9b\u202e]", "".join(texts))
    assert r"x\x1b]0;t\x07" in printed[0].stdout
