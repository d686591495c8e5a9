"""Splines, interactions and ordered levels, as a user meets them."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from scipy.special import expit
from sklearn.base import clone

from distcptd import (
    CPTDClassifier,
    CPTDClassifierCV,
    Dataset,
    DataWarning,
    InputError,
    bootstrap,
    fit_separately,
    load,
    report,
)
from distcptd.engine import loading
from tests.helpers import assert_same_model, cohort, in_process, plain, quick

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
PREDICTORS = ["age", "visits", "city"]
RESPONSES = ["pain", "smoker"]
PAIN = ["none", "mild", "severe"]
ALL = {
    "splines": ["age"],
    "interactions": ["age:city", "age:visits"],
    "shared": ["visits"],
    "ordinal": {"pain": PAIN},
    "deviation_factor": 1.5,
    "gating": True,
    "lam": 0.004,
}


@pytest.fixture(scope="module")
def table():
    return cohort(600)


@pytest.fixture(scope="module")
def model(table):
    return quick(**ALL).fit(table[PREDICTORS], table[RESPONSES])


def planted(n_rows=8000):
    """One effect of each form. ``year`` is far from zero, and interacts with nothing."""
    rng = np.random.default_rng(0)
    bent, straight, idle, dose, year = rng.standard_normal((5, n_rows))
    male = rng.random(n_rows) < 0.5
    logit = 0.6 * bent**2 - 1 + straight + male * (1 + dose)
    X = pd.DataFrame({"bent": bent, "straight": straight, "idle": idle, "dose": dose})
    X = X.assign(year=2000 + year, sex=np.where(male, "male", "female"))
    return X, (rng.random((n_rows, 2)) < expit(logit)[:, None]).astype(int)


def test_splines_and_interactions_match_r(table):
    """R: glm(smoker ~ ns(age) + visits * city, binomial), with the knots below."""
    X, y = table[PREDICTORS], table["smoker"]
    model = plain(splines="age", interactions="visits:city", tol=1e-9).fit(X, y)
    assert model._model.encoding.derived[0].knots.tolist() == [31.5, 43.2, 49.5, 55.9, 65.5]
    assert model.log_likelihood(X, y).sum() == pytest.approx(-336.617060527840, abs=1e-8)
    slope = dict(zip(model.column_names_, np.diff(model.coef_[:, 0])[:, 0], strict=True))
    first = slope["visits:city=Genève"]
    found = [
        slope["visits"] + first,
        slope["city=Malmö"] - slope["city=Genève"],
        slope["visits:city=Malmö"] - first,
        slope["visits:city=None"] - first,
    ]
    expected = [-0.562690852328, 0.108887055065, 0.235893216305, 0.314564156574]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_coefficients_are_those_of_plain_products_in_the_gate_too(table, fit_intercept):
    X, Y = table[["age", "visits"]], table[RESPONSES]
    settings = {"interactions": ["age:visits"], "gating": True, "fit_intercept": fit_intercept}
    model = quick(lam=0.001, **settings).fit(X, Y)
    assert model.column_names_ == ["age", "visits", "age:visits"]
    assert model.coef_[2].any()
    assert model.gate_coef_[2].any()
    x = X.assign(product=X["age"] * X["visits"]).to_numpy()
    delta = expit(np.diff(model.gate_intercept_ + x @ model.gate_coef_))
    smokes = expit(np.diff(model.intercept_ + np.tensordot(x, model.coef_, 1))[:, :, -1])
    expected = (np.hstack([1 - delta, delta]) * smokes).sum(axis=1)
    np.testing.assert_allclose(model.predict_proba(X)[1][:, 1], expected, rtol=1e-9)


@pytest.mark.parametrize("solver", ["gram", "rowwise"])
def test_selection_says_absent_linear_or_curved_and_finds_the_one_interaction(solver):
    settings = {"splines": ["bent", "straight", "idle"], "interactions": ["sex:*"]}
    model = quick(rank=1, lam=0.025, solver=solver, **settings).fit(*planted())
    assert model.shapes_ == {"bent": "curved", "straight": "linear", "idle": "absent"}
    assert model.selected_features_.tolist() == ["bent", "straight", "dose", "sex"]
    assert [name for name in model.selected_effects_ if ":" in name] == ["sex:dose"]
    rows = [line.split() for line in model.summary().splitlines()]
    for row in (["bent", "curved"], ["sex:dose", "product"], ["sex:year", "absent"]):
        assert row in rows


def test_a_predictors_units_change_no_prediction(table, model):
    moved = table.assign(age=1e4 + 12 * table["age"], visits=table["visits"] / 7 - 3)
    again = clone(model).set_params(n_init=1, tol=1e-8).fit(moved[PREDICTORS], table[RESPONSES])
    first = clone(again).fit(table[PREDICTORS], table[RESPONSES])
    assert again.objective_ == pytest.approx(first.objective_, abs=1e-9)


def test_a_spline_is_a_straight_line_beyond_its_knots(table):
    model = plain(splines="age").fit(table[["age"]], table["smoker"])
    for ages in ([66, 100, 134], [-30, 0, 30], [40, 50, 60]):
        p = model.predict_proba(pd.DataFrame({"age": ages}))
        bend = np.diff(np.log(p[:, 1] / p[:, 0]), 2)[0]
        assert (abs(bend) < 1e-10) == (ages[0] != 40)


def test_weights_and_counts_move_the_knots_as_repeated_rows_do(table):
    times = np.where(table["age"] > 50, 3, 1)
    model = plain(splines="*", interactions="age:city", lam=0.002, tol=1e-9)
    repeated = table.loc[table.index.repeat(times)]
    expected = clone(model).fit(repeated[PREDICTORS], repeated[RESPONSES])
    for given in ({"sample_weight": times}, {"counts": times}):
        assert_same_model(model.fit(table[PREDICTORS], table[RESPONSES], **given), expected, 1e-6)


def test_only_the_rows_that_count_place_the_knots(table):
    model = plain(splines="age")
    filtered = clone(model).fit(Dataset(table, RESPONSES, where="age > 45"))
    assert_same_model(filtered, model.fit(Dataset(table[table["age"] > 45], RESPONSES)))


@pytest.mark.filterwarnings("ignore:Missing predictors")
def test_a_missing_value_is_treated_alike_in_the_fit_and_after_it(table):
    X = table[PREDICTORS].mask(np.random.default_rng(0).random((600, 3)) < 0.1)
    model = quick(**ALL).fit(X, table[RESPONSES])
    fitted = model._model.statistics.log_likelihood
    assert model.log_likelihood(X, table[RESPONSES]).sum() == pytest.approx(fitted, rel=1e-10)
    with pytest.warns(DataWarning, match="city"):
        assert np.isfinite(model.predict_proba(X.assign(city="Oslo"))[0]).all()


def test_sparse_rows_and_many_columns_in_parquet_give_the_model_of_an_array(tmp_path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((500, 15)) * (rng.random((500, 15)) < 0.6)
    y = rng.random(500) < expit(X[:, 0] ** 2 + X[:, 1] * X[:, 14] - 1)
    model = plain(lam=0.01, splines=[0, 13], interactions=[(1, 14)], tol=1e-9)
    dense = clone(model).fit(X, y)
    assert {"spline(x0)", "x1:x14"} <= set(dense.selected_effects_)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_parquet(tmp_path / "wide.parquet")
    assert_same_model(clone(model).fit(Dataset(tmp_path / "wide.parquet", "y")), dense, 1e-6)
    sparse = scipy.sparse.csr_array(X)
    assert_same_model(model.fit(sparse, y), dense, 1e-6)
    for ask, field in (
        (lambda rows: model.average_effects(rows, [0, 1]), "effect"),
        (lambda rows: model.effect_curve(1, rows), "probability"),
    ):
        np.testing.assert_allclose(ask(sparse)[field], ask(X)[field], atol=1e-12)


def test_a_date_can_have_a_spline(table):
    days = (table["age"] * 100).round()
    X = pd.DataFrame({"day": pd.to_datetime(days, unit="D")})
    model = plain(splines="day").fit(X, table["smoker"])
    assert_same_model(model, plain(splines="day").fit(days.to_frame("day"), table["smoker"]))
    curve = model.effect_curve("day", values=["1983-01-01"])
    assert curve["value"][0] == 4748
    assert report.plot_effect(model, 0, "day").lines[0].get_xdata().dtype.kind == "M"


def test_what_is_set_for_a_predictor_holds_for_its_curve_and_its_interactions(table):
    X, Y = table[PREDICTORS], table[RESPONSES]
    settings = {"splines": "age", "interactions": ["age:visits", "visits:city"], "gating": True}

    def used(model):
        names = np.array(model.column_names_)[model.coef_.any(axis=(1, 2))]
        return {name.partition("[")[0].partition("=")[0] for name in names}

    in_gate = quick(lam=1e-3, gate_only="age", **settings).fit(X, Y)
    assert used(in_gate) == {"visits", "city", "visits:city"}
    assert in_gate.shapes_ == {"age": "curved"}
    shared = quick(lam=1e-3, shared=["age", "city:visits"], **settings).fit(X, Y)
    assert shared.varying_features_.tolist() == ["visits", "city"]
    assert shared._model.varying_effects.tolist() == [1, 2]
    free = quick(rank=1, lam=9, penalty_factor={"age": 0, "city:visits": 0}, **settings).fit(X, Y)
    assert free.selected_effects_ == ["age", "spline(age)", "visits:city"]


def test_an_average_effect_goes_through_all_of_a_predictors_terms(table, model):
    X = table[PREDICTORS]
    assert {"spline(age)", "age:city", "age:visits"} <= set(model.selected_effects_)

    def mean(**changes):
        return np.hstack(model.predict_proba(X.assign(**changes))).mean(axis=0)[[1, 0, 2, 3, 4]]

    for name in ("age", "visits"):
        numerical = (mean(**{name: X[name] + 1e-5}) - mean(**{name: X[name] - 1e-5})) / 2e-5
        np.testing.assert_allclose(model.average_effects(X, name)["effect"], numerical, atol=1e-8)
    found = model.average_effects(X, "city", reference={"city": "Malmö"})
    assert found["predictor"][::5].tolist() == ["city=Genève", "city=None"]
    expected = [mean(city=city) - mean(city="Malmö") for city in ("Genève", "None")]
    np.testing.assert_allclose(found["effect"], np.ravel(expected), atol=1e-12)


def test_a_curve_is_the_prediction_along_a_predictor(table, model):
    X = table[PREDICTORS]
    curve = pd.DataFrame(model.effect_curve("age", X, values=[30, 70]))
    for age, part in curve.query("level == 'severe' and component == 0").groupby("value"):
        expected = model.predict_proba(X.assign(age=age))[0][:, 2].mean()
        assert part["probability"].item() == pytest.approx(expected)
    one = X[:1].assign(city="None")
    overall, *own = model.effect_curve("city", one, values="None")["probability"].reshape(3, 5)
    np.testing.assert_allclose(overall, model.mixing_weights(one)[0] @ own)
    along = np.unique(model.effect_curve("age", X)["value"])
    np.testing.assert_allclose(along[[0, -1]], X["age"].quantile([0.01, 0.99]), atol=1)


def test_profiles_are_at_the_mean_of_a_curved_predictor(table):
    X = table[["age", "visits"]]
    model = plain(splines="*", interactions="*:*").fit(X, table["smoker"])
    expected = model.predict_proba(X.mean().to_frame().T)[0]
    curve = model.effect_curve("visits", values=X["visits"].mean())
    np.testing.assert_allclose(curve["probability"][:2], expected)
    assert model.summary().split()[-1] == f"{expected[1]:.2f}"


def test_the_plot_has_a_line_overall_and_one_for_each_component(table, model):
    ax = report.plot_effect(model, "pain", "age", table[PREDICTORS], level="severe")
    curve = model.effect_curve("age", table[PREDICTORS])
    expected = curve["probability"][curve["level"] == "severe"].reshape(3, -1)
    np.testing.assert_allclose([line.get_ydata() for line in ax.lines], expected)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age", "P(pain = severe)")
    ax = report.plot_effect(model, "pain", "city")
    assert [text.get_text().strip() for text in ax.get_legend().get_texts()] == PAIN
    assert [label.get_text() for label in ax.get_xticklabels()] == ["Genève", "Malmö", "None"]


def ordered(table):
    cities = pd.CategoricalDtype(["None", "Genève", "unused", "Malmö"], ordered=True)
    return table.astype({"pain": pd.CategoricalDtype(PAIN, ordered=True), "city": cities})


def in_files(table, folder):
    """Each file's type knows only some of the levels."""
    table = ordered(table)
    for k, part in enumerate([table[table["pain"] == "none"], table[table["pain"] != "none"]]):
        levels = PAIN[:2] if k == 0 else PAIN[1:]
        part = part.assign(pain=part["pain"].cat.set_categories(levels))
        part.to_parquet(folder / f"{k}.parquet", index=False)
    return folder


