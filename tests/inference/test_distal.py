import numpy as np
import pandas as pd
import pytest

from distcptd import Dataset, DataWarning, InputError, distal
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
        "reason",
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


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
@pytest.mark.parametrize("lam", [0, 0.01])
def test_with_a_gate_slopes_and_gaps_counts_are_rows_and_workers_do_not_matter(lam):
    table = classes(3000, slope=0.7, gate=1.0).assign(n=np.arange(3000) % 3 + 1)
    table = table.assign(cost=table.cost + 3 * table.x**2, y0=table.y0.where(table.x < 1))
    counted = Dataset(table, ITEMS, predictors="x", count="n")
    model = quick(lam=lam, gating=True).fit(counted)
    once, twice = (distal(model, counted, outcomes="cost", n_workers=n) for n in (1, 2))
    np.testing.assert_allclose(once["high"], twice["high"], 1e-9)
    rows = distal(model, Dataset(table.loc[table.index.repeat(table.n)], count=""), outcomes="cost")
    weighted = distal(model, Dataset(table, weight="n", count=""), outcomes="cost")
    for other in (rows, weighted):  # but for their draws
        assert (np.abs(other["estimate"] - once["estimate"]) < 0.4 * once["std_error"]).all()
    np.testing.assert_allclose(rows["std_error"], once["std_error"], 0.05)
    assert (weighted["std_error"] > 1.3 * once["std_error"]).all()


def test_the_interval_of_a_share_is_within_0_and_1_and_holds_a_true_0(model):
    rng = np.random.default_rng(0)
    is_second = rng.random(6000) < model.responsibilities(DATA)[:, 1]
    events = pd.DataFrame((rng.random((6000, 20)) < 0.03) & is_second[:, None]).add_prefix("e")
    result = distal(model, Dataset(TABLE.join(events.astype(int))), outcomes="e*")
    assert ((result["low"] >= 0) & (result["low"] <= result["estimate"])).all()
    assert (result["high"] > result["estimate"]).all()
    assert (result["low"][::2] == 0).sum() >= 17
    assert any("fell outside 0 to 1" in note for note in result.notes)


def test_a_component_with_too_few_values_has_no_error(model):
    table = TABLE.assign(cost=TABLE.cost.where(TABLE.index < 11))
    with pytest.warns(DataWarning, match="fewer than 5 rows have cost"):
        result = distal(model, Dataset(table), outcomes="cost")
    assert result["reason"].tolist() == [None, "too few clusters or rows"]


def test_a_multi_valued_outcome_has_a_share_for_each_label(model):
    table = TABLE.assign(a=(TABLE.died == "yes").astype(int), b=(TABLE.cost > 12).astype(int))
    lists = [["A"] * a + ["B"] * b for a, b in zip(table.a, table.b, strict=True)]
    expected = distal(model, Dataset(table), outcomes=["a", "b"])
    for data in (
        Dataset(table.assign(dx=lists)),
        Dataset(table.assign(dx=list(map("|".join, lists))), multi_valued={"dx": "|"}),
    ):
        found = distal(model, data, outcomes="dx")
        assert found["outcome"].tolist() == ["dx.A", "dx.A", "dx.B", "dx.B"]
        np.testing.assert_allclose(found["high"], expected["high"])
