import numpy as np
import pytest

from distcptd import bootstrap, simulate
from distcptd.jobs.bootstrap import aligned_delta
from distcptd.model.mixture import Mixture
from tests.helpers import quick


@pytest.mark.slow
def test_intervals_have_the_width_that_theory_gives_for_a_proportion():
    X, y = np.empty((2000, 0)), np.arange(2000) < 600
    result = bootstrap(quick(rank=1).fit(X, y), X, y, n_replicates=600, random_state=0)
    low, high = result.predict_proba_interval(X[:1])[0, 1]
    margin = 1.96 * np.sqrt(0.3 * 0.7 / 2000)
    assert (low, high) == pytest.approx((0.3 - margin, 0.3 + margin), abs=0.2 * margin)


def test_relevant_predictors_are_always_selected():
    X, Y, truth = simulate(
        1500, delta=[0.7, 0.3], n_predictors=12, n_relevant=3, sigma=2, random_state=0
    )
    model = quick(lam=0.04).fit(X, Y)
    result = bootstrap(model, X, Y, n_replicates=60, random_state=0)
    often, relevant = (
        np.array(list(result.selection_frequency_.values())),
        truth.coef_.any(axis=(1, 2)),
    )
    assert (often[relevant] == 1).all()
    assert often[~relevant].mean() < 0.6
    assert (np.diff(result.delta_interval()) < 0.1).all()
    assert [ends.shape for ends in result.predict_proba_interval(X[:5], 0.9)] == [(5, 4, 2)] * 4


@pytest.mark.slow
def test_intervals_cover_the_true_delta_and_are_as_wide_as_the_estimates_vary():
    """Of 20 intervals at 90%, at least 15 hold the truth 99 times in 100."""
    settings = {"delta": [0.7, 0.3], "n_predictors": 2, "n_relevant": 2, "sigma": 2}
    truth = simulate(1, random_state=0, **settings).truth
    estimates, intervals = [], []
    for seed in range(20):
        X = np.random.default_rng(seed).standard_normal((800, 2))
        Y = truth.sample(X, random_state=100 + seed)
        model = quick(lam=0, fit_intercept=False, tol=1e-4).fit(X, Y)
        estimates.append(model.delta_[0])
        intervals.append(
            bootstrap(model, X, Y, n_replicates=30, random_state=seed).delta_interval(0.9)[0]
        )
    low, high = np.transpose(intervals)
    assert np.count_nonzero((low < 0.7) & (high > 0.7)) >= 15
    assert np.mean(high - low) == pytest.approx(2 * 1.645 * np.std(estimates, ddof=1), rel=0.35)


def test_components_are_aligned_by_what_they_predict_and_not_by_their_weights():
    X, _, truth = simulate(50, delta=[0.5, 0.3, 0.2], n_predictors=5, random_state=0)
    mixture = truth._model.mixture
    swapped = Mixture.of(
        mixture.delta, mixture.intercept, mixture.coef[:, [2, 0, 1]], mixture.n_levels
    )
    assert aligned_delta(mixture, swapped, X).tolist() == pytest.approx([0.3, 0.2, 0.5])
