import numpy as np
import pandas as pd
import pytest

from distcptd import Dataset, InputError, distal
from tests.helpers import quick
from tests.inference.tables import ITEMS, classes

TABLE = classes(6000, sharpness=0.8)
DATA = Dataset(TABLE, ITEMS, predictors=[])


def fitted(data):
    return quick(smoothing=0, tol=1e-10).fit(data)


@pytest.fixture(scope="module")
def model():
    return fitted(DATA)


def test_it_recovers_the_means_that_the_most_likely_component_blurs(model):
    result = distal(model, DATA, outcomes=["cost", "died"])
    assert result.column_names == [
        "outcome",
        "level",
        "component",
        "estimate",
        "std_error",
        "low",
        "high",
    ]
    true = np.array([10, 15, 0.9, 0.7, 0.1, 0.3])
    assert (np.abs(result["estimate"] - true) < 2.5 * result["std_error"]).all()
    modal = model.responsibilities(DATA).argmax(axis=1)
    assert np.diff(TABLE.cost.groupby(modal).mean())[0] < 4
    assert [(t["outcome"], t["df"], t["p_value"] < 1e-6) for t in result.tables["wald"]] == [
        ("cost", 1, True),
        ("died", 1, True),
    ]


def test_it_is_the_weighted_mean_of_bolck_croon_and_hagenaars(model):
    table = TABLE.assign(cost=TABLE.cost.where(TABLE.index % 5 > 0))
    resp = model.responsibilities(DATA)[table.cost.notna()]
    assigned = np.eye(2)[resp.argmax(axis=1)]
    weights = assigned @ np.linalg.inv(resp.T @ assigned / resp.sum(axis=0)[:, None])
    expected = table.cost.dropna() @ weights / weights.sum(axis=0)
    by_name = distal(model, Dataset(table), outcomes="cost")
    as_arrays = distal(model, table[[]], table[ITEMS], outcomes=table.cost)
    np.testing.assert_allclose([by_name["estimate"], as_arrays["estimate"]], [expected] * 2, 1e-7)
    assert by_name.tables["wald"]["n_rows"] == [4800]


def test_the_errors_are_those_of_a_jackknife_over_both_steps():
    table = classes(2400, sharpness=0.8).assign(part=np.arange(2400) % 24)

    def both_steps(rows, **options):
        # With six items, rows near a tie would change sides, which no jackknife bears.
        data = Dataset(rows, ITEMS[:5], predictors=[])
        model = start.fit(data)
        return distal(model, data, outcomes="cost", **options)

    start = quick(smoothing=0, tol=1e-8, warm_start=True)
    found = both_steps(table, clusters="part")["std_error"]
    others = [both_steps(table[table.part != k])["estimate"] for k in range(24)]
    np.testing.assert_allclose(found, np.sqrt(23 * np.var(others, axis=0)), 0.1)


def test_codes_can_be_levels_and_a_constant_has_no_test(model):
    data = Dataset(TABLE.assign(code=np.arange(6000) % 3, one=7.0))
    result = distal(model, data, outcomes=["code", "one"], categorical="code")
    assert result["level"].tolist() == [*"001122", None, None]
    np.testing.assert_allclose(result["estimate"], [1 / 3] * 6 + [7, 7], atol=0.04)
    code, one = result.tables["wald"]
    assert (code["df"], one["p_value"]) == (2, None)


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ("y0", "the model uses y0"),
        ("costs", "Did you mean 'cost'"),
        ([], "Name one or more outcomes"),
        ("empty", "Outcome 'empty' has no values"),
        ("name", "Outcome 'name' has [0-9,]+ distinct values"),
        ("huge", "'huge' is infinite"),
        ("once", "do not tell the components apart"),
        (TABLE[["cost"]], "must be the names of columns"),
    ],
)
def test_bad_outcomes_are_named(model, outcomes, message):
    table = TABLE.assign(
        empty=np.nan, name="p" + TABLE.index.astype(str), huge=np.inf, once=pd.Series([1.0])
    )
    with pytest.raises(InputError, match=message):
        distal(model, Dataset(table), outcomes=outcomes)


def test_one_component_has_nothing_to_compare():
    with pytest.raises(InputError, match="one component"):
        distal(quick(rank=1).fit(DATA), DATA, outcomes="cost")
