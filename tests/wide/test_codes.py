"""Codes as a hospital keeps them: in several columns, too fine, and often rare."""

import pickle

import numpy as np
import pandas as pd
import pytest

from distcptd import CPTDClassifierCV, Dataset, DataWarning, InputError, load
from tests.helpers import assert_same_model, in_process, quick

CODES = np.array(["0389", "0380", "2500", "25001", "4019", "4280", "42822", "V301"])
GROUPS = {"0389": "infection", "0380": "infection", "4019": ["heart", "vessels"], "4280": "heart"}


def visits(n_rows=300, seed=0):
    rng = np.random.default_rng(seed)
    codes = np.where(rng.random((n_rows, 3)) < 0.7, rng.choice(CODES, (n_rows, 3)), None)
    table = pd.DataFrame(codes, columns=["dx01", "dx02", "dx03"])
    return table.assign(age=rng.normal(50, 10, n_rows).round())


TABLE = visits()
POOLED = {"responses": "dx", "pooled": {"dx": "dx??"}}


def flags_of(table, labels_of):
    rows = [
        {f"dx.{label}": 1 for code in row.dropna() for label in labels_of(code)}
        for _, row in table.filter(like="dx").iterrows()
    ]
    return pd.DataFrame(rows).fillna(0).astype(int).sort_index(axis=1)


def assert_fits_as(model, flags, table=TABLE):
    assert sorted(model.response_names_) == list(flags)
    assert_same_model(model, quick().fit(table[["age"]], flags[model.response_names_]), 1e-9)


@pytest.mark.parametrize("kind", ["frame", "csv", "parquet"])
def test_pooled_columns_list_their_codes_and_are_no_predictors(tmp_path, kind):
    path = tmp_path / f"visits.{kind}"
    if kind != "frame":
        getattr(TABLE, f"to_{kind}")(path, index=False)
    model = quick().fit(Dataset(TABLE if kind == "frame" else path, **POOLED))
    assert_fits_as(model, flags_of(TABLE, lambda code: [code]))


def test_numbers_of_any_type_pool_as_one_label():
    table = pd.DataFrame({"a": [250, 401] * 20, "b": [250.0, np.nan, 428.5, 401] * 10, "c": None})
    model = quick(rank=1).fit(Dataset(table, "dx", pooled={"dx": ["a", "b", "c"]}))
    assert model.response_names_ == ["dx.250", "dx.401", "dx.428.5"]


def test_a_number_maps_a_code_to_its_first_characters():
    model = quick().fit(Dataset(TABLE, **POOLED, code_map={"dx": 3}))
    assert_fits_as(model, flags_of(TABLE, lambda code: [code[:3]]))


@pytest.mark.parametrize("form", ["mapping", "frame", "header", "no header", "parquet"])
def test_a_map_gives_codes_their_groups_and_counts_those_that_it_lacks(tmp_path, form):
    pairs = pd.Series(GROUPS).explode().rename_axis("code").reset_index(name="group")
    given = {"mapping": GROUPS, "frame": pairs}.get(form, tmp_path / "groups")
    if form == "parquet":
        pairs.to_parquet(given)
    elif "header" in form:
        pairs.to_csv(given, index=False, header=form == "header")
    listed = TABLE.filter(like="dx").stack().dropna().droplevel(1).reset_index().drop_duplicates()
    lacking = (~listed[0].isin(GROUPS)).sum()
    with pytest.warns(DataWarning, match=f"lacks 4 codes, listed {lacking} times"):
        model = quick().fit(Dataset(TABLE, **POOLED, code_map={"dx": given}))
    assert_fits_as(model, flags_of(TABLE, lambda code: np.ravel(GROUPS.get(code, []))))


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
def test_a_model_keeps_its_map_and_pools_however_many_columns_new_rows_have(tmp_path):
    quick().fit(Dataset(TABLE, **POOLED, code_map={"dx": GROUPS})).save(tmp_path / "model.cptd")
    model = pickle.loads(pickle.dumps(load(tmp_path / "model.cptd")))
    new = visits(50, 1).assign(dx04="4280")
    flags = flags_of(new, lambda code: np.ravel(GROUPS.get(code, [])))
    expected = model.log_likelihood(new[["age"]], flags)
    lists = new[["age"]].assign(
        dx=[row.dropna().tolist() for _, row in new.filter(like="dx").iterrows()]
    )
    for data in ([Dataset(new)], [new[["age"]], new.filter(like="dx")], [Dataset(lists)]):
        np.testing.assert_array_equal(model.log_likelihood(*data), expected)
    with pytest.raises(InputError, match=r"no columns dx\?\? to pool as 'dx'"):
        model.log_likelihood(Dataset(new[["age"]]))


