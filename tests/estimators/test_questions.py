"""Counts, events, draws, one person at a time, and how well the probabilities hold."""

import itertools
import warnings
from functools import cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy.special import logit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from distcptd import Dataset, DataWarning, InputError, load, metrics
from distcptd.jobs.running.one_row import one_row
from tests.helpers import in_process, quick, weak

NAMES = ["health", "a", "b", "c", "dx.428"]
GRADES = ["Poor", "Fair", "Good"]


@cache
def study(n_rows=1500):
    X, Y = weak(n_rows)
    table = pd.DataFrame(np.array(["No", "Yes"])[Y[:, 1:4]], columns=NAMES[1:4])
    table.insert(0, "health", pd.Categorical.from_codes(Y[:, 0], GRADES, ordered=True))
    table["dx.428"] = Y[:, 4]
    predictors = {
        "age": (50 + 12 * X[:, 0]).round(),
        "site": np.where(X[:, 1] > 0, "north", "south"),
    }
    X = pd.DataFrame(predictors)
    return (
        quick(lam=1e-3, gating=True, splines="age", interactions="age:site").fit(X, table),
        X,
        table,
    )


def by_enumeration(model, X, condition, **options):
    outcomes = pd.DataFrame(itertools.product(*model.classes_), columns=NAMES)
    return model.predict_tensor(X, **options).reshape(len(X), -1) @ condition(outcomes)


@pytest.mark.parametrize(
    ("event", "condition"),
    [
        (
            "a == 'Yes' and (b == 'yes' or health != 'Good')",
            lambda y: (y.a == "Yes") & ((y.b == "Yes") | (y.health != "Good")),
        ),
        ("not (`dx.428` > 0 or a not in ['No'])", lambda y: (y["dx.428"] == 0) & (y.a == "No")),
        ("health <= 'Fair'", lambda y: y.health != "Good"),
        ("a == 'Yes' and a == 'No'", lambda y: y.a == ""),
        ("health in ['Poor', 'Fair', 'Good']", lambda y: y.a != ""),
        (
            "1 < n_present(a, '[bc]', health == 'Poor') < 4",
            lambda y: ((y[["a", "b", "c"]] == "Yes").sum(axis=1) + (y.health == "Poor")).between(
                2, 3
            ),
        ),
    ],
)
def test_an_event_has_the_probability_of_its_outcomes(event, condition):
    model, X, Y = study()
    X, given = X[:20], Y[["a", "c"]][:20]
    np.testing.assert_allclose(
        model.predict_event(X, event), by_enumeration(model, X, condition), atol=1e-14
    )
    expected = by_enumeration(model, X, condition, given=given)
    np.testing.assert_allclose(model.predict_event(X, event, given=given), expected, atol=1e-14)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("a == 'Maybe'", "'a' has no level 'Maybe'"),
        ("age > 50", "'age' is a predictor"),
        ("asthma == 1", "no response 'asthma'"),
        ("a is None", "whether 'a' is missing"),
        ("a > 'No'", "text in no declared order"),
        ("n_present(health) > 0", "does not have two levels"),
        ("a = 'Yes'", "Cannot understand event"),
        ("__import__('os') == 1", "Cannot understand event"),
    ],
)
def test_a_bad_event_is_refused_by_its_cause(event, message):
    model, X, _ = study()
    with pytest.raises(InputError, match=message):
        model.predict_event(X, event)


def test_a_filter_cannot_count():
    with pytest.raises(InputError, match="Cannot understand where"):
        study()[0].predict(Dataset(study()[1], where="n_present(age) > 1"))


def test_counts_have_the_probabilities_of_their_outcomes():
    model, X, _ = study()
    found = model.predict_count(X[:9], levels={"health": ["Poor", "Fair"]})
    for k in range(6):
        expected = by_enumeration(
            model, X[:9], lambda y, k=k: y.isin(["Yes", "Poor", "Fair", 1]).sum(axis=1) == k
        )
        np.testing.assert_allclose(found[:, k], expected, atol=1e-14)
    present = model.predict_count(X, ["a", "b"])
    np.testing.assert_allclose(model.predict_count(X, ["a", "b"], "No"), present[:, ::-1])
    np.testing.assert_allclose(model.predict_count(X, ["a", "b"], ["Yes", "Yes"]), present)
    for responses, levels, message in (
        (None, None, "'health' does not have two levels"),
        ("a", {"b": "Yes"}, "not among the responses"),
        ("a", "Often", "None of the responses has"),
    ):
        with pytest.raises(InputError, match=message):
            model.predict_count(X, responses, levels)


