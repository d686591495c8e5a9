import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

from benchmarks.simulated_cohort import DELTA, RESPONSES, simulated_cohort
from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset, GridWarning, InputError, simulate
from distcptd.metrics import kl_divergence
from tests.helpers import frame_of, run_json, small


@pytest.fixture(scope="module")
def eleven_classes():
    rng = np.random.default_rng(0)
    profiles = np.where(rng.random((11, 24)) < 0.5, 0.1, 0.9)
    Y = rng.random((6000, 24)) < profiles[rng.integers(11, size=6000)]
    return np.empty((6000, 0)), Y.astype(int)


def sweep(*arguments, **settings):
    return CPTDClassifierCV(*arguments, **{"cv": 0.25, "random_state": 0} | settings)


def ranks_of(swept):
    return sorted(set(swept.results_["rank"].tolist()))


def test_the_default_ranks_go_on_until_the_best_is_inside(eleven_classes):
    swept = sweep().fit(*eleven_classes)
    assert ranks_of(swept) == [1, 2, 3, 4, 6, 8, 10, 11, 12, 16]
    assert swept.rank_ == 11


@pytest.mark.parametrize("copied", [clone, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))])
def test_a_copy_still_knows_whether_its_ranks_were_given(eleven_classes, copied):
    assert copied(sweep(n_init=2)).fit(*eleven_classes).rank_ > 8
    with pytest.warns(GridWarning, match="rank 8 is the largest tried, so try larger ranks"):
        given = copied(sweep([1, 2, 3, 4, 6, 8], n_init=2)).fit(*eleven_classes)
    assert ranks_of(given) == [1, 2, 3, 4, 6, 8]


def test_the_cap_ends_the_ranks_with_a_warning(eleven_classes):
    with pytest.warns(GridWarning, match="rank 9 is the largest tried, so raise max_rank"):
        assert sweep(max_rank=9).fit(*eleven_classes).rank_ == 9
    with pytest.raises(InputError, match="beyond max_rank=3"):
        sweep([1, 4], max_rank=3).fit(*eleven_classes)


@pytest.mark.slow
def test_the_command_extends_only_ranks_that_were_not_given(eleven_classes, tmp_path):
    frame_of(*eleven_classes).to_csv(path := tmp_path / "items.csv", index=False)
    command = ("sweep", path, "--responses", "y*", "--cv", 0.25, "--seed", 0, "--out")
    run_json(*command, tmp_path / "default")
    run_json(*command, tmp_path / "given", "--ranks", "1,2,3,4,6,8")
    assert pd.read_csv(tmp_path / "default" / "results.csv")["rank"].max() == 16
    assert pd.read_csv(tmp_path / "given" / "results.csv")["rank"].max() == 8


@pytest.mark.filterwarnings("error::distcptd.GridWarning")
def test_automatic_lams_go_on_below_their_first_range():
    """Nearly separated classes want far less of a penalty than the noise level suggests."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 2))
    swept = sweep([1], 5).fit(X, 30 * X[:, 0] + rng.logistic(size=4000) > 0)
    noise_level = np.sqrt(0.5 / 4000)
    assert swept.lam_ < noise_level / 10


@pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
def test_the_paired_error_is_that_of_the_differences_on_the_same_rows():
    X, Y = small(900)
    train, judge = (X[:600], Y[:600]), (X[600:], Y[600:])
    swept = sweep([1], [0.1, 0.03, 0.01], cv=None, tol=1e-8).fit(*train, validation=judge)
    table = swept.results_
    each = np.array(
        [CPTDClassifier(1, lam, tol=1e-8).fit(*train).log_likelihood(*judge) for lam in table.lam]
    )
    differences = each - each[table.validation_loss.argmin()]
    assert table.paired_se == pytest.approx(differences.std(axis=1) / np.sqrt(300), rel=1e-4)
    assert table.paired_se.max() < table.validation_se.min()


@pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
def test_with_folds_the_paired_error_pools_all_held_out_rows():
    X, Y = small(900)
    site = np.arange(900) % 3
    table = sweep([1], [0.1, 0.02], cv=3, tol=1e-8).fit(X, Y, groups=site).results_
    each = np.empty((2, 900))
    for row, lam in zip(each, table.lam, strict=True):
        for held in (site == k for k in range(3)):
            model = CPTDClassifier(1, lam, tol=1e-8).fit(X[~held], Y[~held])
            row[held] = model.log_likelihood(X[held], Y[held])
    assert sorted(table.paired_se) == pytest.approx([0, (each[0] - each[1]).std() / 30], rel=1e-4)


@pytest.mark.parametrize(
    ("n_rows", "by_folds"), [(300, False), pytest.param(400, True, marks=pytest.mark.slow)]
)
def test_components_that_differ_in_slopes_alone_are_found_among_few_rows(n_rows, by_folds):
    """At the noise level, chance clusters of outcomes beat them, and have twice the divergence."""
    divergences = []
    for seed in range(6):
        X, Y, truth = simulate(n_rows + 200, delta=[0.5, 0.5], sigma=1, random_state=seed)
        judge = None if by_folds else (X[n_rows:], Y[n_rows:])
        model = CPTDClassifierCV([2], random_state=0, backend="local")
        model.fit(X[:n_rows], Y[:n_rows], validation=judge)
        divergences.append(kl_divergence(truth, model, X[n_rows:]).mean())
    assert np.sum(np.array(divergences) < 180 / n_rows) >= 5, divergences


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "seed", "left_out"), [(300_000, 1, 0), (1_000_000, 0, 0.2)])
def test_the_default_sweep_finds_a_cohorts_rank_and_its_rare_component(n_rows, seed, left_out):
    """In the larger one, the way up splits the healthy component before it finds the rare one."""
    table, component = simulated_cohort(n_rows, seed)
    kept = np.random.default_rng(0).random(n_rows) >= left_out
    table, component = table.filter(kept), component[kept]
    data = Dataset(table, RESPONSES)
    swept = CPTDClassifierCV(random_state=0, backend="local").fit(data)
    assert swept.rank_ == len(DELTA)
    # Members without any condition look healthy, so their share is set against everyone's.
    enrichment = swept.responsibilities(data)[component == 5].mean(axis=0) / swept.delta_
    rare = enrichment.argmax()
    assert enrichment[rare] > 5
    assert swept.delta_[rare] == pytest.approx(DELTA[5], rel=0.6)
