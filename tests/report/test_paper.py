"""The report as the draft of a paper: its order, its tables and its workbook."""

import functools
import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from distcptd import Dataset, InputError, describe, distal, metrics, report
from tests.helpers import in_process, quick
from tests.inference.tables import ITEMS, classes
from tests.report.browser import OVERLAPS, opened
from tests.report.test_report import headings

TABLE = classes(gate=1).assign(site=np.arange(1500) % 60)
DATA = Dataset(TABLE, ITEMS, predictors=["x"])
NAMES = ["<b>well", "=1+1"]
OPTIONS = {
    "outcomes": ["cost", "died"],
    "adjust": "x",
    "clusters": "site",
    "events": {"many": "n_present() >= 3"},
    "n_resamples": 2,
}
BROKEN_NUMBERS = r"""() => [...document.querySelectorAll('td')].flatMap(cell => {
    const walker = document.createTreeWalker(cell, NodeFilter.SHOW_TEXT), broken = [];
    while (walker.nextNode()) for (const m of walker.currentNode.data.matchAll(/-?\d[\d,.]*/g)) {
        const range = document.createRange();
        range.setStart(walker.currentNode, m.index);
        range.setEnd(walker.currentNode, m.index + m[0].length);
        if (new Set([...range.getClientRects()].map(box => box.top)).size > 1) broken.push(m[0]);
    }
    return broken;
})"""


@functools.cache
def fitted():
    return quick(lam=0, gating=True, gate_only="*").fit(DATA).name_components(NAMES)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    report.write_report(fitted(), folder / "r.html", DATA, workbook=folder / "t.xlsx", **OPTIONS)
    return folder


def test_it_opens_with_the_classes_and_ends_with_the_fit(folder):
    assert headings(folder / "r.html") == [
        *("The classes", "Who is in them", "How they fare", "Curves", "Stability"),
        *("Checks", "Methods", "The fit"),
    ]
    results, mechanics = (folder / "r.html").read_text("utf-8").split(">The fit</h2>")
    assert "KKT" in mechanics
    assert "KKT" not in re.sub("base64,[^\"']*", "", results)
    assert "&lt;b&gt;well" in results
    assert "<b>well" not in results + mechanics


def test_the_workbook_has_the_figures_of_each_analysis_and_no_formula(folder):
    sheets = pd.read_excel(folder / "t.xlsx", sheet_name=None, engine="openpyxl")
    members = describe(fitted(), DATA, clusters="site")
    fare = distal(fitted(), DATA, outcomes=["cost", "died"], adjust="x", clusters="site")
    expected = {
        "members": members,
        "components": members.tables["components"],
        "enrichment": members.tables["profiles"],
        "outcomes": fare,
        "contrasts": fare.tables["contrasts"],
        "calibration": metrics.calibration(fitted(), DATA, events=OPTIONS["events"]),
    }
    for name, table in expected.items():
        figures = table.to_pandas().select_dtypes(float)
        np.testing.assert_allclose(sheets[name][figures.columns], figures, 1e-6, 1e-12)
    assert sheets["components"]["component"].tolist() == NAMES
    book = openpyxl.load_workbook(folder / "t.xlsx")
    assert book.sheetnames[:3] == ["The classes", "How they fare", "Their stability"]
    assert not any(cell.data_type == "f" for sheet in book for row in sheet for cell in row)
    (costs,) = (
        row
        for row in book["How they fare"].values
        if row and row[0] == "cost, mean" and "−" not in row[1]
    )
    line = next(line for line in fare.summary().splitlines() if line.startswith("cost"))
    assert [text for text in costs if text] == re.split(" {2,}", line)


def test_the_command_writes_the_same_workbook(folder, tmp_path):
    fitted().save(model := tmp_path / "m.cptd")
    TABLE.to_parquet(data := tmp_path / "d.parquet")
    flags = ["--outcomes", "cost,died", "--adjust", "x", "--clusters", "site", "--n-resamples", "0"]
    flags += ["--event", "many=n_present() >= 3", "--workbook", tmp_path / "t.xlsx"]
    in_process("report", model, data, *flags, "--out", tmp_path / "r.html")
    for name in ("outcomes", "calibration"):
        pd.testing.assert_frame_equal(
            *(pd.read_excel(f / "t.xlsx", name, engine="openpyxl") for f in (folder, tmp_path))
        )


@pytest.mark.parametrize(
    ("rank", "data", "options", "message"),
    [
        (1, DATA, {"outcomes": "cost"}, "outcomes .*one component"),
        (1, DATA, {"n_resamples": 2}, "stability .*one component"),
        (2, DATA, {"adjust": "x"}, "adjust has no effect without outcomes"),
        (2, DATA, {"outcomes": "y0"}, "y0"),
        (2, DATA, {"events": "y9 == 1"}, "y9"),
        (2, DATA, {"workbook": "t.xls"}, r"must end in \.xlsx"),
        (2, None, {"events": "y0 == 1"}, "events needs the training data"),
    ],
)
def test_what_does_not_apply_is_refused_before_anything_is_written(
    rank, data, options, message, tmp_path
):
    model = fitted() if rank == 2 else quick(rank=1).fit(DATA)
    with pytest.raises(InputError, match=message):
        report.write_report(model, tmp_path / "r.html", data, **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize(("width", "media"), [(1100, "screen"), (375, "screen"), (680, "print")])
def test_it_fits_a_screen_a_phone_and_a_sheet_and_breaks_no_number(folder, width, media):
    with opened(folder / "r.html", width) as (page, _):
        page.emulate_media(media=media)
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("td").count() > 100
        assert page.evaluate(BROKEN_NUMBERS) == []
        if width > 1000:
            assert page.evaluate(OVERLAPS) == []
        if media == "print":  # paper does not scroll
            edges = page.locator("table").evaluate_all(
                "all => all.map(t => t.getBoundingClientRect().right)"
            )
            assert max(edges) <= width