def test_draws_keep_what_is_known_and_a_rare_level_that_the_mode_loses():
    model, X, Y = study()
    is_hidden = np.arange(len(Y)) % 2 == 0
    holed = Y.assign(a=Y.a.mask(is_hidden))
    tables = model.impute(X, holed, n_draws=40, random_state=0)
    assert all((table[~is_hidden] == Y[~is_hidden]).all(axis=None) for table in tables)
    chances = model.predict_proba(X, given=holed, responses="a")[0][is_hidden, 1]
    drawn = np.mean([table[is_hidden, 1] == "Yes" for table in tables], axis=0)
    assert drawn.mean() == pytest.approx(chances.mean(), abs=0.01)
    assert np.polyfit(chances, drawn, 1)[0] == pytest.approx(1, abs=0.08)
    assert (model.impute(X, holed)[is_hidden, 1] == "Yes").mean() < chances.mean() - 0.05
    again = model.impute(X, holed, n_draws=1, random_state=3)[0]
    assert (model.sample(X, 3, given=holed) == again).all()


def test_the_command_writes_counts_events_and_draws(tmp_path):
    model, X, Y = study()
    model.save(tmp_path / "m.cptd")
    holed = Y.assign(a=Y.a.mask(X.age > 50))
    X.join(holed).to_parquet(tmp_path / "t.parquet")
    common = "predict", tmp_path / "m.cptd", tmp_path / "t.parquet", "--out", tmp_path / "p.csv"
    in_process(
        *common,
        "--n-present",
        "--responses",
        "a,health",
        "--levels",
        "health=Poor",
        "--event",
        "ill=b == 'Yes'",
    )
    written = pd.read_csv(tmp_path / "p.csv")
    expected = model.predict_count(X, ["a", "health"], {"health": "Poor"})
    np.testing.assert_allclose(written.filter(like="P(n_present="), expected)
    np.testing.assert_allclose(written.ill, model.predict_proba(X)[2][:, 1])
    in_process(*common, "--impute", "--n-draws", 3, "--seed", 5)
    written = pd.read_csv(tmp_path / "p.csv")
    for k, table in enumerate(model.impute(X, holed, n_draws=3, random_state=5), 1):
        assert (written[written.draw == k][NAMES].to_numpy() == table).all()
    for flags, message in (
        (["--event", "a == 'Yes'"], "a name is missing"),
        (["--n-draws", 2, "--top", 2], "Choose one"),
        (["--levels", "a=No"], "without --n-present"),
    ):
        with pytest.raises(InputError, match=message):
            in_process(*common, *flags)


@pytest.mark.parametrize(
    "person",
    [
        {"age": 61, "site": "north", "id": "x"},
        {"age": None, "site": "north"},
        {"age": np.float32(61), "site": None},
        {"age": "61", "site": "NORTH"},
        {"age": 61, "site": "east"},
    ],
    ids=str,
)
def test_one_person_gets_what_a_table_would_in_any_form(person):
    model, X, Y = study()
    answers = Y.iloc[3].to_dict() | {"b": None}
    questions = [
        lambda x, y: np.hstack(model.predict_proba(x))[0],
        lambda x, y: np.hstack(model.predict_proba(x, given=y))[0],
        lambda x, y: model.predict_tensor(x)[0].ravel(),
        lambda x, y: model.responsibilities(x, y)[0],
    ]

    def asked(x, y):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            return np.hstack([question(x, y) for question in questions]), len(caught)

    expected, n_warnings = asked(*(pa.Table.from_pylist([row]) for row in (person, answers)))
    for form in (dict, pd.Series, lambda row: [row], lambda row: pd.DataFrame([row])):
        found, count = asked(form(person), form(answers))
        np.testing.assert_allclose(found, expected, rtol=1e-12)
        assert count == n_warnings
    assert (model.predict(X.iloc[3].to_dict()) == model.predict(X[3:5])[:1]).all()
    assert (model.predict(X[:3].to_dict("list")) == model.predict(X[:3].to_dict("records"))).all()