@pytest.mark.parametrize("form", ["pandas", "polars", "files"])
def test_an_ordered_type_orders_every_table_but_not_the_classes(table, form, tmp_path):
    source = {
        "pandas": lambda: ordered(table),
        "polars": lambda: pl.from_pandas(table).cast(
            {"pain": pl.Enum(PAIN), "city": pl.Enum(["None", "Genève", "Malmö"])}
        ),
        "files": lambda: in_files(table, tmp_path),
    }[form]()
    data = Dataset(source, RESPONSES)
    model = quick(lam=0.001, rank=1, interactions="visits:city").fit(data)
    assert model.classes_[0].tolist() == sorted(PAIN)
    coefficients = pd.DataFrame(model.coef_table())
    effects = pd.DataFrame(model.average_effects(data, ["age", "city"]))
    for frame in (coefficients, effects, pd.DataFrame(model.effect_curve("age"))):
        assert frame["level"].unique().tolist() == [*PAIN, "0", "1"]
    cities = ["city=None", "city=Genève", "city=Malmö"]
    assert coefficients["predictor"].unique()[3:].tolist() == cities + [
        f"visits:{c}" for c in cities
    ]
    row = coefficients.query("predictor == 'city=None' and level == 'none'")
    assert row["coefficient"].item() == model.coef_[model.column_names_.index("city=None"), 0, 1]
    for text in (model.summary(), bootstrap(model, data, n_replicates=2).summary()):
        assert [line.split()[1] for line in text.splitlines() if line.startswith("pain")] == PAIN
    labels = [label.get_text() for label in report.plot_profiles(model).get_yticklabels()]
    assert labels[:3] == [f"pain = {level}" for level in PAIN]
    by_type = clone(model).set_params(ordinal=["pain"]).fit(data)
    assert_same_model(by_type, model.set_params(ordinal={"pain": PAIN}).fit(data), 0)


