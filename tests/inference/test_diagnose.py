import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from distcptd import Dataset, diagnose
from distcptd.diagnostics import residuals
from tests.helpers import plain, quick
from tests.inference.tables import ITEMS, classes


def diagnosed(table, model=None, **options):
    X, Y = table[["x"]], table[ITEMS]
    return diagnose((model or quick(lam=0)).fit(X, Y), X, Y, **options)


def planted(table):
    return table.assign(y4=table.y4.where(table.index % 4 > 0, table.y1))


@pytest.mark.parametrize("lam", [0, 0.03])
def test_it_finds_a_planted_pair_and_is_quiet_without(lam):
    table = classes(slope=0.8)
    found = diagnosed(planted(table), quick(lam=lam))
    worst = next(iter(found))
    assert (worst["response_a"], worst["response_b"]) == ("y1", "y4")
    assert worst["p_adjusted"] < 1e-4
    assert (np.diff(found["z"]) <= 0).all()
    quiet = diagnosed(table, quick(lam=lam))
    assert len(quiet) == 15
    assert quiet["p_adjusted"].min() > 0.05
    assert "None of the 15 pairs" in quiet.summary()


def test_under_the_model_p_values_are_uniform():
    p_values = [
        diagnosed(classes(800, seed), quick(lam=0, n_init=1))["p_value"] for seed in range(12)
    ]
    assert stats.kstest(np.ravel(p_values), "uniform").statistic < 0.11


def test_at_rank_one_without_predictors_it_is_pearsons_test():
    Y = np.random.default_rng(0).integers(3, size=(3000, 2))
    Y[:150, 1] = Y[:150, 0]
    (pair,) = diagnose(plain().fit(Y[:, :0], Y), Y[:, :0], Y)
    crossed = pd.crosstab(*Y.T)
    assert pair["statistic"] == pytest.approx(stats.chi2_contingency(crossed).statistic, 0.05)
    assert pair["df"] == pytest.approx(4, 0.01)
    assert pair["cramers_v"] == pytest.approx(stats.contingency.association(crossed), 0.03)


def test_rows_repeated_within_clusters_add_no_evidence():
    table = planted(classes(500))
    once = diagnosed(table)["statistic"][0]
    repeated = table.loc[table.index.repeat(6)].reset_index()
    assert diagnosed(repeated)["statistic"][0] > 5 * once
    assert diagnosed(repeated, clusters=repeated["index"])["statistic"][0] == pytest.approx(
        once, 0.15
    )


def test_the_classification_and_the_table_of_patterns_with_predictors():
    table = classes(slope=0.8)
    table.loc[:99, "y0"] = table.loc[:9, ITEMS] = np.nan
    X, Y = table[["x"]], table[ITEMS]
    model = quick(gating=True).fit(X, Y)
    result = diagnose(model, X, Y)
    resp = model.responsibilities(X, Y)[10:]
    means = [resp[resp.argmax(axis=1) == r].mean(axis=0) for r in range(2)]
    np.testing.assert_allclose(result.tables["classification"]["mean_posterior"], np.ravel(means))
    figures = result.statistics
    assert figures["n_rows"] == 1490
    assert figures["entropy"] == pytest.approx(1 - special.entr(resp).sum() / (1490 * np.log(2)))
    expected = model.predict_tensor(X[100:]).sum(axis=0).ravel()
    observed = np.bincount(Y[100:].to_numpy(int) @ 2 ** np.arange(6)[::-1], minlength=64)
    assert figures["chi_squared"] == pytest.approx(((observed - expected) ** 2 / expected).sum())
    assert figures["g_squared"] == pytest.approx(2 * special.rel_entr(observed, expected).sum())
    assert figures["g_squared_p_value"] is None


def test_a_frequency_table_is_as_its_rows():
    rows = planted(classes())[ITEMS]
    tables = Dataset(rows, ITEMS), Dataset(rows.value_counts().reset_index(), ITEMS, count="count")
    first, second = (diagnose(quick(tol=1e-9).fit(data), data) for data in tables)
    for name in ("g_squared", "bic", "entropy", "n_rows"):
        assert first.statistics[name] == pytest.approx(second.statistics[name], 1e-6)
    assert first["statistic"][0] == pytest.approx(second["statistic"][0], 0.1)


def test_among_too_many_pairs_the_worst_are_tested(monkeypatch):
    monkeypatch.setattr(residuals, "MOST_CELLS", 4)
    result = diagnosed(planted(classes()))
    assert (len(result), result["response_b"][0]) == (4, "y4")
    assert result["p_adjusted"][0] == pytest.approx(15 * result["p_value"][0])
    assert any("Only the 4 pairs" in note for note in result.notes)


def test_with_too_many_parameters_it_says_so_and_still_finds_the_pair(monkeypatch):
    monkeypatch.setattr("distcptd.jobs.analyses.diagnose.MOST_ADJUSTED_FOR", 20)
    result = diagnosed(planted(classes(slope=0.8)))
    assert (result["response_b"][0], result["p_adjusted"][0] < 1e-4) == ("y4", True)
    assert "cannot allow for 25 estimates" in result.notes[0]
    assert "rows are too few" in diagnosed(classes(100, slope=0.8), quick(lam=0.01)).notes[0]


def test_what_cannot_be_tested_is_not_flagged():
    Y = classes()[ITEMS[:3]]  # two components fit three binary responses exactly
    saturated = diagnose(quick(smoothing=0, tol=1e-9).fit(Y[[]], Y), Y[[]], Y)
    assert (saturated["p_value"] == 1).all()
    assert saturated.statistics["df"] is None
    assert "No pair" in diagnose(plain().fit(Y[[]], Y.y0), Y[[]], Y.y0).summary()


@pytest.mark.parametrize("lam", [0, 0.01])
def test_on_other_rows_the_model_is_tested_as_it_is(lam):
    table, other = classes(slope=0.8), classes(seed=1, slope=0.8)
    model = quick(lam=lam).fit(table[["x"]], table[ITEMS])
    alike = diagnose(model, other[["x"]], other[ITEMS])
    assert alike["p_adjusted"].min() > 0.05
    assert "it is tested as it is" in alike.notes[0]
    rng = np.random.default_rng(0)
    unrelated = diagnose(model, other[["x"]], other[ITEMS].apply(rng.permutation))
    assert (unrelated["p_adjusted"] < 0.05).sum() >= 12
    assert "It does not hold for these rows" in unrelated.summary()


def test_rare_labels_raise_few_false_alarms_and_a_rare_pair_is_still_found():
    chances, X = 0.3 / np.arange(1, 121) + 0.001, np.empty((2000, 0))
    tables = [np.random.default_rng(seed).random((2000, 120)) < chances for seed in range(12)]
    least = [diagnose(plain().fit(X, Y), X, Y)["p_adjusted"].min() for Y in tables]
    assert np.sum(np.less(least, 0.05)) <= 2
    Y = tables[0]
    Y[:6, [100, 110]] = True
    worst = next(iter(diagnose(plain().fit(X, Y), X, Y)))
    assert (worst["response_a"], worst["response_b"]) == ("y100", "y110")
    assert worst["p_adjusted"] < 0.01
