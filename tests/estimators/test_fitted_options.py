"""What a model was fitted with is never dropped in silence."""

import pickle

import numpy as np
import pytest

from distcptd import CPTDClassifierCV, Dataset, DataWarning, bootstrap, diagnose, distal, infer
from distcptd.report import write_report
from tests.helpers import plain, quick
from tests.inference.tables import ITEMS, classes

TABLE = classes(300).assign(site=np.arange(300) // 10, w=np.arange(300) % 3 + 1)
X, Y = TABLE[["x"]], TABLE[ITEMS]
JOBS = {
    "infer": infer,
    "diagnose": diagnose,
    "distal": lambda model, *data: distal(
        model, *data, outcomes=TABLE.cost if data[1:] else "cost"
    ),
    "bootstrap": lambda model, *data: bootstrap(model, *data, n_replicates=2),
}


def swept():
    return CPTDClassifierCV([2], [0], cv=2, n_init=1, backend="local", random_state=0)


def by_name(option):
    if option == "groups":
        return quick(lam=0).fit(Dataset(TABLE, ITEMS, predictors="x"), groups="w")
    value = "w > 1" if option == "where" else "w"
    return quick(lam=0).fit(Dataset(TABLE, ITEMS, predictors="x", **{option: value}))


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("option", ["weight", "count", "groups", "where"])
def test_a_column_of_the_fit_that_is_gone_is_named(option, job):
    with pytest.warns(DataWarning, match="was fitted with .*, but this data has no column 'w'"):
        JOBS[job](by_name(option), Dataset(TABLE.rename(columns={"w": "v"})))


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
@pytest.mark.parametrize("job", JOBS)
@pytest.mark.parametrize("argument", ["sample_weight", "counts", "groups"])
def test_an_array_of_the_fit_is_asked_for_again_also_by_a_stored_model(argument, job):
    model = pickle.loads(pickle.dumps(swept().fit(X, Y, **{argument: TABLE.w.to_numpy()})))
    with pytest.warns(DataWarning, match="was fitted with .*, but none are given"):
        JOBS[job](model, X, Y)


def test_scores_miss_weights_but_not_groups_and_the_report_keeps_the_warning(tmp_path, recwarn):
    grouped = swept().fit(X, Y, groups=TABLE.site)
    grouped.evaluate(X, Y)
    infer(grouped, X, Y, clusters=TABLE.site)
    infer(grouped, X, Y, clusters="")
    assert not recwarn
    with pytest.warns(DataWarning, match="fitted with weights"):
        by_name("weight").evaluate(X, Y)
    with pytest.warns(DataWarning, match="fitted with groups"):
        write_report(grouped, tmp_path / "r.html", X, Y)
    assert "intervals far too narrow" in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
@pytest.mark.parametrize("later", [[-99], {"x": [-99]}])
@pytest.mark.parametrize("fitted", [[999], {"x": [999]}])
def test_further_missing_codes_add_to_those_of_the_fit(fitted, later):
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index % 10 == 0, 999))
    model = plain().fit(Dataset(table, "y0", predictors="x", na_values=fitted))
    expected = model.evaluate(Dataset(table)).loss
    table.loc[::20, "x"] = -99
    with pytest.warns(DataWarning, match="As in the fit, 999 means missing too"):
        assert model.evaluate(Dataset(table, na_values=later)).loss == pytest.approx(expected)
    assert model.evaluate(Dataset(table, na_values={"x": []})).loss != pytest.approx(expected)
