from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from distcptd import (
    ConvergenceWarning,
    CPTDClassifierCV,
    Dataset,
    GridWarning,
    InputError,
    fit_separately,
    simulate,
)
from distcptd.engine.shards.folds import ByPosition
from distcptd.metrics import deviance, kl_divergence
from distcptd.solver.search import path
from distcptd.sweep import paths
from tests.helpers import assert_same_model, frame_of, quick, small

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
X, Y = small()


def search(**settings):
    return CPTDClassifierCV(
        **{"ranks": [1, 2], "lams": [0.1, 0.02], "n_init": 2, "random_state": 0} | settings
    )


@pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
def test_a_folds_loss_is_that_of_a_fit_that_never_saw_its_rows():
    """Standardization and the mean that fills holes would leak here: one fold is far off."""
    site = np.arange(len(X)) % 3
    shifted = X * (1 + 4 * (site == 0))[:, None] + 3 * (site == 0)[:, None]
    shifted[::7, 0] = np.nan
    swept = search(ranks=[1], lams=[0.05], cv=3, tol=1e-8).fit(shifted, Y, groups=site)
    each = [
        quick(rank=1, lam=0.05, tol=1e-8)
        .fit(shifted[site != k], Y[site != k])
        .log_likelihood(shifted[site == k], Y[site == k])
        for k in range(3)
    ]
    assert swept.results_["validation_loss"] == pytest.approx(
        [-np.concatenate(each).mean()], rel=1e-6
    )


def test_a_level_that_a_fold_lacks_gives_a_finite_loss():
    frame = frame_of(X, Y).assign(colour=["red"] + ["blue", "green"] * 199 + ["blue"])
    frame.loc[0, "y0"] = 9
    for smoothing in (0, 1):
        results = search(smoothing=smoothing).fit(Dataset(frame, "y*")).results_
        assert (results["validation_loss"] < 4).all()


def test_a_validation_set_judges_and_the_model_is_not_refitted():
    swept = search().fit(X[:300], Y[:300], validation=(X[300:], Y[300:]))
    each, (row,) = -swept.log_likelihood(X[300:], Y[300:]), swept.results_[swept.results_["chosen"]]
    assert (row["rank"], row["lam"]) == (swept.rank_, swept.lam_) == (2, 0.02)
    assert (row["validation_loss"], row["validation_se"]) == pytest.approx(
        (each.mean(), each.std() / 10)
    )
    assert_same_model(swept.best_estimator_, quick().fit(X[:300], Y[:300]), 1e-3)


@pytest.mark.parametrize("cv", [4, 0.25, "bic", KFold(3)], ids=str)
def test_the_best_estimator_is_a_fit_to_all_rows(cv):
    swept = search(cv=cv).fit(X, Y)
    assert len(pd.DataFrame(swept.results_)) == 4
    assert_same_model(
        swept.best_estimator_, quick(rank=swept.rank_, lam=swept.lam_).fit(X, Y), 1e-3
    )


def test_aic_and_bic_count_the_free_parameters():
    swept = search(ranks=[2], lams=[0], cv="bic").fit(X, Y)
    size, fit = 1 + 2 * 7 * 5, deviance(swept, X, Y)
    assert swept.results_[["aic", "bic"]][0].tolist() == pytest.approx(
        (fit + 2 * size, fit + np.log(400) * size)
    )


@pytest.mark.slow
def test_an_automatic_path_stops_once_it_has_turned_but_given_values_are_all_fitted():
    automatic = search(ranks=[2], lams=30).fit(X, Y)
    tried = automatic.results_["lam"]
    assert len(tried) < 25
    assert tried.min() < automatic.lam_ < tried.max()
    assert len(search(ranks=[2], lams=np.geomspace(1, 0.005, 15), cv=2).fit(X, Y).results_) == 15


