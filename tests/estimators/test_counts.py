"""A frequency table behaves as its expanded rows do, and a model remembers how rows counted."""

import html

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from distcptd import (
    CPTDClassifierCV,
    Dataset,
    DataWarning,
    InputError,
    LocalBackend,
    bootstrap,
    load,
    report,
)
from distcptd.engine.shards.folds import ByPosition
from tests.helpers import assert_same_model, in_process, plain, quick

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning", "ignore:As in the fit")


def people(n_rows=3000, seed=0):
    rng = np.random.default_rng(seed)
    ill = rng.random(n_rows) < 0.4
    frame = pd.DataFrame(
        {"dose": rng.integers(3, size=n_rows), "site": rng.choice(list("abcde"), n_rows)}
    )
    for m in range(4):
        frame[f"y{m}"] = (rng.logistic(size=n_rows) < 3 * ill - 2 + 0.5 * frame["dose"]).astype(int)
    return frame.assign(w=np.where(ill, 1.0, 6.0))


TABLE = people().value_counts().rename("n").reset_index()
EXPANDED = TABLE.loc[TABLE.index.repeat(TABLE["n"])].drop(columns="n")


@pytest.fixture(params=[{"exclude": "w"}, {"weight": "w"}], ids=["unweighted", "weighted"])
def both(request):
    return Dataset(TABLE, "y*", count="n", **request.param), Dataset(
        EXPANDED, "y*", **request.param
    )


def test_the_fit_its_scores_and_its_bootstrap_are_those_of_the_expanded_rows(both):
    counted, expanded = (quick(lam=0.005, smoothing=20, tol=1e-9).fit(data) for data in both)
    assert_same_model(counted, expanded, 1e-6)
    assert "3,000 rows" in counted.summary()
    assert vars(counted.evaluate(both[0])) == pytest.approx(vars(expanded.evaluate(both[1])))
    effects = [
        m.average_effects(d, "dose")["effect"]
        for m, d in zip((counted, expanded), both, strict=True)
    ]
    np.testing.assert_allclose(*effects, atol=1e-6)
    deltas = [
        bootstrap(m, d, n_replicates=5, random_state=0).delta_
        for m, d in zip((counted, expanded), both, strict=True)
    ]
    np.testing.assert_allclose(*deltas, atol=1e-5)


@pytest.mark.parametrize(("cv", "groups"), [("bic", None), (3, None), (0.3, None), (3, "site")])
def test_a_sweep_has_the_table_of_the_expanded_rows(both, cv, groups):
    search = CPTDClassifierCV([1, 2], 3, cv=cv, n_init=2, tol=1e-8, random_state=0)
    counted, expanded = (pd.DataFrame(search.fit(data, groups=groups).results_) for data in both)
    for name in ("lam", "validation_loss", "validation_se", "paired_se", "aic", "bic", "chosen"):
        np.testing.assert_allclose(
            counted[name], expanded[name], 1e-3 if "_se" in name else 1e-5, 1e-5
        )


@settings(derandomize=True, deadline=None)
@given(
    st.one_of(st.integers(2, 12), st.floats(0.01, 0.99), st.sampled_from([0.1, 0.2, 0.5, 0.8])),
    st.lists(st.integers(1, 60), min_size=1, max_size=30),
    st.integers(0, 10**12),
)
def test_a_count_is_dealt_to_the_folds_as_its_rows_would_be(cv, counts, start):
    splitter = ByPosition(cv, seed=start)
    firsts = start + np.cumsum(counts) - counts
    folds = list(splitter.dealt(firsts, np.array(counts)))
    assert sum(shares for shares, _ in folds).tolist() == counts
    if isinstance(cv, float):  # unless rounding moves the border of a run
        runs = np.unique(splitter._run(start + np.arange(sum(counts))))
        assume((splitter._run(splitter._picked(runs)) == runs).all())
    for fold, dealt in enumerate(folds):
        for first, count, share, place in zip(firsts, counts, *dealt, strict=True):
            own = first + np.flatnonzero(splitter(first + np.arange(count)) == fold)
            assert share == len(own)
            assert not share or place == own[0]


@pytest.mark.parametrize("layout", ["dense", "sparse", "spilled"])
def test_counts_of_distinct_rows_given_as_an_array(layout):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 4))
    Y = rng.logistic(size=(3000, 2)) < X[:, :2]
    counts = rng.integers(4, size=3000)
    backend = LocalBackend(memory=200_000 if layout == "spilled" else None)
    convert = scipy.sparse.csr_array if layout == "sparse" else np.asarray
    search = CPTDClassifierCV([1], [0.01], cv=3, tol=1e-9, random_state=0, backend=backend)
    counted = search.fit(convert(X), Y, counts=counts).results_
    expanded = search.fit(convert(X.repeat(counts, axis=0)), Y.repeat(counts, axis=0)).results_
    np.testing.assert_allclose(counted.validation_loss, expanded.validation_loss, 1e-8)


def test_a_table_of_a_whole_population_is_never_expanded():
    table = Dataset(pd.DataFrame({"y": [0, 1], "n": [10**11, 3 * 10**11]}), "y", count="n")
    model = CPTDClassifierCV([1], [0], cv=5).fit(table)
    assert model.results_.validation_loss[0] == pytest.approx(-np.log([0.25, 0.75]) @ [0.25, 0.75])
    result = bootstrap(
        model.best_estimator_.set_params(tol=1e-12).fit(table), table, random_state=0
    )
    low, high = result.predict_proba_interval(table)[0][0, 1]
    assert high - low == pytest.approx(2 * 1.96 * np.sqrt(0.25 * 0.75 / 4e11), rel=0.2)


