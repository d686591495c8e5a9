from dataclasses import replace

import numpy as np
import pytest

from distcptd import bootstrap, simulate
from distcptd.workflow.resampling import aligned_delta
from tests.helpers import quick


def test_intervals_have_the_width_that_theory_gives_for_a_proportion():
    X, y = np.empty((2000, 0)), np.arange(2000) < 600
    result = bootstrap(quick(rank=1).fit(X, y), X, y, n_replicates=600, random_state=0)
    low, high = result.predict_proba_interval(X[:1])[0, 1]
    margin = 1.96 * np.sqrt(0.3 * 0.7 / 2000)
    assert (low, high) == pytest.approx((0.3 - margin, 0.3 + margin), abs=0.2 * margin)


def test_relevant_predictors_are_always_selected_and_delta_is_covered():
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
    low, high = result.delta_interval().T
    assert (low < model.delta_).all()
    assert (model.delta_ < high).all()
    assert (high - low < 0.1).all()
    assert [ends.shape for ends in result.predict_proba_interval(X[:5], 0.9)] == [(5, 4, 2)] * 4


def test_components_are_aligned_by_what_they_predict_and_not_by_their_weights():
    X, _, truth = simulate(50, delta=[0.5, 0.3, 0.2], n_predictors=5, random_state=0)
    mixture = truth._model.mixture
    assert aligned_delta(
        mixture, replace(mixture, coef=mixture.coef[:, [2, 0, 1]]), X
    ).tolist() == pytest.approx([0.3, 0.2, 0.5])
