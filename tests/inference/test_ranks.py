import numpy as np
import pytest
from scipy import special

from distcptd import Dataset, DataWarning, InputError, compare_ranks, diagnose
from distcptd.report import write_report
from distcptd.results.analyses.ranks import read_ranks
from tests.helpers import quick
from tests.inference.tables import ITEMS, classes

TABLE = classes(600, slope=0.5)
Y = classes(600)[ITEMS]


@pytest.fixture(scope="module")
def compared():
    return compare_ranks(None, Y, ranks=range(1, 4), n_init=3, n_replicates=19, random_state=0)


def test_each_figure_follows_its_definition(compared):
    row = list(compared)[1]
    model = compared.models[2]
    deviance = -2 * model.log_likelihood(Y[[]], Y).sum()
    uncertainty = special.entr(model.responsibilities(Y[[]], Y)).sum()
    expected = {
        "log_likelihood": -deviance / 2,
        "n_parameters": 13,
        "aic": deviance + 26,
        "bic": deviance + 13 * np.log(600),
        "adjusted_bic": deviance + 13 * np.log(602 / 24),
        "caic": deviance + 13 * (np.log(600) + 1),
        "icl": deviance + 13 * np.log(600) + 2 * uncertainty,
        "entropy": 1 - uncertainty / (600 * np.log(2)),
        "least_class": model.delta_[1],
        "n_agreed": 3,
        "lr_statistic": -deviance - 2 * compared["log_likelihood"][0],
    }
    assert {name: row[name] for name in expected} == pytest.approx(expected)
    assert compared.statistics["best"]["bic"] == 2
    assert (np.diff(compared["log_likelihood"]) > 0).all()


def test_the_bootstrap_test_rejects_one_component_and_stops_early_on_two(compared):
    first, second, third = compared
    assert first["lr_p_value"] is None
    assert (second["lr_p_value"], second["n_replicates"]) == (1 / 20, 19)
    assert third["lr_p_value"] > 0.1
    assert third["n_replicates"] == 19 or third["lr_p_value"] == 10 / third["n_replicates"]


def test_the_table_reads_back(compared, tmp_path):
    for name in ("r.csv", "r.parquet"):
        compared.save(tmp_path / name)
        assert list(read_ranks(tmp_path / name, None)) == list(compared)
    (tmp_path / "r.csv").write_text((tmp_path / "r.csv").read_text().replace("\n2,", "\ntwo,"))
    with pytest.raises(InputError, match="damaged: rank"):
        read_ranks(tmp_path / "r.csv", None)
    Y.to_csv(tmp_path / "y.csv")
    with pytest.raises(InputError, match="no table of compare-ranks"):
        read_ranks(tmp_path / "y.csv", None)


@pytest.mark.parametrize(
    ("settings", "counts"),
    [
        ({}, [12, 25]),
        ({"shared": "x"}, [12, 19]),
        ({"gating": True, "gate_only": "x"}, [6, 14]),
        ({"lam": 1.0}, [6, 13]),
    ],
)
def test_parameters_are_counted_for_each_kind_of_model(settings, counts):
    result = compare_ranks(TABLE[["x"]], TABLE[ITEMS], ranks=[1, 2], n_init=1, **settings)
    assert result["n_parameters"].tolist() == counts


def test_counts_are_rows_and_the_unit_of_weights_does_not_matter(compared):
    counted = Dataset(Y.value_counts().reset_index(), ITEMS, count="count")
    by_counts = compare_ranks(counted, ranks=[1, 2], n_init=2, n_replicates=3)
    weighted = compare_ranks(None, Y, np.full(600, 250.0), ranks=[1, 2], n_init=2)
    for other in (by_counts, weighted):
        np.testing.assert_allclose(other["bic"], compared["bic"][:2], 1e-8)
    assert by_counts["lr_p_value"][1] == 1 / 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rank": 3}, "no setting 'rank'. Did you mean 'ranks'"),
        ({"ranks": [0]}, "Each of ranks"),
        ({"n_replicates": 9, "sample_weight": np.ones(600)}, "needs a simple sample"),
        ({"n_replicates": 9, "counts": np.full(600, 10**6)}, "draws at most 5,000,000 rows"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(InputError, match=message):
        compare_ranks(None, Y, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_model_with_more_parameters_than_cells_is_marked_and_never_starred():
    two = Y[ITEMS[:2]]
    result = compare_ranks(None, two, ranks=[1, 2, 3], n_init=2)
    assert result["identified"].tolist() == [1, 0, 0]
    assert set(result.statistics["best"].values()) == {1}
    (line,) = (line for line in result.summary().splitlines() if " 5! " in line)
    assert "*" not in line
    assert compare_ranks(None, two, ranks=[2], n_init=2).statistics["best"]["bic"] is None
    with pytest.warns(DataWarning, match="it has 5 parameters, but .* only 3 free cells"):
        model = quick().fit(two[[]], two)
    assert "not identified" in diagnose(model, two[[]], two).notes[0]
    # Each distinct x has a table of its own: 10 parameters against 6 cells, or against hundreds.
    for x, expected in ((TABLE[["x"]] > 0, 0), (TABLE[["x"]], 1)):
        assert compare_ranks(x, two, ranks=[2], n_init=2)["identified"] == [expected]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_fit_and_the_table_of_ranks_count_the_same_starts_as_agreeing(seed):
    settings = {"lam": 0, "smoothing": 0, "tol": 1e-8, "n_init": 8, "random_state": seed}
    table = compare_ranks(None, Y, ranks=[2, 4], **settings)
    fits = [quick(rank=rank, **settings).fit(Y[[]], Y) for rank in (2, 4)]
    assert [fit.n_best_starts_ for fit in fits] == table["n_agreed"].tolist()
    assert fits[0].n_best_starts_ == 8 > fits[1].n_best_starts_


def test_the_report_notices_a_table_of_another_model(compared, tmp_path, recwarn):
    def page(model):
        write_report(model, tmp_path / "r.html", ranks=compared)
        return (tmp_path / "r.html").read_text("utf-8")

    assert "other model" not in page(quick().fit(Y[[]], Y))
    with_x = classes(600).assign(x=Y.sum(axis=1) + TABLE.x)[["x"]]
    assert "other models, without predictors" in page(quick(gating=True).fit(with_x, Y))
    assert not recwarn
    for other in (Y[:500], Y[ITEMS[:5]], TABLE[ITEMS]):
        with pytest.warns(DataWarning, match="table of ranks is of another model"):
            assert "of another model" in page(quick().fit(other[[]], other))
