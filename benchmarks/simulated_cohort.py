"""A simulated cohort with rare conditions, whose true model is known.

It has the traits of real cohorts that the paper's simulation lacks: rare outcomes, components
that overlap, one rare component, and categorical predictors.
"""

import numpy as np
import pyarrow as pa
from scipy.optimize import brentq
from scipy.special import expit

DELTA = np.array([0.48, 0.25, 0.14, 0.08, 0.04, 0.01])
PREVALENCES = np.geomspace(0.2, 0.002, 20)
RESPONSES = [f"condition{m + 1}" for m in range(len(PREVALENCES))]
_N_NUMBERS = 8
_N_REGIONS = 6
_N_TYPICAL_CONDITIONS = 5


def simulated_cohort(n_rows=1_000_000, seed=0):
    """Return a table of ten predictors and 20 conditions, and each row's true component.

    The first component is healthy. Each other one raises the odds of five conditions, by enough
    that the true model predicts clearly better than any of rank 5. Five of the predictors matter,
    and their effects differ a little between components.
    """
    rng = np.random.default_rng(seed)
    rank = len(DELTA)
    n_responses = len(PREVALENCES)
    lift = np.zeros((rank, n_responses))
    for r in range(1, rank):
        typical = rng.choice(n_responses, _N_TYPICAL_CONDITIONS, replace=False)
        lift[r, typical] = rng.uniform(3, 4.5, len(typical))
    coef = rng.normal(0, 0.3, (4, 1, n_responses)) + rng.normal(0, 0.1, (4, rank, n_responses))
    of_regions = rng.normal(0, 0.2, (_N_REGIONS, n_responses))

    numbers = rng.standard_normal((n_rows, _N_NUMBERS)).astype(np.float32)
    sex = rng.integers(2, size=n_rows)
    region = rng.integers(_N_REGIONS, size=n_rows)
    component = rng.choice(rank, n_rows, p=DELTA)
    relevant = np.column_stack([numbers[:, :3], 2 * sex - 1])
    columns = {f"x{j + 1}": values for j, values in enumerate(numbers.T)}
    columns["sex"] = pa.DictionaryArray.from_arrays(sex, ["female", "male"])
    columns["region"] = pa.DictionaryArray.from_arrays(region, list("ABCDEF"))
    for m, (name, prevalence) in enumerate(zip(RESPONSES, PREVALENCES, strict=True)):
        logit = (relevant * coef[:, component, m].T).sum(axis=1)
        logit += lift[component, m] + of_regions[region, m]
        intercept = brentq(_excess, -20, 5, (logit[:50_000], prevalence))
        columns[name] = (rng.random(n_rows) < expit(logit + intercept)).astype(np.int8)
    return pa.table(columns), component


def _excess(intercept, logit, prevalence):
    return expit(logit + intercept).mean() - prevalence