@pytest.mark.slow
def test_the_one_standard_error_rule_takes_the_simplest_model_within_reach():
    swept = search(ranks=[1, 2, 3], lams=np.geomspace(0.03, 0.005, 15), rule="one_se").fit(X, Y)
    table = pd.DataFrame(swept.results_)
    best = table.loc[table["validation_loss"].idxmin()]
    near = table[table["validation_loss"] <= best["validation_loss"] + table["paired_se"]]
    assert swept.rank_ == near["rank"].min()
    assert swept.lam_ == near[near["rank"] == swept.rank_]["lam"].max() > best["lam"]


def test_a_best_point_on_the_edge_is_a_warning():
    with pytest.warns(GridWarning, match="smallest tried"):
        search(ranks=[1], lams=[0.5, 0.3]).fit(X, Y)


def test_a_rank_grows_out_of_one_that_has_lost_components(monkeypatch):
    searched, find_start = [], path.stages.find_start

    def watched(problem, **options):
        searched.append(problem.settings.rank)
        return find_start(problem, **options)

    monkeypatch.setattr(path.stages, "find_start", watched)
    search = CPTDClassifierCV([2, 4, 8], [0.05], cv="bic", n_init=2, random_state=0).fit(X, Y)
    assert search.results_["effective_rank"][1] < 4
    assert searched == [2]


def test_a_path_regains_the_components_that_a_large_penalty_empties():
    X, Y, _ = simulate(1000, n_predictors=8, sigma=2, random_state=1)
    results = (
        search(ranks=[2], lams=[2, 1, 0.001], cv="bic", fit_intercept=False).fit(X, Y).results_
    )
    assert results["n_selected"].tolist() == [0, 0, 8]
    assert results["effective_rank"][-1] == 2


def test_one_failed_fit_is_recorded_and_does_not_end_the_sweep(monkeypatch):
    def failing(task, split, *others):
        if (split.problem.settings.rank, split.problem.settings.lam) == (2, 0.1):
            raise FloatingPointError("overflow")
        return (yield from task(split, *others))

    for name in ("first_point", "next_point"):
        monkeypatch.setattr(paths, name, partial(failing, getattr(path, name)))
    with pytest.warns(ConvergenceWarning, match="1 of 4 points failed"):
        swept = search().fit(X, Y)
    assert swept.results_["error"].tolist() == ["", "", "FloatingPointError: overflow", ""]
    assert (swept.rank_, swept.lam_) == (2, 0.02)


def test_the_gates_penalty_is_searched_apart_from_lam():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((800, 10))
    Y = rng.random((800, 8)) < np.where(X[:, 0] + rng.logistic(size=800) / 3 > 0, 0.7, 0.3)[:, None]
    swept = search(ranks=[2], lams=8, gating=True, cv=3).fit(X, Y)
    assert swept.gate_lam_ < swept.lam_


@pytest.mark.parametrize("cv", [5, 0.2, 0.7])
def test_folds_are_even_in_every_stretch_of_rows_and_follow_no_period(cv):
    held = ByPosition(cv, 0)(np.arange(10_000)) == 0
    fraction = 1 / cv if cv > 1 else cv
    assert held.reshape(100, 100).mean(axis=1) == pytest.approx(fraction, abs=0.011)
    assert held.reshape(1000, 10).mean(axis=0) == pytest.approx(fraction, abs=0.08)


def test_rows_of_a_group_share_a_fold_even_among_thousands_of_groups():
    """Twins fraction x and y, so a fit can memorize the one that it sees."""
    rng = np.random.default_rng(0)
    twins, y = (
        rng.standard_normal((1200, 300)).repeat(2, axis=0),
        rng.integers(2, size=1200).repeat(2),
    )
    settings = {"ranks": [1], "lams": [0.02], "cv": 3}
    assert search(**settings).fit(twins, y).results_["validation_loss"] < np.log(2)
    assert search(**settings).fit(twins, y, groups=np.arange(2400) // 2).results_[
        "validation_loss"
    ] > np.log(2)


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"ranks": []}, {}, "ranks must be a list"),
        ({"ranks": [0]}, {}, "Each of ranks"),
        ({"lams": [0.1, -1]}, {}, "Each of lams"),
        ({"lams": 0}, {}, "lams must be"),
        ({"cv": 1}, {}, "cv must be"),
        ({"cv": 401}, {}, "at least 401 rows"),
        ({"cv": 5}, {"groups": np.arange(400) % 3}, "at least 5 groups"),
        ({"cv": 5}, {"validation": (X, Y)}, "not both"),
        ({}, {"validation": (X[:, :5], Y)}, "validation set .* 5 features"),
        ({}, {"validation": (X, Y[:, :2])}, "validation set .* responses"),
        ({"gate_lam": [0.1]}, {}, "without gating"),
    ],
)
def test_a_bad_sweep_is_refused(settings, arguments, message):
    with pytest.raises(InputError, match=message):
        search(**settings).fit(X, Y, **arguments)


