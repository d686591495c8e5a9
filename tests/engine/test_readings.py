"""A job starts its workers once, and reads its table as few times as it can."""

import numpy as np
import pyreadstat
import pytest

from distcptd import CPTDClassifierCV, Dataset, compare_ranks, diagnose, infer
from distcptd.data.sources.span import Span
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.report import write_report
from tests.helpers import cohort, in_process, quick

pytestmark = pytest.mark.filterwarnings(
    "ignore::distcptd.DataWarning", "ignore::distcptd.GridWarning"
)
# Far more rows than the driver looks at to tell how numbers and dates are written.
FRAME = cohort(300).sample(60_000, replace=True, random_state=0)
RESPONSES = ["pain", "smoker"]


@pytest.fixture
def cost(monkeypatch):
    """Run a job. Return how often it read the table, and how often it started workers."""
    read, start = Span._raw, WorkerGroup.__init__
    rows, starts = [], []

    def counting(span, *arguments):
        for batch in read(span, *arguments):
            rows.append(batch.n_rows)
            yield batch

    def starting(*arguments, **options):
        starts.append(start(*arguments, **options))

    monkeypatch.setattr(Span, "_raw", counting)
    monkeypatch.setattr(WorkerGroup, "__init__", starting)

    def measure(job, *arguments, **options):
        rows.clear()
        starts.clear()
        job(*arguments, **options)
        return pytest.approx(sum(rows) / len(FRAME), abs=0.4), len(starts)

    return measure


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    folder = tmp_path_factory.mktemp("readings")
    FRAME.to_csv(folder / "rows.csv", index=False)
    FRAME.to_parquet(folder / "rows.parquet", index=False)
    listed = FRAME.assign(dx=np.where(FRAME.visits % 2, "gout|asthma", "asthma"))
    listed.loc[(listed.visits % 3 == 0).to_numpy(), "dx"] = "angina"
    listed.to_csv(folder / "listed.csv", index=False)
    cities = {1: "Malmö", 2: "Genève", 5: "None"}
    coded = FRAME.assign(city=FRAME.city.map({name: code for code, name in cities.items()}))
    pyreadstat.write_sav(coded, folder / "rows.sav", variable_value_labels={"city": cities})
    lists = {"multi_valued": {"dx": "|"}}
    return {
        "text": Dataset(folder / "rows.csv", RESPONSES),
        "parquet": Dataset(folder / "rows.parquet", RESPONSES),
        "multi-valued": Dataset(folder / "listed.csv", RESPONSES, **lists, where="age > 40"),
        "value labels": Dataset(folder / "rows.sav", RESPONSES),
    }


@pytest.mark.parametrize("table", ["text", "parquet", "multi-valued", "value labels"])
def test_a_fit_reads_twice_and_with_splines_three_times(cost, tables, table):
    assert cost(quick().fit, tables[table]) == (2, 1)
    assert cost(quick(splines="age").fit, tables[table]) == (3, 1)


def test_a_sweep_and_a_comparison_of_ranks_read_twice(cost, tables):
    sweep = CPTDClassifierCV([1, 2], lams=[0.1, 0.03], cv=2, n_init=1, random_state=0)
    assert cost(sweep.fit, tables["text"]) == (2, 1)
    assert cost(compare_ranks, tables["text"], ranks=[1, 2], lam=0.05, n_init=1) == (2, 1)


@pytest.mark.parametrize("table", ["text", "multi-valued"])
@pytest.mark.parametrize(("lam", "split"), [(0, None), (0.02, 0.5)], ids=["whole", "split"])
def test_a_report_with_intervals_reads_twice(cost, tables, tmp_path, table, lam, split):
    data = tables[table]
    model = quick(rank=1, lam=lam).fit(data)
    assert cost(write_report, model, tmp_path / "page.html", data, split=split) == (2, 1)
    assert "95% intervals" in (tmp_path / "page.html").read_text()
    assert cost(infer, model, data, split=split) == (2, 1)
    assert cost(diagnose, model, data) == (2, 1)


def test_the_report_command_takes_the_flags_of_the_others(cost, tables, tmp_path, capsys):
    quick(rank=1, lam=0).fit(tables["text"]).save(model := tmp_path / "model.cptd")
    command = "report", model, tables["text"].source, "--out", tmp_path / "page.html"
    assert cost(in_process, *command, "--backend", "local", "--n-workers", 1) == (2, 1)
    assert "in this process, on 1 thread" in capsys.readouterr().err
    in_process(*command, "--quiet")
    assert not capsys.readouterr().err