def test_a_frequency_table_of_many_levels_is_not_taken_for_ids():
    table = pd.DataFrame({"town": [f"t{k}" for k in range(60)], "y": [0, 1] * 30, "n": 50})
    assert len(plain(lam=0.1).fit(Dataset(table, "y", count="n")).column_names_) == 60


@pytest.mark.parametrize(
    ("count", "fault"), [(0.5, "bad"), (-1, "negative"), (np.nan, "missing"), (1e13, "bad")]
)
def test_a_count_must_be_a_whole_number(count, fault):
    with pytest.raises(InputError, match=f"row 2 .* {fault} count"):
        plain().fit(np.empty((3, 0)), [0, 1, 1], counts=[1, count, 1])


@pytest.fixture
def stored(tmp_path):
    """The paths of a table, and of a model that was fitted to a part of it."""
    TABLE.to_csv(tmp_path / "table.csv", index=False)
    data = Dataset(tmp_path / "table.csv", "y*", weight="w", count="n", where="site != 'e'")
    quick(lam=0.005).fit(data).save(tmp_path / "model.cptd")
    return tmp_path / "model.cptd", tmp_path / "table.csv"


def test_a_score_takes_the_models_weights_and_counts_but_not_its_filter(stored):
    with pytest.warns(DataWarning, match="As in the fit.* weight='w' and count='n'"):
        printed = in_process("score", *stored)
    model = load(stored[0])
    expected = model.evaluate(Dataset(EXPANDED, weight="w"))
    assert (printed["n_rows"], printed["weight"], printed["count"]) == (3000, "w", "n")
    assert printed["loss"] == pytest.approx(expected.loss)
    assert model.evaluate(TABLE, TABLE.filter(like="y")).loss == pytest.approx(expected.loss)
    bare = in_process("score", *stored, "--weight", "", "--count", "")
    assert bare["loss"] == pytest.approx(
        model.evaluate(Dataset(TABLE.drop(columns=["w", "n"]))).loss
    )
    assert len(model.predict(Dataset(TABLE.assign(n=0), count="n"))) == len(TABLE)


def test_a_report_takes_them_and_says_so(stored, tmp_path):
    model = load(stored[0])
    report.write_report(model, tmp_path / "report.html", Dataset(stored[1]))
    page = html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert "The rows are weighted by w, counted by n, where site != 'e'." in page
    counted, expanded = (
        report.plots.association_of(model, Dataset(t), None) for t in (TABLE, EXPANDED)
    )
    np.testing.assert_allclose(counted.observed, expanded.observed)


@pytest.mark.filterwarnings("error:These are not the rows")
def test_a_bootstrap_takes_all_that_the_fit_did_and_writes_intervals(stored, tmp_path):
    out = tmp_path / "intervals.csv"
    printed = in_process("bootstrap", *stored, "--n-replicates", 40, "--out", out, "--keep", "site")
    assert (printed["weight"], printed["count"], printed["where"]) == ("w", "n", "site != 'e'")
    model = load(stored[0])
    low, high = printed["delta_interval"][0]
    assert low < model.delta_[0] < high
    assert all(p["low"] < p["probability"] < p["high"] for p in printed["probability_intervals"])
    written = pd.read_csv(out)
    result = bootstrap(model, Dataset(stored[1]), n_replicates=40, random_state=0)
    assert written["site"].tolist() == TABLE["site"].tolist()
    np.testing.assert_allclose(written["P(y2=1)"], model.predict_proba(TABLE)[2][:, 1])
    ends = written[["P(y2=1)_low", "P(y2=1)_high"]]
    np.testing.assert_allclose(ends, result.predict_proba_interval(TABLE)[2][:, 1])
    TABLE[["dose", "site"]][:3].to_csv(tmp_path / "new.csv", index=False)
    in_process(
        "bootstrap", *stored, "--n-replicates", 40, "--out", out, "--predict", tmp_path / "new.csv"
    )
    np.testing.assert_allclose(pd.read_csv(out), written.drop(columns="site")[:3])


def test_a_bootstrap_without_the_weights_of_the_fit_says_so():
    X, Y = EXPANDED[["dose"]], EXPANDED.filter(like="y")
    with pytest.warns(DataWarning, match="not the rows and weights that the model was fitted to"):
        bootstrap(quick().fit(X, Y, EXPANDED["w"]), X, Y, n_replicates=2)


def test_a_bootstrap_resamples_whole_groups():
    """Each of 200 families gives one answer 25 times, so there are 200 answers and not 5,000."""
    frame = pd.DataFrame({"family": np.arange(5000) % 200 + 2**60, "y": np.arange(5000) % 2})
    data = Dataset(frame, "y")
    model = CPTDClassifierCV([1], [0], cv=2).fit(data, groups="family")

    def width(*arguments, **options):
        result = bootstrap(model, *arguments, n_replicates=300, random_state=0, **options)
        return np.ptp(result.predict_proba_interval(data)[0][0, 1])

    assert width(data) == pytest.approx(1.96 / np.sqrt(200), rel=0.15)
    assert width(data, groups="") == pytest.approx(1.96 / np.sqrt(5000), rel=0.15)
    assert width(frame[[]], frame[["y"]], groups=frame["family"]) == pytest.approx(width(data))
    table = frame.value_counts().rename("n").reset_index()
    assert width(Dataset(table, count="n")) == pytest.approx(width(data))


def test_too_few_groups_are_pointed_out():
    data = Dataset(EXPANDED, "y0", predictors="dose")
    model = plain().fit(data, groups="site")
    with pytest.warns(DataWarning, match="'site' has only 5 groups"):
        bootstrap(model, data, n_replicates=3, random_state=0)
    with pytest.raises(InputError, match="one group only"):
        bootstrap(model, Dataset(EXPANDED.assign(site="a")))
