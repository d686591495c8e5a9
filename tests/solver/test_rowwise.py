"""The reference solver against the paper's algorithm, from a random start."""

from itertools import islice

import numpy as np
import pytest

from distcptd import CPTDClassifier
from tests.helpers import sim300, small
from tests.solver.algorithm_1 import algorithm_1

N_ITERATIONS = 12


def stacked(model):
    """The intercepts are the row of B for a column of ones."""
    return np.concatenate([model.intercept_[None], model.coef_])[not model.fit_intercept :]


def centred(B):
    parts = np.split(B, [3, 5], axis=2)
    return np.concatenate([part - part.mean(axis=2, keepdims=True) for part in parts], axis=2)


@pytest.mark.filterwarnings("ignore::distcptd.ConvergenceWarning")
@pytest.mark.parametrize("fit_intercept", [True, False], ids=["intercepts", "none"])
@pytest.mark.parametrize(
    ("penalty", "lam", "seed"), [("global", 0.08, 1), ("local", 0.05, 2), ("entrywise", 0.02, 3)]
)
def test_every_iterate_is_that_of_algorithm_1(penalty, lam, seed, fit_intercept):
    X, Y = small(200, seed)
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    model = CPTDClassifier(3, lam, penalty=penalty, solver="rowwise", n_init=1, smoothing=0)
    model.set_params(fit_intercept=fit_intercept, random_state=seed)
    start = model.set_params(max_iter=1).fit(X, Y)
    assert np.ptp(stacked(start), axis=1).max() > 0.5, "the components start apart"
    terms = np.column_stack([np.ones(200), X])[:, not fit_intercept :]
    lams = np.array([0] * fit_intercept + [lam] * 6)
    rng = np.random.default_rng(seed)
    iterates = algorithm_1(
        terms, Y - Y.min(axis=0), stacked(start), start.delta_, lams, penalty, rng
    )
    objectives = []
    for n_iter, (objective, B, delta) in enumerate(islice(iterates, N_ITERATIONS), 1):
        model.set_params(max_iter=n_iter).fit(X, Y)
        order = np.argsort(-delta, kind="stable")
        assert model.objective_ == pytest.approx(objective, rel=1e-11)
        np.testing.assert_allclose(model.delta_, delta[order], atol=1e-11)
        np.testing.assert_allclose(stacked(model), centred(B)[:, order], atol=1e-10)
        objectives.append(objective)
    assert objectives[-1] < objectives[0] - 0.2, "the start is far from an optimum"
    assert (B[-6:] == 0).any(), "the penalty has set something to zero"
    assert (B[-6:] != 0).any()


@pytest.mark.slow
def test_from_random_starts_it_reaches_the_optimum_of_the_authors_r_code():
    """About one start in eight ends at a worse local optimum."""
    settings = {"fit_intercept": False, "standardize": False, "smoothing": 0, "n_init": 1}
    fits = [
        CPTDClassifier(2, 0.06, solver="rowwise", random_state=seed, **settings).fit(*sim300())
        for seed in range(3)
    ]
    assert min(fit.history_.objective[0] for fit in fits) > 8
    assert np.median([fit.objective_ for fit in fits]) == pytest.approx(4.62101202, rel=1e-6)
