"""Tables for the tests of inference."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard
from scipy.special import expit

ITEMS = [f"y{m}" for m in range(6)]


def survey(n_rows=900, seed=0):
    """A stratified sample of clusters. Each stratum numbers its clusters from 1."""
    rng = np.random.default_rng(seed)
    stratum, psu = rng.integers(8, size=n_rows), rng.integers(1, 4, n_rows)
    age = (50 + 12 * rng.standard_normal(n_rows)).round(1)
    city = rng.choice(["Bern", "Genève", "Malmö"], n_rows)
    sex = rng.choice(["F", "M"], n_rows)
    risk = (
        (age - 50) / 20 + 0.6 * (city == "Malmö") + 0.5 * rng.standard_normal((8, 4))[stratum, psu]
    )
    return pd.DataFrame(
        {
            "age": age,
            "city": city,
            "sex": sex,
            "ill": (rng.logistic(size=n_rows) < risk).astype(int),
            "grade": np.digitize(risk + rng.logistic(size=n_rows), [-1, 0.3, 1.5]),
            "w": rng.uniform(200, 2000, n_rows).round(),
            "stratum": stratum,
            "psu": psu,
        }
    )


def replicate_weights(table, method):
    """Return replicate weights for a table of :func:`survey`. BRR takes clusters 2 and 3 as one."""
    stratum, psu = table.stratum.to_numpy(), table.psu.to_numpy() - 1
    is_dropped = (3 * stratum + psu)[:, None] == np.arange(24)
    drawn = np.random.default_rng(0).multinomial(2, [1 / 3] * 3, (40, 8))
    factors = {
        "brr": 1 + 0.7 * hadamard(16)[1 + stratum] * np.where(psu, 1, -1)[:, None],
        "jk1": ~is_dropped * 24 / 23,
        "jkn": ~is_dropped * np.where(stratum[:, None] == np.arange(24) // 3, 1.5, 1),
        "bootstrap": 1.5 * drawn[:, stratum, psu].T,
    }
    return pd.DataFrame(factors[method] * table.w.to_numpy()[:, None]).add_prefix("rw")


def classes(n_rows=1500, seed=0, sharpness=1.5, slope=0.0, gate=0.0):
    """Six binary items from two components, of which the second has 35% at x = 0."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n_rows).round(3)
    second = rng.random(n_rows) < expit(gate * x - 0.62)
    logits = sharpness * (2 * second[:, None] - 1) + slope * x[:, None] * [1, -1, 1, 0, 0, 1]
    table = pd.DataFrame((rng.logistic(size=logits.shape) < logits).astype(int), columns=ITEMS)
    return table.assign(
        x=x,
        cost=10 + 5 * second + 4 * rng.standard_normal(n_rows),
        died=np.where(rng.random(n_rows) < 0.1 + 0.2 * second, "yes", "no"),
    )


def numbers(result, kinds=("intercept", "coefficient", "gate")):
    """Return the estimates and standard errors of a table of ``infer``, as (rows, 2)."""
    table = pd.DataFrame(result)
    return table[table.kind.isin(kinds)][["estimate", "std_error"]].to_numpy()