def test_numbers_and_intervals_are_ordinal_in_their_own_order(table):
    X = table[PREDICTORS]
    steps = table["pain"].map(dict(zip(PAIN, [2, 9, 10], strict=True)))
    expected = plain(ordinal={"pain": PAIN}).fit(X, table[["pain"]]).objective_
    for y, ordinal in (
        (steps, "*"),
        (steps, {"pain": ["10", 9, 2.0]}),
        (pd.cut(steps, [1, 8, 9, 10]), ["pain"]),
    ):
        model = plain(ordinal=ordinal).fit(X, y.to_frame())
        assert model.objective_ == pytest.approx(expected, rel=1e-9)


def test_odds_ratios_take_reference_levels(table, model):
    X = table[PREDICTORS][:4]
    joint = model.predict_tensor(X)  # mild, none, severe
    odds = joint[:, :, 0] / joint[:, :, 1]
    expected = (odds[:, [0, 2]] / odds[:, [1]])[:, :, None]
    for reference in (("none", 1), {"pain": "none", "smoker": "1"}):
        found = model.odds_ratios(X, "pain", "smoker", reference=reference)
        np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(model.odds_ratios(X, 0, 1, reference="none"), 1 / expected)
    with pytest.raises(InputError, match=r"no level 'awful'\. Its levels are none, mild, severe"):
        model.odds_ratios(X, 0, 1, reference={"pain": "awful"})