def test_a_plain_row_opens_no_table_unless_a_code_means_missing():
    model, X, Y = study()
    assert one_row(model._model, {"age": 99, "site": "north"}, None, ()) is not None
    with pytest.raises(InputError, match="site"):
        model.predict({"age": 99})
    coded = quick().fit(Dataset(X.join(Y), NAMES, na_values={"age": [99]}))
    with pytest.warns(DataWarning, match="training mean"):
        coded.predict({"age": 99, "site": "north"})


def test_a_value_far_outside_the_training_range_is_warned_of(tmp_path, recwarn):
    model, X, _ = study()
    model.save(tmp_path / "m.cptd")
    model = load(tmp_path / "m.cptd")
    model.predict(X.assign(age=X.age * 1.2))
    assert not recwarn
    ends = f"they had {X.age.min():g} to {X.age.max():g}"
    with pytest.warns(DataWarning, match=rf"age \(570; {ends}\)"):
        model.predict_proba({"age": 570, "site": "north"})
    with pytest.warns(DataWarning, match=r"age \(2 rows, such as -400;"):
        model.predict(X[:3].assign(age=[-400, 50, 300]))


def test_a_skewed_predictor_of_the_training_rows_is_not_far(recwarn):
    X, Y = weak(3000)
    X[0, 0] = 500
    quick(lam=0).fit(X, Y).predict(X)
    assert not [w for w in recwarn if "far outside" in str(w.message)]


def test_the_scorer_is_the_mean_log_likelihood_also_in_a_pipeline_and_a_search():
    X, Y = weak(1500)
    pipeline = make_pipeline(StandardScaler(), quick(lam=1e-3))
    grid = {"cptdclassifier__rank": [1, 2]}
    search = GridSearchCV(pipeline, grid, scoring=metrics.log_likelihood_scorer, cv=3).fit(X, Y)
    assert search.best_params_ == {"cptdclassifier__rank": 2}
    scaler, model = search.best_estimator_
    weight = np.linspace(0, 2, len(X))
    expected = -model.evaluate(scaler.transform(X), Y, weight).loss
    assert metrics.log_likelihood_scorer(search, X, Y, weight) == pytest.approx(expected)
    with pytest.raises(InputError, match="not a StandardScaler"):
        metrics.log_likelihood_scorer(scaler, X, Y)


def test_calibration_agrees_with_scikit_learn_under_weights_counts_and_missing_values(tmp_path):
    model, X, Y = study()
    rng = np.random.default_rng(0)
    weight, counts = rng.uniform(0, 2, len(X)), rng.integers(4, size=len(X))
    holed = Y.assign(a=Y.a.mask(rng.random(len(X)) < 0.2))
    event = "a == 'Yes' or b == 'Yes'"
    table = metrics.calibration(model, X, holed, weight, counts=counts, events={"ill": event})
    ill, *levels = table
    known = holed.a.notna().to_numpy()
    for row, p, y, w in (
        (
            ill,
            model.predict_event(X, event),
            (Y.a == "Yes") | (Y.b == "Yes"),
            known * weight * counts,
        ),
        (levels[0], model.predict_proba(X)[0][:, 2], Y.health == "Poor", weight * counts),
    ):
        slope = LogisticRegression(C=1e12, tol=1e-10).fit(logit(p)[:, None], y, w).coef_.item()
        expected = (
            np.average(y, weights=w),
            np.average(p, weights=w),
            brier_score_loss(y, p, sample_weight=w),
        )
        np.testing.assert_allclose(
            [row["observed"], row["predicted"], row["brier_score"]], expected
        )
        np.testing.assert_allclose(
            [row["auc"], row["slope"]], [roc_auc_score(y, p, sample_weight=w), slope], 1e-3
        )
    groups = pd.DataFrame(table.tables["groups"]).query("event == 'ill'")
    assert groups.share_of_rows @ groups.observed == pytest.approx(ill["observed"])
    model.save(tmp_path / "m.cptd")
    X.join(holed).assign(w=weight * counts).to_csv(tmp_path / "t.csv", index=False)
    printed = in_process(
        "score", tmp_path / "m.cptd", tmp_path / "t.csv", "--weight", "w", "--event", f"ill={event}"
    )
    assert printed["calibration"][0] == pytest.approx(ill)
