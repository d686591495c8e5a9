"""The tables of a paper keep their columns, keys and values, for the models in ``stored/``.

``stored/analyses-2.json`` has what each command printed with ``--json``, and the header of each
file that it wrote.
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


def analysis(name, folder):
    further = [] if name == "compare-ranks" else ["--tables", folder]
    printed = in_process(*RUNS[name], "--out", folder / "main.csv", *further)
    files = [Path(file) for file in printed.pop("out")]
    return printed | {"headers": {f.name: f.read_text("utf-8").splitlines()[0] for f in files}}


def assert_holds(found, stored, place):
    """All that is stored must be found. Keys and columns may have been added."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"notes", *OF_THE_SEARCH}:
            assert_holds(found[key], stored[key], f"{place}.{key}")
    elif isinstance(stored, list):
        for k, pair in enumerate(zip(found, stored, strict=True)):
            assert_holds(*pair, f"{place}[{k}]")
    elif ".headers." in place:
        assert f"{found},".startswith(f"{stored},"), place
    elif isinstance(stored, float):
        assert found == pytest.approx(stored, rel=1e-5, abs=1e-7), place
    else:
        assert found == stored, place


@pytest.mark.parametrize("name", RUNS)
def test_an_analysis_gives_the_tables_that_it_gave(name, tmp_path):
    stored = json.loads((STORED / "analyses-2.json").read_text("utf-8"))
    assert_holds(analysis(name, tmp_path), stored[name], name)
