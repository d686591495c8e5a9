"""Intervals hold the truth about as often as they say. examples/studies has the longer studies."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

from distcptd import distal, infer
from tests.helpers import plain, quick

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
N_TABLES = 40
SLOPES = np.array([1, -1, 1, 0, 0, 1]) * 0.7


def drawn(rng, n_rows, gate, slope, missing):
    """x bears on the outcomes, and may on the component, the responses and their being missing."""
    x = rng.standard_normal(n_rows)
    second = rng.logistic(size=n_rows) < gate * x - 0.8
    logits = 1.1 * (2 * second[:, None] - 1) + slope * x[:, None] * SLOPES
    Y = (rng.logistic(size=logits.shape) < logits).astype(float)
    Y[:, :4][rng.random((n_rows, 4)) < missing * (x[:, None] > 0)] = np.nan
    outcomes = {
        "cost": second + x + x**2 + rng.standard_normal(n_rows),
        "died": (rng.random(n_rows) < expit(second + x - 3)).astype(int),
    }
    return x[:, None], Y, pd.DataFrame(outcomes), second


def assert_covers(hits, errors):
    """Each bound is about three standard errors from what it should be."""
    assert np.mean(hits) > 0.89
    assert np.abs(np.mean(errors, axis=0)).max() < 0.55
    assert 0.75 < np.std(errors) < 1.25


@pytest.mark.parametrize(
    ("gate", "slope", "missing"),
    [(1.2, 0, 0), (0, 1, 0), (1.2, 1, 0), (1.2, 0, 0.5)],
    ids=["gate", "responses", "both", "missing"],
)
def test_distal_means_when_a_predictor_bears_on_everything(gate, slope, missing):
    rng = np.random.default_rng(0)
    *_, outcomes, second = drawn(rng, 10**6, gate, slope, missing)
    true = outcomes.groupby(second).mean().to_numpy().T.ravel()
    model = quick(lam=0, gating=gate > 0, gate_only=None if slope else "*")
    hits, errors = [], []
    for _ in range(N_TABLES):
        X, Y, outcomes, _ = drawn(rng, 2000, gate, slope, missing)
        found = distal(model.fit(X, Y), X, Y, outcomes=outcomes)
        hits.append((found["low"] <= true) & (true <= found["high"]))
        errors.append((found["estimate"] - true) / found["std_error"])
    assert_covers(hits, errors)


def test_slopes_with_weights_and_clusters_of_which_few_have_the_response():
    rng = np.random.default_rng(0)
    cluster, hits, errors = np.arange(1200) // 20, [], []
    for _ in range(4 * N_TABLES):
        x = rng.standard_normal(60)[cluster] + rng.standard_normal(1200)
        luck = ndtr((rng.standard_normal(60)[cluster] + rng.standard_normal(1200)) / 2**0.5)
        y = np.where(cluster < 20, luck < expit(0.5 * x), np.nan)
        weight = rng.uniform(1, 3, 1200)
        model = plain().fit(x[:, None], y, weight)
        *_, slope = infer(model, x[:, None], y, weight, clusters=cluster)
        hits.append(slope["low"] <= 0.5 <= slope["high"])
        errors.append((slope["estimate"] - 0.5) / slope["std_error"])
    assert_covers(hits, errors)
