import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest

from distcptd import Dataset, DataWarning, InputError, bootstrap, fit_separately, infer, simulate
from distcptd.engine.scheduling import group_sums
from distcptd.engine.shards.folds import ByPosition
from tests.helpers import plain, quick, small
from tests.inference.tables import ITEMS, classes, numbers, survey

SURVEY = survey()
DATA = Dataset(SURVEY, ["ill", "grade"], predictors=["age", "city"], weight="w")
DESIGN = {"clusters": "psu", "strata": "stratum"}


@pytest.fixture(scope="module")
def model():
    return plain().fit(DATA)


def reasons(result):
    return {
        (row["predictor"], row["category"], row["level"]): row["reason"]
        for row in result
        if row["reason"] and row["kind"] != "delta"
    }


def test_the_result_prints_converts_and_saves(model, tmp_path):
    result = infer(model, DATA, **DESIGN)
    assert result.column_names[:12] == [
        "kind", "predictor", "category", "response", "level", "component", "estimate", "std_error",
        "low", "high", "p_value", "odds_ratio",
    ]  # fmt: skip
    assert "24 clusters (psu), 8 strata (stratum)" in " ".join(str(result).split())
    assert "city=Malmö" in result._repr_html_()
    result.save(tmp_path / "t.csv")
    frames = (
        pd.DataFrame(result),
        result.to_pandas(),
        pl.DataFrame(result),
        pd.read_csv(tmp_path / "t.csv"),
    )
    for frame in (*frames, pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(frame["std_error"], result["std_error"])
    assert len(result) == 1 + 4 * 4
    with pytest.raises(KeyError, match="Did you mean 'std_error'"):
        result["std_err"]


@pytest.mark.parametrize("options", [{}, {"strata": "stratum"}, DESIGN])
@pytest.mark.parametrize("covariance", ["observed", "opg", "sandwich"])
@pytest.mark.filterwarnings("ignore:covariance=")
def test_counts_are_as_repeated_rows(options, covariance):
    table = SURVEY.assign(n=np.arange(900) % 4)
    results = []
    for source, count in ((table, "n"), (table.loc[table.index.repeat(table.n)], None)):
        data = Dataset(source, "grade", predictors=["sex", "city"], count=count, where="age > 40")
        results.append(numbers(infer(plain().fit(data), data, covariance=covariance, **options)))
    np.testing.assert_allclose(*results, 1e-7)


@pytest.mark.parametrize("options", [{}, {"strata": "stratum"}, {"clusters": "age"}, DESIGN])
def test_totals_are_the_same_when_exchanged_in_many_parts(model, options, monkeypatch):
    expected = infer(model, DATA, **options)
    monkeypatch.setattr(group_sums, "_MOST_NUMBERS", 100)
    found = infer(model, DATA, **options)
    np.testing.assert_allclose(numbers(found), numbers(expected), 1e-10)
    assert found.statistics == expected.statistics


def test_arrays_and_the_groups_of_the_fit_give_the_design(model):
    X, Y = SURVEY[["age", "city"]], SURVEY[["ill", "grade"]]
    expected = numbers(infer(model, DATA, **DESIGN))
    found = infer(model, X, Y, SURVEY.w, clusters=SURVEY.psu, strata=SURVEY.stratum.astype(str))
    np.testing.assert_allclose(numbers(found), expected, 1e-7)
    grouped = plain().fit(DATA, groups="psu")
    with pytest.warns(DataWarning, match="groups='psu'"):
        np.testing.assert_allclose(numbers(infer(grouped, DATA, strata="stratum")), expected, 1e-7)
    assert infer(grouped, DATA, clusters="").statistics["degrees_of_freedom"] == 899


def test_a_model_based_covariance_warns_that_it_ignores_the_weights(model):
    with pytest.warns(DataWarning, match="ignores the sampling design"):
        observed = infer(model, DATA, covariance="observed")
    np.testing.assert_allclose(numbers(observed), numbers(infer(model, DATA)), 0.25)


def test_a_penalized_model_is_fitted_again_on_what_it_selected():
    X, Y = small(600)
    model = quick(rank=1, lam=0.12).fit(X, Y)
    with pytest.warns(DataWarning, match="selection is not accounted for"):
        result = infer(model, X, Y)
    chosen = X[:, model.selected_features_]
    assert 0 < chosen.shape[1] < 6
    np.testing.assert_allclose(
        numbers(result), numbers(infer(plain().fit(chosen, Y), chosen, Y)), 1e-6
    )
    assert "not accounted for" in result.notes[0]


@pytest.mark.filterwarnings("ignore:The model is penalized")
def test_an_effect_that_the_penalty_left_shared_stays_so():
    table = classes(slope=0.6)
    model = quick(deviation_factor=20, lam=0.01).fit(table[["x"]], table[ITEMS])
    slopes = pd.DataFrame(infer(model, table[["x"]], table[ITEMS])).query("kind == 'coefficient'")
    assert slopes.component.isna().all()
    np.testing.assert_allclose(slopes.estimate, 0.6 * np.array([1, -1, 1, 0, 0, 1]), atol=0.2)


def test_a_split_estimates_on_other_whole_clusters_than_it_selects_on():
    X, Y = small(2000)
    clusters = np.arange(2000) % 50
    model = quick(rank=1, lam=0.1).fit(X, Y)
    result = infer(model, X, Y, split=0.3, clusters=clusters)
    n_clusters = result.statistics["degrees_of_freedom"] + 1
    assert result.statistics["n_rows"] == 40 * n_clusters
    assert 25 < n_clusters < 45
    assert infer(model, X, Y, split=0.3).statistics["n_rows"] == 1400
    other = infer(model, X, Y, split=0.3, clusters=clusters, random_state=1)
    assert other["estimate"][1] != result["estimate"][1]


def test_an_effect_that_only_the_estimating_rows_show_is_not_selected():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 2))
    estimating = ByPosition(0.5, 0)(np.arange(2000)) == 1
    y = rng.logistic(size=2000) < X[:, 0] + 2 * X[:, 1] * estimating
    model = quick(rank=1, lam=0.06).fit(X, y)
    assert len(model.selected_features_) == 2
    found = numbers(infer(model, X, y, split=0.5))
    part = X[estimating, :1], y[estimating]
    np.testing.assert_allclose(found, numbers(infer(plain().fit(*part), *part)), 1e-6)


