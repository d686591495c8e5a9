"""Only the rows and clusters that inform an estimate count toward it."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distcptd import (
    CPTDClassifierCV,
    Dataset,
    DataWarning,
    InputError,
    bootstrap,
    compare_ranks,
    diagnose,
    distal,
    infer,
)
from tests.helpers import assert_same_model, plain, quick
from tests.inference.tables import ITEMS, classes, numbers, survey

DESIGN = {"clusters": "psu", "strata": "stratum"}
SURVEY = survey()
CLASSES = classes(900).assign(psu=SURVEY.psu, stratum=SURVEY.stratum, w=SURVEY.w)


def estimated(table, responses="ill", **options):
    data = Dataset(table, responses, weight="w", **{"predictors": ["age"]} | options)
    return infer(plain(tol=1e-10).fit(data), data, **DESIGN)


def quantile(row):
    return (row["high"] - row["estimate"]) / row["std_error"]


def test_each_response_has_the_degrees_of_freedom_of_the_clusters_that_have_it():
    table = SURVEY.assign(ill=SURVEY.ill.where(SURVEY.stratum < 2))
    result = estimated(table, ["ill", "sex"])
    ill, sex = (row for row in result if row["kind"] == "coefficient")
    assert [quantile(ill), quantile(sex)] == pytest.approx(stats.t.ppf(0.975, [4, 16]))
    assert ill["p_value"] == pytest.approx(2 * stats.t.sf(ill["estimate"] / ill["std_error"], 4))
    assert any("ill (4)" in note for note in result.notes)
    for alone in (estimated(table), estimated(SURVEY, where="stratum < 2")):
        assert alone["high"][-1] == pytest.approx(ill["high"], 1e-4)


def test_a_response_or_a_category_of_one_cluster_has_no_error_and_a_reason():
    is_first = (SURVEY.stratum == 0) & (SURVEY.psu == 1)
    with pytest.warns(DataWarning, match=r"ill \(0\)"):
        result = estimated(SURVEY.assign(ill=SURVEY.ill.where(is_first)), ["ill", "sex"])
    table = SURVEY.assign(city=SURVEY.city.mask(is_first, "Oslo"))
    with pytest.warns(DataWarning, match=r"city=Oslo \(0\)"):
        by_city = estimated(table, predictors=["city"])
    for row in (*result, *by_city):
        is_alone = row["category"] == "Oslo" or (row in list(result) and row["response"] == "ill")
        if row["kind"] != "delta":
            assert (row["std_error"] is None, row["p_value"] is None) == (is_alone, is_alone)
            assert row["reason"] == ("too few clusters or rows" if is_alone else None)
    assert by_city.tables["wald"]["n_omitted"] == [1]


def test_a_filter_that_leaves_one_cluster_is_named_as_the_cause():
    with pytest.raises(InputError, match="The others are left out by where"):
        estimated(SURVEY, where="stratum == 1 and psu == 1")


def test_a_distal_outcome_has_the_degrees_of_freedom_of_its_own_clusters():
    table = CLASSES.assign(
        some=CLASSES.cost.where(CLASSES.stratum < 2),
        one=CLASSES.cost.where((CLASSES.stratum == 0) & (CLASSES.psu == 1)),
    )
    data = Dataset(table, ITEMS, predictors=[])
    with pytest.warns(DataWarning, match="no standard errors for one"):
        result = distal(quick().fit(data), data, outcomes=["cost", "some", "one"], **DESIGN)
    cost, some, one = list(result)[::2]
    assert [quantile(cost), quantile(some)] == pytest.approx(stats.t.ppf(0.975, [16, 4]))
    assert (one["std_error"], one["low"], one["reason"]) == (None, None, "too few clusters or rows")
    assert [test["p_value"] is None for test in result.tables["wald"]] == [False, False, True]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"weight": "w"}, {"weight": "w", "count": "psu"}])
def test_rows_without_a_response_change_nothing(options):
    blank = CLASSES[:300].assign(**dict.fromkeys(ITEMS, np.nan), w=9000.0, x=50.0, cost=99.0)

    def answers(table):
        data = Dataset(table, ITEMS, predictors="x", **options)
        model = quick(gating=True, gate_only="x").fit(data)
        swept = CPTDClassifierCV(ranks=[1], lams=[0.1, 0.01], cv=2, random_state=0).fit(data)
        fit = diagnose(model, data).statistics
        return model, [
            list(vars(model.evaluate(data)).values()),
            swept.results_["validation_loss"],
            compare_ranks(data, ranks=[1, 2], n_init=1, random_state=0)["bic"],
            numbers(infer(model, data, **DESIGN)),
            [fit[key] for key in ("bic", "entropy", "g_squared")],
            distal(model, data, outcomes="cost")["high"],
            bootstrap(model, data, n_replicates=3, random_state=0).delta_interval(),
        ]

    (model, expected), (other, found) = map(answers, (CLASSES, pd.concat([blank, CLASSES])))
    assert_same_model(model, other)
    for pair in zip(found, expected, strict=True):
        np.testing.assert_allclose(*pair, 1e-6)
    assert len(model.predict(blank)) == 300


def test_ids_of_clusters_and_strata_are_read_as_they_are_written(tmp_path):
    expected = numbers(estimated(SURVEY))
    names = {1: "1.1", 2: "1.10", 3: "01.1"}
    countries = dict(enumerate(["NA", "NG", "ZA", "KE", "TZ", "UG", "GH", "ML"]))
    path = tmp_path / "t.csv"
    SURVEY.assign(psu=SURVEY.psu.map(names), stratum=SURVEY.stratum.map(countries)).to_csv(path)
    with pytest.warns(DataWarning, match="'stratum' has what means missing in other columns"):
        np.testing.assert_allclose(numbers(estimated(path)), expected)
    with pytest.warns(DataWarning, match="It was read as an ID"):
        np.testing.assert_allclose(numbers(estimated(SURVEY, na_values=[7, 9])), expected)
    with pytest.raises(InputError, match=r"'stratum'.* missing"):
        estimated(SURVEY, na_values={"stratum": [7]})
    spelled = np.where(
        SURVEY.index % 2, SURVEY.psu.astype(str), SURVEY.psu.astype(float).astype(str)
    )
    np.testing.assert_allclose(numbers(estimated(SURVEY.assign(psu=spelled))), expected)