def test_a_stored_model_answers_alike_and_repeats_its_fit(table, model, tmp_path):
    X, Y = table[PREDICTORS], table[RESPONSES]
    model.save(tmp_path / "model.cptd")
    for opened in (load(tmp_path / "model.cptd"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(opened.log_likelihood(X, Y), model.log_likelihood(X, Y))
        assert opened.summary() == model.summary()
        assert_same_model(clone(opened).fit(X, Y), model, 0)
    warm = load(tmp_path / "model.cptd").set_params(warm_start=True).fit(X, Y)
    assert warm.objective_ == pytest.approx(model.objective_, abs=1e-7)
    assert warm.n_iter_ < model.n_iter_


def test_the_bootstrap_keeps_the_structure(table, model):
    result = bootstrap(model, table[PREDICTORS], table[RESPONSES], n_replicates=4, random_state=0)
    assert list(result.selection_frequency_) == PREDICTORS
    for mixture in result._replicates.mixtures():
        mild, none, severe = np.moveaxis(mixture.coef[:, :, :3], 2, 0)
        np.testing.assert_allclose(mild - none, severe - mild, atol=1e-12)
        assert (mixture.coef[1, : mixture.effective_rank] == mixture.coef[1, 0]).all()


def test_separate_regressions_take_the_settings_too(table):
    settings = {"ordinal": {"pain": PAIN}, "splines": "age", "lams": [0.001], "cv": 2}
    model = fit_separately(table[PREDICTORS], table[RESPONSES], **settings)
    mild, none, severe = model.coef_[:, 0, :3].T
    np.testing.assert_allclose(mild - none, severe - mild, atol=1e-12)
    assert "Ordinal: pain (none < mild < severe)" in model.summary()
    assert model.shapes_ == {"age": "curved"}


def test_the_commands_do_what_the_estimator_does(table, model, tmp_path):
    rows, saved, out = (tmp_path / name for name in ("rows.csv", "model.cptd", "out.csv"))
    table.to_csv(rows, index=False)
    flags = "--splines age --interactions age:city,age:visits --shared visits --gating --lam 0.004"
    flags += " --ordinal pain=none,mild,severe --deviation-factor 1.5 --n-init 1"
    printed = in_process("fit", rows, "--responses", "pain,smoker", *flags.split(), "--out", saved)
    assert_same_model(load(saved), model)
    assert (printed["shapes"], printed["level_order"]) == ({"age": "curved"}, {"pain": PAIN})
    flags = "--proba --joint --odds-ratio pain,smoker --reference pain=none"
    in_process("predict", saved, rows, *flags.split(), "--out", out)
    written = pd.read_csv(out)
    X = table[PREDICTORS]
    assert written.columns[2:5].tolist() == [f"P(pain={level})" for level in PAIN]
    expected = {
        "P(pain=none)": model.predict_proba(X)[0][:, 1],
        "P(pain=none, smoker=1)": model.predict_tensor(X)[:, 1, 1],
        "OR(pain=severe, smoker=1)": model.odds_ratios(X, 0, 1, reference="none")[:, 1, 0],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(written[name], values)
    printed = in_process("bootstrap", saved, rows, "--n-replicates", 2, "--out", out)
    assert [row["level"] for row in printed["probability_intervals"][:3]] == PAIN
    written = pd.read_csv(out)
    assert written.columns[0] == "P(pain=none)"
    np.testing.assert_allclose(written["P(pain=none)"], expected["P(pain=none)"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"splines": "agee"}, "For splines, there is no predictor 'agee'. Did you mean 'age'"),
        ({"splines": ["z*"]}, "For splines, there is no predictor 'z\\*'"),
        ({"splines": "smoker"}, "For splines, there is no predictor 'smoker'"),
        ({"splines": "city"}, "splines needs numbers or dates, but 'city' is categorical"),
        ({"splines": {"age": 4}}, "splines takes a list of names, and no value for each"),
        ({"splines": "c*"}, "'city' is categorical"),
        ({"splines": "age", "n_knots": 2}, "n_knots must be a whole number from 3"),
        ({"interactions": "age:town"}, "For interactions, there is no predictor 'town'"),
        ({"interactions": ["age", "city"]}, "must name two predictors, as 'age:sex' does"),
        ({"interactions": "age:city:visits"}, "must name two predictors"),
        ({"interactions": "age:age"}, "'age' on both sides"),
        ({"shared": "age:city"}, "For shared, there is no predictor 'age:city'"),
        ({"deviation_factor": -1}, "deviation_factor must be a finite number"),
        ({"ordinal": "age"}, "For ordinal, there is no response 'age'"),
        ({"ordinal": ["pain"]}, "'pain' has text for levels .* List them in order"),
        ({"ordinal": {"pain": ["none", "mild", "sever"]}}, "lacks 'severe'. It lists 'sever'"),
        ({"ordinal": {"pain": [*PAIN, "mild"]}}, "has a level more than once"),
        ({"ordinal": {"pain": set(PAIN)}}, "needs a list of two or more levels in order"),
        ({"ordinal": {"pain": "none"}}, "needs a list of two or more levels in order"),
    ],
)
@pytest.mark.parametrize("kind", [CPTDClassifier, CPTDClassifierCV])
def test_a_bad_setting_is_refused_before_the_load(table, kind, settings, message, monkeypatch):
    monkeypatch.setattr(loading, "_read", lambda *_: pytest.fail("rows were loaded"))
    with pytest.raises(InputError, match=message):
        kind(**settings).fit(Dataset(table, RESPONSES))


def test_odd_columns_are_named_or_passed_over(table):
    X = table[PREDICTORS].assign(flag=table["visits"] % 2, **{"a:b": table["age"] % 1})
    y = table["smoker"]
    model = plain(lam=0.01, splines="*", interactions="a:b:flag").fit(X, y)
    assert list(model.shapes_) == ["age", "visits", "a:b"]
    assert model.column_names_[-1] == "a:b:flag"
    with pytest.warns(DataWarning, match="'flag' has fewer than 3 distinct values"):
        assert plain(splines="flag").fit(X, y).shapes_ == {}
    with pytest.warns(DataWarning, match="No row has 'moderate'"):
        plain(ordinal={"pain": ["none", "mild", "moderate", "severe"]}).fit(X, table[["pain"]])
    with pytest.raises(InputError, match="'age' is infinite in row 1 "):
        plain(splines="age").fit(X.assign(age=[np.inf, *X["age"][1:]]), y)
    with pytest.raises(InputError, match="'age' varies by only"):
        plain(splines="age").fit(X.assign(age=X["age"] * 1e-200), y)
    with pytest.raises(InputError, match="would be named 'age:city', as another effect is"):
        plain(interactions=[("age", "city")]).fit(X.assign(**{"age:city": 1.0}), y)
