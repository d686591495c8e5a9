import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_1samp
from sklearn.metrics import adjusted_rand_score, jaccard_score

from distcptd import Dataset, InputError, stability
from distcptd.inference.agreement import adjusted_rand_index, overlaps
from distcptd.results.analyses.stability import interval_of_mean
from distcptd.rows.draws import Purpose, poisson, uniform
from tests.helpers import in_process, searching
from tests.inference.tables import ITEMS, classes

TABLE = classes(800, sharpness=1.0, gate=1).assign(site=np.arange(800) % 50)


def test_the_overlaps_and_the_index_are_scikit_learns():
    rng = np.random.default_rng(0)
    first = rng.integers(3, size=500)
    second = np.where(rng.random(500) < 0.8, (first + 1) % 3, rng.integers(4, size=500))
    table = pd.crosstab(first, second).to_numpy()
    partners, found = overlaps(table)
    assert list(partners) == [1, 2, 0]
    np.testing.assert_allclose(
        found, [jaccard_score(first == r, second == (r + 1) % 3) for r in range(3)]
    )
    assert adjusted_rand_index(table) == pytest.approx(adjusted_rand_score(first, second))


def test_a_replicate_is_a_fit_of_its_own_to_the_resampled_rows():
    X, Y = TABLE[["x"]], TABLE[ITEMS]
    settings = {"lam": 0, "gating": True, "gate_only": "*", "tol": 1e-8}
    model = searching(**settings).fit(X, Y)
    found = stability(model, X, Y, n_replicates=3, random_state=1).tables["replicates"]
    own = model.responsibilities(X, Y).argmax(axis=1)
    for k, seed in enumerate(np.random.default_rng(1).integers(2**62, size=3)):
        counts = poisson(uniform(np.arange(800), int(seed), Purpose.RESAMPLE), np.ones(800))
        other = searching(**settings).fit(X, Y, counts=counts).responsibilities(X, Y).argmax(axis=1)
        assert found["adjusted_rand_index"][2 * k] == pytest.approx(
            adjusted_rand_score(own, other), abs=0.006
        )


def test_true_classes_come_back_and_one_too_many_does_not(tmp_path):
    data = Dataset(TABLE, ITEMS, predictors=[])
    true, overfitted = (searching(rank=rank, lam=0).fit(data) for rank in (2, 4))
    found = stability(true, data, n_replicates=8, clusters="site")
    assert found["recovered"].min() >= 0.75
    other = stability(overfitted, data, n_replicates=8)
    assert np.nanmin(other["recovered"]) < 0.5
    assert other.statistics["adjusted_rand_index"] < found.statistics["adjusted_rand_index"] - 0.1
    assert "do not read them as kinds of people" in other.notes[0]
    true.save(tmp_path / "m.cptd")
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    printed = in_process(
        "stability",
        tmp_path / "m.cptd",
        tmp_path / "t.csv",
        "--n-replicates",
        8,
        "--clusters",
        "site",
    )
    assert printed["rows"] == [pytest.approx(row) for row in found]
    with pytest.raises(InputError, match="stability does not apply: the model has one component"):
        stability(searching(rank=1).fit(data), data)


def test_the_interval_of_a_mean_allows_for_a_long_tail():
    values = np.random.default_rng(0).beta(4, 0.7, (20, 20_000))
    low, high = interval_of_mean(values, 0.95)
    assert 0.94 < np.mean((low < 4 / 4.7) & (high > 4 / 4.7)) < 0.97
    np.testing.assert_allclose(interval_of_mean(np.ones((5, 1)), 0.95), 1)
    even = np.arange(9.0)[:, None]
    np.testing.assert_allclose(
        interval_of_mean(even, 0.9)[:, 0], ttest_1samp(even[:, 0], 0).confidence_interval(0.9)
    )
