"""Headers in another letter case, and headers of several rows."""

import numpy as np
import pandas as pd
import pytest

from distcptd import Dataset, DataWarning, InputError
from tests.helpers import assert_same_model, cohort, quick

FRAME = cohort().assign(w=np.arange(240) % 3 + 1)
RESPONSES = ["pain", "smoker"]
NAMES, _, ROWS = FRAME.to_csv(index=False, lineterminator="\n").partition("\n")
QUESTIONS = (
    'How old are you?,"Visits,\nlast year",Where do you live?,Any pain?,Do you smoke?,Weight'
)
IMPORT_IDS = ",".join(f'"{{""ImportId"":""QID{k}""}}"' for k in range(6))


def fit(source, **options):
    return quick(rank=1).fit(Dataset(source, RESPONSES, **options))


def test_every_setting_finds_its_column_in_another_case(saved):
    options = {"weight": "w", "where": "age > 35", "categorical": "v*", "exclude": "city"}
    settings = {"rank": 1, "penalty_factor": {"age": 0}}
    models = [
        quick(**settings).fit(Dataset(source, RESPONSES, **options))
        for source in (FRAME, saved(FRAME.rename(columns=str.upper)))
    ]
    assert_same_model(*models)


def test_a_model_and_further_files_find_their_columns_in_another_case(saved):
    model = fit(FRAME)
    capitals = FRAME.rename(columns=str.title)
    assert_same_model(fit([saved(FRAME[:100]), saved(capitals[100:], "parquet")]), model)
    expected = model.log_likelihood(Dataset(FRAME))
    for arguments in ([Dataset(saved(capitals))], [capitals, capitals[["Smoker", "Pain"]]]):
        np.testing.assert_array_equal(model.log_likelihood(*arguments), expected)


def test_names_that_differ_only_in_case_must_be_given_exactly():
    both = FRAME.assign(Age=FRAME["visits"])
    assert fit(both, predictors="Age").column_names_ == ["Age"]
    with pytest.raises(InputError, match="no column 'AGE', but 'age' and 'Age'"):
        fit(both, predictors="AGE")
    with pytest.raises(InputError, match="no column 'Age'"):
        fit(both).predict(FRAME)


@pytest.mark.parametrize(
    "extra",
    [
        [QUESTIONS, IMPORT_IDS],
        [QUESTIONS],
        ["years,per year,,,,"],
        [",,Response,Response,Response,"],
    ],
    ids=["Qualtrics", "questions", "units", "SurveyMonkey"],
)
def test_extra_header_rows_are_not_people(saved, extra):
    with pytest.warns(DataWarning, match=f"the {len(extra)} rows? under the columns' names"):
        assert_same_model(fit(saved("\n".join([NAMES, *extra, ROWS]))), fit(FRAME))


def test_a_header_that_recurs_where_files_were_joined_is_no_row(saved):
    twice = pd.concat([FRAME, FRAME])
    assert_same_model(fit(saved(f"{NAMES}\n{ROWS}" * 2)), fit(twice))


@pytest.mark.filterwarnings("ignore:Missing predictors")
@pytest.mark.parametrize("first", ["refused,refused,,,,", "refused,unknown,Malmö,,,"])
def test_an_odd_first_person_is_not_taken_for_a_header(saved, first):
    with pytest.raises(InputError, match="'age' holds numbers, but also 'refused'"):
        quick(rank=1).fit(Dataset(saved("\n".join([NAMES, first, ROWS])), "visits"))


def test_a_frame_that_was_read_with_the_extra_rows_is_refused(saved):
    frame = pd.read_csv(saved("\n".join([NAMES, QUESTIONS, IMPORT_IDS, ROWS])))
    with pytest.raises(InputError, match="'pain' holds the extra header rows"):
        fit(frame)
