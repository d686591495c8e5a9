"""The tables of a paper keep their columns, keys and values, for the models in ``stored/``.

``stored/analyses-2.json`` has what each command printed with ``--json``, and the header of each
file that it wrote. ``analyses-3.json`` has the same for those whose values were since corrected.
"""

import json
from pathlib import Path

import pytest

from tests.helpers import in_process

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
STORED = Path(__file__).parent / "stored"
ROWS = STORED / "classes.csv"
GATED = STORED / "classes-2.cptd"
DESIGN = ["--clusters", "site", "--strata", "region", "--weight", "weight"]
ITEMS = ["--responses", "item*", "--predictors", "", "--seed", "0"]
RUNS = {
    "infer": ["infer", GATED, ROWS],
    "infer with a design": ["infer", GATED, ROWS, *DESIGN],
    "diagnose": ["diagnose", GATED, ROWS],
    "diagnose with a design": ["diagnose", GATED, ROWS, *DESIGN],
    "distal": ["distal", GATED, ROWS, "--outcomes", "cost,region", "--clusters", "site"],
    "compare-ranks": ["compare-ranks", ROWS, *ITEMS, "--ranks", "1,2", "--n-replicates", "3"],
}
# These count what a search found, which may improve.
OF_THE_SEARCH = ("n_agreed",)
# In analyses-2.json, the residuals' variances are too noisy in rare cells; the rows with a design
# count as the fit's, though it had no weights; and distal's assignment carries the gate.
RESIDUALS = ("response_a", "response_b", "statistic", "df", "bvr", "z", "p_value", "cramers_v")
CORRECTED = {
    "diagnose": RESIDUALS,
    "diagnose with a design": RESIDUALS,
    "distal": ("estimate", "std_error", "low", "high", "statistic", "p_value"),
}


def analysis(name, folder):
    further = [] if name == "compare-ranks" else ["--tables", folder]
    printed = in_process(*RUNS[name], "--out", folder / "main.csv", *further)
    files = [Path(file) for file in printed.pop("out")]
    return printed | {"headers": {f.name: f.read_text("utf-8").splitlines()[0] for f in files}}


def assert_holds(found, stored, place, corrected=()):
    """All that is stored must be found. Keys and columns may have been added."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"notes", *OF_THE_SEARCH}:
            if key in corrected:
                assert type(found[key]) is type(stored[key]), f"{place}.{key}"
            else:
                assert_holds(found[key], stored[key], f"{place}.{key}", corrected)
    elif isinstance(stored, list):
        for k, pair in enumerate(zip(found, stored, strict=True)):
            assert_holds(*pair, f"{place}[{k}]", corrected)
    elif ".headers." in place:
        assert f"{found},".startswith(f"{stored},"), place
    elif isinstance(stored, float):
        assert found == pytest.approx(stored, rel=1e-5, abs=1e-7), place
    else:
        assert found == stored, place


@pytest.mark.parametrize("name", RUNS)
def test_an_analysis_gives_the_tables_that_it_gave(name, tmp_path):
    found = analysis(name, tmp_path)
    first, later = (json.loads((STORED / f"analyses-{k}.json").read_text("utf-8")) for k in (2, 3))
    assert_holds(found, first[name], name, CORRECTED.get(name, ()))
    if name in CORRECTED:
        assert_holds(found, later[name], name)
