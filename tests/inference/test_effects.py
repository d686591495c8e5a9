from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax

from distcptd import Dataset, DataWarning, InputError, infer, marginal_effects
from tests.helpers import in_process, plain, quick
from tests.inference.tables import ITEMS, classes, survey

pytestmark = pytest.mark.filterwarnings("ignore:As in the fit")
TABLE = classes(gate=1, slope=0.6).assign(
    group=np.resize(["a", "b", "c"], 1500), w=np.linspace(1, 3, 1500), site=np.arange(1500) % 60
)
TABLE["y5"] = TABLE.y5.mask(TABLE.index % 7 == 0)
DATA = Dataset(TABLE, ITEMS, predictors=["x", "group"], weight="w")


@cache
def mixture():
    return plain(rank=2, gating=True, gate_only="group", n_init=2).fit(DATA)


def by_hand(theta, of):
    """The effects of x and of the group's levels, from the log odds as ``infer`` lists them."""
    intercepts, slopes, gate = theta[:12].reshape(6, 2), theta[12:24].reshape(6, 2), theta[24:]

    def mean(x, group):
        second = expit(gate[0] + gate[1] * x + gate[2] * (group == "b") + gate[3] * (group == "c"))
        p, delta = (
            expit(intercepts + slopes * x[:, None, None]),
            np.column_stack([1 - second, second]),
        )
        event = p[:, 0] * (1 - (1 - p[:, 1]) * p[:, 2])
        each = {"responses": (p * delta[:, None]).sum(2), "components": delta}
        return np.average(each.get(of, (event * delta).sum(1, keepdims=True)), 0, TABLE.w)

    x, group = TABLE.x.to_numpy(), TABLE.group.to_numpy()
    derivative = (mean(x + 1e-4, group) - mean(x - 1e-4, group)) / 2e-4
    return np.concatenate([derivative, mean(x, "b") - mean(x, "a"), mean(x, "c") - mean(x, "a")])


@pytest.mark.parametrize("clusters", [None, "site"])
@pytest.mark.parametrize("of", ["responses", "components", "y0 == 1 and (y1 == 1 or y2 == 0)"])
def test_effects_and_errors_are_those_of_the_delta_method_by_hand(of, clusters):
    estimates = infer(mixture(), DATA, clusters=clusters)
    theta, covariance = estimates["estimate"][2:], estimates.covariance()[2:, 2:]
    steps = 1e-4 * np.eye(len(theta))
    jacobian = np.array([by_hand(theta + s, of) - by_hand(theta - s, of) for s in steps]).T / 2e-4
    found = pd.DataFrame(marginal_effects(mixture(), DATA, of=of, clusters=clusters))
    found = found[~found.level.isin(["0", "0.0"])]
    np.testing.assert_allclose(found.estimate, by_hand(theta, of), atol=1e-7)
    np.testing.assert_allclose(
        found.std_error**2, np.diag(jacobian @ covariance @ jacobian.T), 1e-4
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"splines": "age", "interactions": "age:city"},
        {"ordinal": "grade"},
        {"fit_intercept": False},
    ],
    ids=str,
)
def test_they_are_the_average_effects_through_curves_interactions_and_counts(settings):
    table = survey().assign(n=lambda t: t.psu)
    data = Dataset(table, ["ill", "grade"], predictors=["age", "city"], weight="w", count="n")
    model = plain(tol=1e-9, **settings).fit(data)
    found = marginal_effects(model, data, reference={"city": "Malmö"})
    expected = model.average_effects(data, ["age", "city"], reference={"city": "Malmö"})
    np.testing.assert_allclose(found["estimate"], expected["effect"], atol=1e-7)
    assert list(found["level"]) == list(expected["level"])
    expanded = Dataset(table.loc[table.index.repeat(table.n)], count="")
    again = marginal_effects(model, expanded, reference={"city": "Malmö"})
    np.testing.assert_allclose(again["std_error"], found["std_error"], rtol=1e-6)


def test_a_response_of_several_levels_by_hand():
    table = survey()
    data = Dataset(table, "grade", predictors=["age"])
    estimates = infer(model := plain().fit(data), data)

    def effects(theta):
        intercepts, slopes = np.pad(theta.reshape(2, 3), ((0, 0), (1, 0)))
        p = softmax(intercepts + np.outer(table.age, slopes), axis=1)
        return (p * (slopes - (p @ slopes)[:, None])).mean(axis=0)

    theta = estimates["estimate"][1:]
    jacobian = (
        np.array([effects(theta + s) - effects(theta - s) for s in 1e-7 * np.eye(6)]).T / 2e-7
    )
    variances = np.diag(jacobian @ estimates.covariance()[1:, 1:] @ jacobian.T)
    np.testing.assert_allclose(marginal_effects(model, data)["std_error"] ** 2, variances, 1e-5)


def test_after_a_penalty_it_warns_and_a_dropped_predictor_has_no_error():
    model = quick(lam=0.06, gating=True).fit(DATA)
    with pytest.warns(DataWarning, match="selection is not accounted for"):
        found = pd.DataFrame(marginal_effects(model, DATA, responses="y0"))
    dropped = found[found.predictor == "group"]
    assert (dropped.estimate == 0).all()
    assert set(dropped.reason) == {"not selected"}
    assert found[found.predictor == "x"].std_error.min() > 0
    assert "selected 1 of 2 effects" in marginal_effects(model, DATA, split=0.5).notes[0]


def test_a_question_that_does_not_apply_is_refused_by_name():
    without_gate, without_x = quick().fit(DATA), quick().fit(Dataset(TABLE, ITEMS, predictors=[]))
    for model, options, message in (
        (without_gate, {"of": "components"}, "needs a model with gating"),
        (without_gate, {"of": "component"}, "Did you mean 'components'"),
        (without_gate, {"of": "y0 == 1", "responses": "y0"}, "responses has no effect"),
        (without_gate, {"predictors": "cost"}, "no predictor 'cost'"),
        (without_x, {}, "without predictors"),
        (quick(profile_lam=1e-3).fit(DATA), {}, "does not apply to a model with profile_lam"),
    ):
        with pytest.raises(InputError, match=message):
            marginal_effects(model, DATA, **options)


def test_the_command(tmp_path):
    mixture().save(tmp_path / "m.cptd")
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    flags = (
        "--predictors",
        "x",
        "--of",
        "components",
        "--clusters",
        "site",
        "--out",
        tmp_path / "e.csv",
    )
    in_process("effects", tmp_path / "m.cptd", tmp_path / "t.csv", *flags)
    expected = marginal_effects(mixture(), DATA, predictors="x", of="components", clusters="site")
    np.testing.assert_allclose(pd.read_csv(tmp_path / "e.csv").low, expected["low"])