@pytest.mark.filterwarnings("ignore::distcptd.ConvergenceWarning")
def test_what_has_no_estimate_gets_a_reason_and_spoils_nothing_else():
    table = SURVEY.assign(months=12 * SURVEY.age, one=1.0)
    table.loc[(table.city == "Malmö") & (table.grade == 3), "grade"] = 2
    X = table[["age", "months", "one", "sex", "city"]]
    result = infer(plain().fit(X, table.grade), X, table.grade)
    assert reasons(result) == {
        **{
            (n, None, level): "collinear with other predictors"
            for n in X.columns[:2]
            for level in "123"
        },
        **{("one", None, level): "constant in these rows" for level in "123"},
        ("city", "Malmö", "3"): "on the boundary",
    }
    frame = pd.DataFrame(result)
    assert frame[frame.reason.notna()].iloc[1:, 6:14].isna().all(axis=None)
    X = table[["age", "sex", "city"]]
    sound = pd.DataFrame(infer(plain().fit(X, table.grade), X, table.grade))
    np.testing.assert_allclose(*(t[t.predictor == "sex"].std_error for t in (frame, sound)), 1e-6)
    assert [(t["df"], t["n_omitted"]) for t in result.tables["wald"]][-2:] == [(3, 0), (5, 1)]


def test_a_level_that_a_component_never_has_is_on_the_boundary():
    table = classes(sharpness=2.5)
    table.loc[table[ITEMS[1:]].sum(axis=1) < 4, "y0"] = 0
    data = Dataset(table, ITEMS, predictors=[])
    result = infer(quick().fit(data), data)
    assert reasons(result) == {("(intercept)", None, "1"): "on the boundary"}
    never = list(result.tables["profiles"])[2]
    assert (never["estimate"], never["std_error"], never["reason"]) == (0, None, "on the boundary")


