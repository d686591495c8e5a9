import pandas as pd
import pytest

from distcptd import Dataset, InputError, infer, load
from tests.helpers import in_process, run
from tests.inference.tables import classes


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """It has a table, and the models that compare-ranks saved."""
    folder = tmp_path_factory.mktemp("analyses")
    table = classes(800, gate=1).assign(site=lambda t: t.index % 40, w=lambda t: 1 + t.index % 3)
    table.to_csv(folder / "t.csv", index=False)
    model = [
        "--responses",
        "y*",
        "--predictors",
        "x",
        "--gating",
        "--gate-only",
        "x",
        "--weight",
        "w",
    ]
    files = ["--models", folder, "--out", folder / "ranks.csv"]
    printed = in_process(
        "compare-ranks", folder / "t.csv", *model, "--ranks", "1-2", "--n-init", 2, *files
    )
    assert printed["best"]["bic"] == 2
    assert [row["n_parameters"] for row in printed["rows"]] == [6, 14]
    return folder


pytestmark = pytest.mark.filterwarnings("ignore:As in the fit")


def test_infer_prints_and_writes_what_the_function_returns(folder):
    given = [folder / "rank-2.cptd", folder / "t.csv", "--clusters", "site", "--reference", "y0=1"]
    result = run("infer", *given, "--out", folder / "e.csv", "--tables", folder / "more")
    assert result.returncode == 0, result.stderr
    assert "sandwich estimator, with 39 degrees of freedom" in result.stdout
    expected = infer(load(given[0]), Dataset(given[1]), clusters="site", reference={"y0": 1})
    assert pd.read_csv(folder / "e.csv").std_error.tolist() == pytest.approx(expected["std_error"])
    assert pd.read_csv(folder / "more" / "wald.csv").predictor.tolist() == ["x"]


def test_diagnose_distal_and_the_report_take_the_same_design(folder):
    given = [folder / "rank-2.cptd", folder / "t.csv", "--clusters", "site"]
    checked = in_process("diagnose", *given)
    assert (len(checked["rows"]), len(checked["classification"])) == (15, 4)
    related = in_process("distal", *given, "--outcomes", "cost,died")
    assert (len(related["rows"]), related["degrees_of_freedom"]) == (6, 39)
    in_process("report", *given, "--ranks", folder / "ranks.csv", "--out", folder / "r.html")
    page = (folder / "r.html").read_text("utf-8")
    assert "BIC was least with 2" in page
    assert "40 clusters (site)" in page


@pytest.mark.parametrize(
    ("name", "message"), [("t.csv", "also an input"), ("t.xlsx", "must end in .parquet")]
)
def test_a_bad_output_is_refused_and_nothing_is_lost(folder, name, message):
    before = (folder / "t.csv").read_bytes()
    for command in ("infer", "diagnose"):
        with pytest.raises(InputError, match=message):
            in_process(command, folder / "rank-2.cptd", folder / "t.csv", "--out", folder / name)
    assert (folder / "t.csv").read_bytes() == before
