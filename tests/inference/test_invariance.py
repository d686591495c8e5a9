import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

from distcptd import Dataset, diagnose
from tests.helpers import quick
from tests.inference.tables import ITEMS

GATE = {"lam": 0, "gating": True, "gate_only": "*"}


def drawn(seed, direct=0.0, n_rows=3000):
    """x and the site bear on the component. x may also act on y2."""
    rng = np.random.default_rng(seed)
    x, site = rng.standard_normal(n_rows), rng.choice(["a", "b", "c"], n_rows, p=[0.6, 0.37, 0.03])
    second = rng.logistic(size=n_rows) < x + (site == "b") - 1
    logits = 2.6 * second[:, None] - 1.5 + direct * np.outer(x, np.arange(6) == 2)
    return pd.DataFrame(1 * (rng.logistic(size=logits.shape) < logits), columns=ITEMS).assign(
        x=x, site=site
    )


def invariance(table, predictors=("x", "site"), **settings):
    data = Dataset(table, ITEMS, predictors=list(predictors))
    found = diagnose(quick(**settings).fit(data), data)
    return pd.DataFrame(found.tables["invariance"]), found


@pytest.mark.parametrize("settings", [GATE, GATE | {"lam": 0.01}, {"lam": 1e-3}], ids=str)
def test_the_direct_effect_comes_first_whatever_the_model(settings):
    tests, found = invariance(drawn(0, 0.5), **settings)
    assert tuple(tests.loc[0, ["response", "predictor"]]) == ("y2", "x")
    assert tests.p_adjusted[0] < 1e-6
    assert tests.z.is_monotonic_decreasing
    assert len(tests) == found.statistics["n_direct_effects"] == 12
    assert "acts on a response beyond the component" in found.summary()


def test_the_statistic_is_near_the_likelihood_ratio():
    table = drawn(1, 0.25, 8000)
    Y, x = table[ITEMS].to_numpy(), table.x.to_numpy()

    def deviance(theta):
        p = expit(
            theta[:12].reshape(2, 6) + theta[14:].sum() * np.outer(x, np.arange(6) == 2)[:, None]
        )
        densities, second = (
            np.where(Y[:, None], p, 1 - p).prod(axis=2),
            expit(theta[12] + theta[13] * x),
        )
        return -2 * np.log(densities[:, 0] * (1 - second) + densities[:, 1] * second).sum()

    null = minimize(deviance, np.append(np.repeat([-1.5, 1.1], 6), [-0.6, 1]), tol=1e-2)
    gain = null.fun - minimize(deviance, np.append(null.x, 0), tol=1e-2).fun
    tests, _ = invariance(table, ["x"], **GATE)
    assert tests.statistic[0] == pytest.approx(gain, rel=0.1)


def test_where_it_holds_the_p_values_are_uniform():
    p = pd.concat([invariance(drawn(seed), **GATE)[0] for seed in range(15)]).p_value
    assert (p < 0.05).mean() < 0.1
    assert p.mean() == pytest.approx(0.5, abs=0.07)


def test_a_predictor_that_may_act_is_not_tested_and_the_others_then_pass():
    tests, _ = invariance(drawn(0, 1.0), lam=0, gating=True, gate_only="site")
    assert set(tests.predictor) == {"site"}
    assert tests.p_adjusted.min() > 0.05
    assert invariance(drawn(0), [])[0].empty
