import numpy as np
import pytest

from distcptd import Dataset, DataWarning, InputError
from tests.helpers import assert_same_model, cohort, quick

FRAME, RESPONSES = cohort(), ["pain", "smoker"]
HOLED = FRAME.assign(
    age=FRAME["age"].where(FRAME.index % 10 > 0), city=FRAME["city"].where(FRAME.index % 12 > 0)
)


def fit(frame, model=None, **options):
    return (model or quick()).fit(Dataset(frame, RESPONSES, **options))


def test_the_levels_of_a_variable_enter_and_leave_together():
    entered = {
        tuple(fit(FRAME, quick(rank=1, lam=lam)).coef_[2:].any(axis=(1, 2)))
        for lam in np.geomspace(0.002, 1, 15)
    }
    assert entered == {(True,) * 3, (False,) * 3}


def test_integer_codes_become_levels_on_request_and_booleans_always():
    coded = FRAME.assign(city=FRAME["city"].map({"Genève": 1, "Malmö": 2, "None": 3}))
    assert_same_model(fit(coded, categorical="city"), fit(FRAME))
    assert fit(coded.assign(city=coded["city"] > 1)).column_names_[-1] == "city=True"


def test_missing_predictors_are_imputed_and_counted():
    with pytest.warns(DataWarning, match=r"of 240: age \(24\), city \(20\)"):
        model = fit(HOLED)
    assert_same_model(model, fit(HOLED.fillna({"age": HOLED["age"].mean(), "city": "zzz"})), 1e-7)


def test_missing_predictors_can_be_dropped_or_refused():
    with pytest.warns(DataWarning, match="Dropped 40 of 240"):
        assert_same_model(fit(HOLED, missing="drop"), fit(HOLED.dropna()), 1e-7)
    with pytest.raises(InputError, match=r"missing values: age \(24\), city \(20\)"):
        fit(HOLED, missing="error")


def test_an_empty_string_is_missing():
    assert fit(FRAME.replace("mild", "")).classes_[0].tolist() == ["none", "severe"]


def test_an_id_is_refused_and_a_numeric_one_is_pointed_out():
    with pytest.raises(InputError, match=r"'case' has 240 distinct values .* ID or free text"):
        fit(FRAME.assign(case=[f"P{k}" for k in range(240)]))
    with pytest.warns(DataWarning, match="named like an ID: patient_id"):
        fit(FRAME.assign(patient_id=range(240)))


def test_a_weight_column_is_sample_weight_and_no_predictor():
    weight = np.arange(240) % 4 / 2
    expected = quick().fit(FRAME.drop(columns=RESPONSES), FRAME[RESPONSES], weight)
    assert_same_model(fit(FRAME.assign(w=weight), weight="w"), expected)


def test_an_exact_name_wins_over_a_glob():
    frame = FRAME.rename(columns={"age": "p[1]", "visits": "p1"})
    assert fit(frame, predictors="p[1]").column_names_ == ["p[1]"]
    assert quick().fit(Dataset(frame, "p*", predictors=["p[1]", "p1"])).response_names_ == ["pain"]


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("45 < age <= 60", HOLED["age"].between(45, 60, "right")),
        ("not (age > 50)", HOLED["age"] <= 50),
        (
            "city in ['None', 'Malmö'] or `visits` == 5",
            HOLED["city"].isin(["None", "Malmö"]) | (HOLED["visits"] == 5),
        ),
        (
            "city != 'None' and age is not None",
            HOLED["city"].isin(["Genève", "Malmö"]) & HOLED["age"].notna(),
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:Missing predictors")
def test_a_filter_gives_the_model_of_the_rows_that_meet_it(tmp_path, where, kept):
    HOLED.to_csv(tmp_path / "rows.csv", index=False)
    for source in (HOLED, tmp_path / "rows.csv"):
        assert_same_model(
            fit(source, quick(rank=1), where=where), fit(HOLED[kept], quick(rank=1)), 1e-7
        )


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("age > 500", "no row meets where"),
        ("agee > 5", "Did you mean 'age'"),
        ("print(1)", "Cannot understand"),
        ("city > 3", "by size"),
    ],
)
def test_a_bad_filter_is_explained(where, message):
    with pytest.raises(InputError, match=message):
        fit(FRAME, where=where)