@pytest.mark.filterwarnings("ignore::distcptd.ConvergenceWarning", "ignore:The model is penalized")
def test_a_mixture_that_fits_a_few_rows_perfectly_is_warned_of():
    X, Y = np.random.default_rng(0).standard_normal((100, 15)), classes(100)[ITEMS]
    with pytest.warns(DataWarning, match="too few rows for its parameters"):
        infer(quick(lam=0.01).fit(X, Y), X, Y)


def test_a_part_selects_at_a_penalty_that_keeps_as_much_noise_out():
    X, Y = small(2000, n_predictors=60)
    model = quick(rank=1, lam=0.05).fit(X, Y)
    result = infer(model, X, Y, split=0.25)
    assert "at lam 0.1." in result.notes[0]
    assert (
        len(result.tables["wald"]) < 10
    )  # at lam 0.05, these 500 rows would select most of the 60


def test_two_binary_responses_do_not_identify_two_components():
    data = Dataset(classes(), ITEMS[:2], predictors=[])
    result = infer(quick().fit(data), data)
    assert set(result["reason"]) == {"not identified"}
    assert np.isnan(result["estimate"]).all()


def test_too_many_parameters_are_refused_with_the_way_out():
    X, Y, _ = simulate(100, n_predictors=450, random_state=0)
    model = quick(rank=1, lam=0.1, l1_ratio=0).fit(X, Y)
    with pytest.raises(InputError, match=r"5,412 free parameters.*larger lam.*bootstrap"):
        infer(model, X, Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": "robust"}, "covariance must be one of"),
        ({"split": 1}, "split must lie between 0 and 1"),
        ({"level": 95}, "level must be"),
        ({"clusters": "PSUs"}, "no column 'PSUs'.*Did you mean 'psu'"),
        ({"strata": "nowhere"}, r"no column 'nowhere' \(in strata\)"),
        ({"strata": SURVEY.psu}, "strata must be the name of a column"),
        ({"clusters": "psu", "strata": "psu"}, "only one cluster in each stratum"),
        ({"clusters": "gaps"}, r"groups \('gaps'\) are missing in 450 rows"),
        ({"strata": "gaps"}, r"strata \('gaps'\) are missing in 450 rows"),
        ({"clusters": "one", "split": 0.5}, "left one part without rows"),
        ({"reference": "Bern"}, "reference must map names to levels"),
        ({"reference": {"city": "Oslo"}}, "no level 'Oslo'"),
        ({"reference": {"town": "Bern"}}, "no variable 'town'"),
    ],
)
def test_bad_input_is_named(model, options, message):
    table = SURVEY.assign(gaps=SURVEY.psu.where(SURVEY.index % 2 == 0), one=1)
    with pytest.raises(InputError, match=message):
        infer(model, Dataset(table, weight="w"), **options)


def test_other_rows_are_pointed_out_and_separate_fits_refused(model):
    with pytest.warns(DataWarning, match="not the rows and weights"):
        assert infer(model, Dataset(SURVEY[:500], weight="w")).statistics["n_rows"] == 500
    with pytest.raises(InputError, match="not fitted as a whole"):
        infer(fit_separately(*small(), lams=[0.1], cv=2), *small())


def test_a_bootstrap_that_refits_lies_around_the_unshrunk_estimate():
    X, Y = small(600)
    model = quick(rank=1, lam=0.1).fit(X, Y)
    shrunk, free = (
        bootstrap(model, X, Y, n_replicates=20, random_state=0, refit=r) for r in (False, True)
    )
    assert free.selection_frequency_ == shrunk.selection_frequency_
    unshrunk = (
        plain()
        .fit(X[:, model.selected_features_], Y)
        .predict_proba(X[:, model.selected_features_])[0]
    )
    covered = []
    for result in (shrunk, free):
        low, high = np.moveaxis(result.predict_proba_interval(X)[0], -1, 0)
        covered.append(((low <= unshrunk) & (unshrunk <= high)).mean())
    assert covered[0] < 0.7 < 0.95 < covered[1]
    assert "refitted without a penalty" in free.summary()