@pytest.mark.slow
def test_the_true_rank_beats_independence_and_a_surplus_rank_does_no_harm():
    """The paper's simulation with σ = 2 and n = 300."""
    errors = []
    for seed in range(4):
        X, Y, truth = simulate(1500, sigma=2, random_state=seed)
        train, judge = (X[:300], Y[:300]), {"validation": (X[300:500], Y[300:500])}
        models = [
            CPTDClassifierCV([rank], random_state=0).fit(*train, **judge) for rank in (1, 2, 4)
        ]
        models += [fit_separately(*train, penalty=penalty, **judge) for penalty in ("group", "l1")]
        errors.append([np.sqrt(kl_divergence(truth, model, X[500:]).mean()) for model in models])
    one, two, four, *separate = np.mean(errors, axis=0)
    assert two <= 0.6 * one
    assert two < min(separate)
    assert four <= 1.1 * two


@pytest.mark.slow
def test_rank_seven_predicts_yeast_far_better_than_rank_one(yeast):
    train, judge, test = (
        [part[rows] for part in yeast]
        for rows in np.split(np.random.default_rng(0).permutation(2417), [1500, 2000])
    )
    one, seven = (
        CPTDClassifierCV([rank], penalty="local", random_state=0).fit(*train, validation=judge)
        for rank in (1, 7)
    )
    assert deviance(seven, *test) <= 0.83 * deviance(one, *test)


@pytest.mark.slow
def test_the_sweep_finds_the_rank_and_the_predictors_in_rows_sorted_by_a_response():
    X, Y, truth = simulate(40_000, rank=3, random_state=0)
    order = np.argsort(Y[:, 0], kind="stable")
    swept = CPTDClassifierCV([1, 2, 3, 4, 5], random_state=0, backend="local").fit(
        X[order], Y[order]
    )
    sizes, relevant = np.linalg.norm(swept.coef_, axis=(1, 2)), truth.coef_.any(axis=(1, 2))
    assert swept.rank_ == 3
    assert sizes[relevant].min() > 20 * sizes[~relevant].max()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(("cv", "n_kept"), [(2, 2), (5, 5), (0.3, 4), (0.7, 4)])
@pytest.mark.slow
def test_the_fewest_rows_that_a_split_takes_fill_it_for_every_seed(cv, n_kept):
    X, Y = small(30)
    weight = np.isin(np.arange(30), 5 * np.arange(n_kept))
    for seed in range(20):
        search = CPTDClassifierCV([1], [0.5], cv=cv, random_state=seed).fit(X, Y, weight)
        assert np.isfinite(search.results_.validation_loss).all()
    weight[0] = False
    with pytest.raises(InputError, match=f"needs at least {n_kept} rows"):
        search.fit(X, Y, weight)


@pytest.mark.parametrize("l1_ratio", [0, 0.05])
def test_the_automatic_grid_reaches_the_best_ridge_penalty(l1_ratio):
    X, Y = small(n_predictors=30, n_relevant=20, sigma=1, rank=1)
    swept = search(ranks=[1], lams=20, l1_ratio=l1_ratio).fit(X, Y)
    assert swept.results_.lam.min() < swept.lam_ < swept.results_.lam.max()
