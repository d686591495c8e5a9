"""What passes for a level, a scale or a response, and may be none, is pointed out."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from distcptd import Dataset, DataWarning, InputError
from tests.helpers import binary_table, plain, quick

pytestmark = pytest.mark.filterwarnings("error::distcptd.DataWarning")
TABLE = binary_table(300)
GRADES = np.arange(300) % 5 + 1


@pytest.mark.parametrize("role", ["response", "predictor"])
@pytest.mark.parametrize(
    ("usual", "stray"),
    [
        (["yes", "no"], "Total"),
        (["yes", "no"], "*"),
        (["yes", "no"], "a) Two people were asked twice"),
        (["yes", "no"], "yse"),
        ([0, 1], 141),
        ([1, 2, 3], "-"),
    ],
)
def test_a_total_a_footnote_or_a_mark_is_named(saved, role, usual, stray):
    path = saved(TABLE.assign(odd=[*(usual * 150)[:299], stray]))
    options = (
        {"responses": "odd"} if role == "response" else {"responses": "y", "categorical": "odd"}
    )
    with pytest.warns(DataWarning, match="'odd' has") as caught:
        plain(lam=0.1, smoothing=1).fit(Dataset(path, **options))
    assert any(str(stray) in str(each.message) for each in caught)
    plain().fit(Dataset(path, **options, where=f"odd != {stray!r}"))


def test_the_thin_tail_of_a_count_or_of_many_names_is_no_stray():
    counts = np.repeat(range(7), [150, 80, 40, 20, 7, 2, 1])
    for values in (counts, np.array(list("abcdefg"))[counts]):
        assert plain(smoothing=1).fit(Dataset(TABLE.assign(y=values), "y")).converged_


@pytest.mark.parametrize(
    ("values", "fault"),
    [
        (np.where(GRADES == 5, 77, GRADES), r"not evenly spaced \(1, 2, 3, 4, 77\)"),
        (np.where(GRADES == 3, 2, GRADES), "not evenly spaced"),
        (pd.Categorical.from_codes(GRADES % 3 * 3 // 2, list("abcd"), True), "no row has a level"),
        (pd.Categorical.from_codes(GRADES % 3, ["lo", "hi", "Refused"], True), "'Refused' seems"),
    ],
)
def test_an_ordinal_scale_with_uneven_steps_is_warned_of_unless_it_is_listed(values, fault):
    data = Dataset(TABLE.assign(y=values), "y")
    with pytest.warns(DataWarning, match=f"ordinal response 'y' count as one step apart.*{fault}"):
        model = plain(ordinal="y").fit(data)
    plain(ordinal={"y": list(model.classes_[0])}).fit(data)


def test_a_labelled_refusal_next_to_a_scale_is_warned_of_until_it_is_missing(tmp_path):
    labels = {"y": {1: "poor", 2: "fair", 3: "good", 4: "great", 5: "Don't know"}}
    pyreadstat.write_sav(TABLE.assign(y=GRADES), tmp_path / "t", variable_value_labels=labels)
    with pytest.warns(DataWarning, match="Don't know\" seems to be no answer"):
        plain(ordinal="y").fit(Dataset(tmp_path / "t", "y"))
    model = plain(ordinal="y").fit(Dataset(tmp_path / "t", "y", na_values={"y": [5]}))
    assert len(model.classes_[0]) == 4


@pytest.mark.parametrize("n_others", [3, 150])
def test_identical_responses_are_named_whatever_their_levels_are_called(n_others):
    rng = np.random.default_rng(0)
    Y = pd.DataFrame(rng.random((300, n_others)) < 0.3).add_prefix("y").astype(int)
    Y["as_common"] = rng.permutation(Y.y0)
    plain().fit(Y[[]], Y)
    with pytest.warns(DataWarning, match="identical in all rows: y1 = copy = negated[.]"):
        plain().fit(
            Y[[]], Y.assign(copy=Y.y1, negated=np.where(Y.y1, "no", "yes")), rng.random(300)
        )


def test_a_long_table_of_diagnoses_is_pointed_out():
    long = pd.DataFrame({"dx": ["I10", "E11", "J45"] * 50})
    with pytest.warns(DataWarning, match="No row lists more than one label in 'dx'"):
        quick(rank=1).fit(Dataset(long, "dx", multi_valued={"dx": "|"}))


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{k:05d}{20 + k % 70}{k % 2}\n" for k in range(50)),
        "   id age y\n" + "".join(f"{k:5d} {k if k % 9 != 5 else '':>3} 1\n" for k in range(50)),
    ],
    ids=["packed", "aligned"],
)
def test_a_fixed_width_file_is_refused_as_such(saved, text):
    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="fixed-width"):
        plain().fit(Dataset(saved(text, "dat"), "y"))
