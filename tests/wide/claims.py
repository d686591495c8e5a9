"""A small table of claims, with a hundred rare codes and classes that are planted."""

import functools

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.special import expit, logit

from tests.helpers import quick

N_CODES = 120
CODES = np.array([f"{chr(65 + k % 6)}{k // 6:02}" for k in range(N_CODES)])[
    np.argsort(np.arange(N_CODES) % 6, kind="stable")
]
SHARES = np.array([0.6, 0.3, 0.1])


@functools.cache
def claims(n_rows=3000, seed=0):
    """Return X, Y and the classes. Class r has the codes from 8r to 8r + 7, and age acts on all."""
    rng = np.random.default_rng(seed)
    classes = rng.choice(3, n_rows, p=SHARES)
    X = np.column_stack([rng.integers(4, size=n_rows) + classes, rng.integers(2, size=n_rows)])
    p = np.where(np.arange(N_CODES) // 8 == classes[:, None], 0.4, 0.015)
    slopes = np.resize([0.3, -0.3, 0], N_CODES)
    Y = rng.random(p.shape) < expit(logit(p) + (X[:, :1] - 2) * slopes)
    return X.astype(float), Y.astype(int), classes


def with_gaps(Y, seed=0):
    """Make single responses missing, and some rows' second halves, and some whole rows."""
    rng = np.random.default_rng(seed)
    Y = Y.astype(float)
    Y[rng.random(Y.shape) < 0.01] = Y[rng.random(len(Y)) < 0.03] = np.nan
    Y[rng.random(len(Y)) < 0.1, N_CODES // 2 :] = np.nan
    return Y


def as_lists(X, Y):
    """A row of Y that begins with NaN has no list."""
    lists = [None if y[0] != y[0] else CODES[y == 1].tolist() for y in Y]
    return pd.DataFrame({"age": X[:, 0], "sex": X[:, 1], "dx": lists})


def wide(**settings):
    return quick(**{"rank": 3, "lam": 1e-3, "backend": "local"} | settings)


@functools.cache
def fitted(**settings):
    X, Y, _ = claims()
    return wide(n_init=2, **settings).fit(X, scipy.sparse.csr_array(Y))
