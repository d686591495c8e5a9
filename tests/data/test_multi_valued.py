"""A cell that lists labels is the same as a binary column for each."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.base import clone

from distcptd import CPTDClassifierCV, Dataset, DataWarning, InputError, bootstrap, infer, load
from tests.helpers import assert_same_model, in_process, plain, quick, rows_of, scanned, small

X, Y = small(n_levels=2, n_responses=4)
LABELS = ["Edema", "Mass", "No Finding"]
FLAGS = Y[:, [0, 2, 3]] - 1
LISTS = [[label for label, flag in zip(LABELS, row, strict=True) if flag] for row in FLAGS]
BASE = pd.DataFrame({"x": X[:, 0].round(3), "y": 1 * (X[:, 1] > 0)})
WIDE = BASE.assign(**{f"dx.{label}": FLAGS[:, k] for k, label in enumerate(LABELS)})
TEXT = BASE.assign(dx=[" | ".join(labels[::-1] + labels[:1]) for labels in LISTS])
LISTED = BASE.assign(dx=LISTS)
BY_BAR = {"multi_valued": {"dx": "|"}}

pytestmark = pytest.mark.filterwarnings("ignore:The .* empty cells")


@pytest.mark.parametrize("responses", ["dx", "y", "dx.M*"])
def test_as_responses_or_predictors_from_text_and_from_lists(saved, tmp_path, responses):
    expected = quick().fit(Dataset(WIDE, "dx.*" if responses == "dx" else responses))
    for source, options in (
        (saved(TEXT), BY_BAR),
        (TEXT.astype({"dx": "category"}), BY_BAR),
        (saved(LISTED), {"multi_valued": {"DX": ","}}),
        (saved(LISTED, "parquet"), {}),
        (pl.from_pandas(LISTED), {"multi_valued": "dx"}),
        (BASE.assign(dx=list(map(set, LISTS))), {}),
    ):
        model = quick().fit(Dataset(source, responses, **options))
        assert_same_model(model, expected)
        assert model.response_names_ == expected.response_names_
        model.save(tmp_path / "m.cptd")
        for opened in (load(tmp_path / "m.cptd"), pickle.loads(pickle.dumps(model))):
            for table in (source, LISTED, WIDE):
                assert opened.score(Dataset(table)) == pytest.approx(expected.score(Dataset(WIDE)))


def test_lists_in_data_frames_that_are_passed_as_arrays():
    model = quick().fit(LISTED[["x"]], LISTED["dx"])
    assert_same_model(model, quick().fit(Dataset(WIDE, "dx.*", predictors="x")))
    assert model.predict(LISTED[["x"]]).shape == (400, 3)
    assert model.score(LISTED[["x"]], LISTED["dx"]) == model.score(Dataset(WIDE))
    model = quick().fit(LISTED[["x", "dx"]], LISTED["y"])
    assert (model.predict(LISTED[["dx", "x"]]) == model.predict(WIDE)).all()


def test_an_empty_cell_lists_nothing_and_a_missing_one_is_unknown(saved):
    path = saved("x,dx\n1,a|b\n2,\n3,NA\n4,b|99\n5,99\n")
    with pytest.warns(DataWarning, match="The 1 empty cells of 'dx' were read as listing no label"):
        assert rows_of(path, **BY_BAR)["dx.b"].fillna(-1).tolist() == [1, 0, -1, 1, 0]
    found = rows_of(path, na_values={"dx": ["", 99]}, **BY_BAR).fillna(-1)
    assert (list(found), list(found["dx.b"])) == (["x", "dx.NA", "dx.a", "dx.b"], [1, -1, 0, 1, -1])
    found = rows_of(pa.table({"dx": [[10, 9], [], None, [None, 9]]})).fillna(-1)
    assert found.to_dict("list") == {"dx.9": [1, 0, -1, 1], "dx.10": [1, 0, -1, 0]}


def test_labels_keep_their_spelling_but_for_the_case_of_words():
    table = pa.table({"dx": ["042;Cough", "42;cough;Aa", "Cough;AA"]})
    with pytest.warns(DataWarning, match="'cough' as 'Cough'"):
        found = rows_of(table, multi_valued={"dx": ";"})
    assert list(found) == ["dx.042", "dx.42", "dx.AA", "dx.Aa", "dx.Cough"]
    assert found["dx.Cough"].all()


def test_single_labels_can_be_excluded_filtered_by_and_left_unpenalized():
    assert list(rows_of(LISTED, "dx", exclude="dx.No Finding")) == list(WIDE)[:-1]
    assert list(rows_of(LISTED, exclude="dx")) == ["x", "y"]
    found = rows_of(LISTED, "y", where="dx.Mass == 0")
    assert (len(found), "dx.Mass" in found) == ((FLAGS[:, 1] == 0).sum(), False)
    model = plain(lam=10, penalty_factor={"dx": 0}).fit(Dataset(LISTED, "y"))
    assert model.coef_.any(axis=(1, 2)).tolist() == [False, True, True, True]


def test_a_new_label_is_pointed_out_and_left_out():
    model = plain().fit(Dataset(LISTED, "y"))
    new = BASE[:2].assign(dx=[["Mass", "Hernia"], []])
    with pytest.warns(DataWarning, match=r"unseen at fit were left out.*dx \('Hernia'\)"):
        found = model.predict_proba(new)
    np.testing.assert_array_equal(found, model.predict_proba(new.assign(dx=[["Mass"], []])))
    with pytest.raises(InputError, match="has no column 'dx'"):
        model.predict(BASE)
    with pytest.raises(InputError, match="give its separator"):
        model.predict(TEXT)


@pytest.mark.filterwarnings("ignore:Missing predictors", "ignore::distcptd.GridWarning")
def test_many_labels_are_held_as_a_sparse_matrix(saved):
    rng = np.random.default_rng(0)
    flags = 1.0 * (rng.random((400, 90)) < 0.05)
    flags[:, 0] = BASE.y * rng.integers(2, size=400)
    lists = [np.flatnonzero(row).tolist() for row in flags]
    lists[3], flags[3] = None, np.nan
    data = Dataset(saved(BASE.assign(dx=lists), "parquet"), "y")
    wide = Dataset(pd.concat([BASE, pd.DataFrame(flags).add_prefix("dx.")], axis=1), "y")
    assert scanned(data.source, "y").source.sparse
    model = quick(rank=1).fit(data)
    assert_same_model(model, quick(rank=1).fit(wide), 1e-6)
    np.testing.assert_allclose(model.log_likelihood(data), model.log_likelihood(wide))
    assert CPTDClassifierCV([1], 3, cv=2).fit(data).coef_[1].any()


def test_the_analyses_and_the_commands_take_it(saved, tmp_path):
    model = plain().fit(Dataset(TEXT, "dx", **BY_BAR))
    np.testing.assert_allclose(
        infer(model, Dataset(TEXT))["std_error"], infer(model, Dataset(WIDE))["std_error"]
    )
    assert bootstrap(model, Dataset(TEXT), n_replicates=2).delta_.shape == (2, 1)
    path, out = saved(TEXT), tmp_path / "m.cptd"
    in_process(
        "fit", path, "--responses", "dx", "--multi-valued", "dx=|", "--rank", 1, "--out", out
    )
    in_process(
        "predict", out, path, "--keep", "dx", "--responses", "dx", "--out", tmp_path / "p.csv"
    )
    assert list(pd.read_csv(tmp_path / "p.csv")) == ["dx", *list(WIDE)[2:]]


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TEXT, {"multi_valued": {"dz": "|"}}, r"no column 'dz' \(in multi_valued\)"),
        (TEXT, {"multi_valued": {"dx": ""}}, "needs a separator"),
        (TEXT, {"multi_valued": ["dx"]}, "give its separator"),
        (TEXT.assign(dx=""), BY_BAR, "lists no label in any row"),
        (TEXT.assign(**{"dx.Mass": 1}), BY_BAR, "would become the column 'dx.Mass'"),
        (BASE.assign(dx=[[0.5]] * 400), {}, "holds lists or records"),
        (LISTED, {"weight": "dx"}, "only responses and predictors"),
    ],
)
def test_what_cannot_be_split_is_named(table, options, message):
    with pytest.raises(InputError, match=message):
        plain().fit(Dataset(table, "y", **options))


def test_a_file_with_only_a_header_is_refused_for_having_no_rows(tmp_path):
    TEXT.head(0).to_csv(tmp_path / "header.csv", index=False)
    with pytest.raises(InputError, match=r"header\.csv has no rows"):
        plain().fit(Dataset(tmp_path / "header.csv", "dx", **BY_BAR))


def test_what_names_a_label_works_though_only_the_scan_finds_it(saved, tmp_path):
    table = saved(TEXT)
    options = {"where": "`dx.Edema` == 1", "exclude": ["dx.Edema"]}
    settings = {"penalty_factor": {"dx.Mass": 0.5}, "interactions": [("x", "DX.mass")]}
    expected = quick(**settings).fit(Dataset(WIDE, "y", **options))
    data = Dataset(table, "y", **BY_BAR, **options)
    for _ in range(2):  # the second fit resumes
        model = quick(**settings, checkpoint=tmp_path / "checkpoint").fit(data)
        assert_same_model(model, expected)
    again = model.set_params(warm_start=True, checkpoint=None).fit(data)
    assert again.objective_ == pytest.approx(expected.objective_)
    with pytest.raises(InputError, match=r"dx\.Mess.*dx\.Mass"):
        quick(penalty_factor={"dx.Mess": 0}).fit(Dataset(table, "y", **BY_BAR))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_validation_set_is_read_with_the_labels_of_the_training_rows(saved):
    def swept(table, **options):
        training, held_out = (
            Dataset(saved(t), "dx*", **options) for t in (table[:300], table[300:])
        )
        return CPTDClassifierCV([1], [0.1, 0.01]).fit(training, validation=held_out).results_

    np.testing.assert_allclose(swept(TEXT, **BY_BAR).validation_loss, swept(WIDE).validation_loss)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_rows_whose_list_is_missing_can_be_dropped():
    lists = LISTED.assign(dx=[None, None, *LISTS[2:]])
    regression = plain(lam=0.02)
    expected = clone(regression).fit(Dataset(WIDE[2:], "y"))
    assert_same_model(regression.fit(Dataset(lists, "y", missing="drop")), expected)