def test_a_blank_column_of_a_code_map_is_passed_over(tmp_path):
    (tmp_path / "map.csv").write_text("code,group,\n0389,sepsis,\n")
    with pytest.warns(DataWarning, match="lacks"):
        model = quick().fit(Dataset(TABLE, **POOLED, code_map={"dx": tmp_path / "map.csv"}))
    assert model.response_names_ == ["dx.sepsis"]


def test_pooled_codes_may_be_predictors_and_filter_rows():
    table = TABLE.assign(old=TABLE["age"] > 50).drop(columns="age")
    options = {"pooled": {"dx": "dx??"}, "code_map": {"dx": 3}, "where": "`dx.V30` == 0"}
    model = quick(rank=1, lam=0).fit(Dataset(table, "old", **options))
    flags = flags_of(TABLE, lambda code: [code[:3]])
    kept = flags.pop("dx.V30") == 0
    assert_same_model(model, quick(rank=1, lam=0).fit(flags[kept], table["old"][kept]))


@pytest.mark.parametrize("as_flags", [False, True])
def test_min_cases_counts_the_rows_that_count(as_flags):
    table = TABLE.assign(n=np.arange(300) % 3)
    table.loc[:5, "dx01"], table.loc[6:11, "dx01"] = "rare", "scarce"
    table.loc[11, "n"] = 3
    flags = flags_of(table, lambda code: [code])
    source, options = (
        (table[["age", "n"]].join(flags), {"responses": "dx.*"}) if as_flags else (table, POOLED)
    )
    with pytest.warns(DataWarning, match=r"Left out 1 of 10 labels.* \(6 of .*dx.rare"):
        model = quick().fit(Dataset(source, **options, count="n", min_cases=7))
    assert sorted(model.response_names_) == list(flags.drop(columns="dx.rare"))
    assert np.isfinite(model.log_likelihood(Dataset(source))).all()


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning", "ignore::distcptd.GridWarning")
def test_a_sweep_takes_the_options_too():
    data = Dataset(TABLE, **POOLED, code_map={"dx": 3}, min_cases=100)
    search = CPTDClassifierCV(ranks=[1], lams=[0.1], cv=2, backend="local").fit(data)
    assert search.response_names_ == ["dx.038", "dx.250", "dx.428"]


def test_the_flags(tmp_path):
    TABLE.to_csv(tmp_path / "visits.csv", index=False)
    flags = "--responses", "dx", "--pooled", "dx=dx??", "--code-map", "dx=3", "--min-cases", "2"
    in_process("fit", tmp_path / "visits.csv", *flags, "--out", tmp_path / "model.cptd")
    assert load(tmp_path / "model.cptd").response_names_ == [
        "dx.038",
        "dx.250",
        "dx.401",
        "dx.428",
        "dx.V30",
    ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"pooled": "dx??"}, "pooled must be a dictionary"),
        ({"pooled": {"dx": []}}, "needs a name and some columns"),
        ({"pooled": {"dx": "px??"}}, r"no column 'px\?\?' \(in pooled\)"),
        ({"pooled": {"age": "dx??"}}, "already has a column 'age'"),
        ({"multi_valued": {"dx01": "|"}}, "'dx01' lists several labels"),
        ({"code_map": {"dx01": 3}}, "no multi-valued or pooled column"),
        ({"code_map": {"dx": 0}}, "number of characters in code_map"),
        ({"code_map": {"dx": {"038.9": "a"}}}, "has none of its codes, such as '"),
        ({"code_map": {"dx": {"0389": None}}}, "gives no code a group"),
        ({"code_map": {"dx": TABLE}}, "needs two columns"),
        ({"code_map": {"dx": "absent.csv"}}, "absent.csv"),
        ({"min_cases": 0}, "min_cases must be a whole number"),
        ({"min_cases": 999}, "leaves no response"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        quick().fit(Dataset(TABLE, **POOLED | options))
