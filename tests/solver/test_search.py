import numpy as np
import pandas as pd
import pytest

from benchmarks.probes import problem_of
from benchmarks.simulated_cohort import RESPONSES, simulated_cohort
from distcptd import CPTDClassifier, Dataset, simulate
from distcptd.rows.tasks import quietly
from distcptd.solver import em
from distcptd.solver.search import arena, moves, starts
from distcptd.solver.search.stages import find_start
from tests.helpers import assert_same_model, searching, small
from tests.solver.features import with_feature


def classes(n_rows, profiles, delta, seed=0):
    """Return no predictors, and binary items from latent classes."""
    rng = np.random.default_rng(seed)
    chances = np.asarray(profiles)[rng.choice(len(delta), n_rows, p=delta)]
    return np.empty((n_rows, 0)), (rng.random(chances.shape) < chances).astype(int)


def fitted(runner, problem, start):
    return runner.run(quietly(em.minimize(problem, start)))


@pytest.mark.parametrize("n_init", [2, 8, 12])
def test_where_there_is_one_optimum_every_start_reaches_it(n_init):
    model = searching(n_init=n_init, lam=0).fit(*classes(2000, [[0.2] * 6, [0.8] * 6], [0.6, 0.4]))
    assert model.n_best_starts_ == n_init
    assert f"{n_init} of {n_init} fresh starts" in model.summary()


def test_a_start_at_a_worse_optimum_is_not_counted(yeast):
    model = CPTDClassifier(6, 0.06, n_init=6, random_state=0).fit(yeast[0][:600], yeast[1][:600])
    assert model.n_best_starts_ < 3


@pytest.mark.parametrize("seed", range(4))
def test_components_that_differ_only_in_their_slopes_are_paired_rightly(seed):
    """Starts that differ in their intercepts mostly pair the responses' halves wrongly: 2.0877."""
    assert searching(n_init=4, random_state=seed).fit(*small()).objective_ == pytest.approx(
        1.923859
    )


def test_a_split_finds_the_component_that_hides_two_classes_and_a_merger_undoes_it():
    profiles = [[0.9] * 4 + [0.5] * 4, [0.1] * 4 + [0.8] * 4, [0.1] * 4 + [0.2] * 4]
    data = classes(20_000, profiles, [0.4, 0.3, 0.3])
    rng = np.random.default_rng(0)
    with problem_of(searching(rank=3, lam=0), *data) as (runner, problem):
        two = fitted(runner, problem, moves.split(problem, starts.null(problem), 2, rng))
        four = fitted(runner, problem, moves.split(problem, two.params, 4, rng))
        three = fitted(runner, problem, moves.merged(problem, four.params, 3, four.delta))
        again = fitted(runner, problem, moves.merged(problem, three.params, 2, three.delta))
    assert sorted(three.delta) == pytest.approx([0.3, 0.3, 0.4], abs=0.02)
    assert again.objective == pytest.approx(two.objective)


def test_a_graft_brings_the_class_that_only_the_donor_has():
    profiles = [[0.9] * 4 + [0.5] * 4, [0.1] * 4 + [0.8] * 4, [0.1] * 4 + [0.2] * 4]
    data = classes(20_000, profiles, [0.4, 0.3, 0.3])
    rng = np.random.default_rng(0)
    with problem_of(searching(rank=3, lam=0), *data) as (runner, problem):
        donor = runner.run(find_start(problem)).params
        for lacking in range(3):
            own = donor.components(np.delete(np.arange(3), lacking))
            grafted = moves.grafted(problem, own, donor, rng)
            np.testing.assert_array_equal(grafted.coef[:, :2], own.coef)
            np.testing.assert_array_equal(grafted.coef[:, 2], donor.coef[:, lacking])


@pytest.mark.parametrize("seed", [0, 7])
def test_mini_batches_do_not_lead_every_start_into_one_poor_basin(seed):
    """Without intercepts, a plain split nearly always ends at 3.62, where rank 1 has 3.80."""
    settings, data = with_feature("no intercept", 100_000)
    assert searching(**settings, n_init=8, random_state=seed).fit(data).objective_ < 3.59


def test_a_sample_favours_rare_rows_and_weights_them_back():
    table, _ = simulated_cohort(40_000)
    with problem_of(searching(), Dataset(table, RESPONSES)) as (runner, problem):
        sampled = runner.run(arena.arena_of(problem, 6000)).problem
    assert sampled.n_rows == pytest.approx(6000, rel=0.06)
    assert sampled.effective_rows < 0.8 * sampled.n_rows
    assert sampled.mean == pytest.approx(problem.mean, abs=0.06)


@pytest.mark.parametrize("seed", range(5))
def test_every_seed_reaches_one_optimum_of_five_overlapping_latent_classes(seed):
    rng = np.random.default_rng(1)
    data = classes(1500, rng.uniform(0.1, 0.9, (5, 10)), [0.3, 0.3, 0.2, 0.1, 0.1])
    many = CPTDClassifier(5, 0, n_init=24, random_state=99).fit(*data)
    default = CPTDClassifier(5, 0, random_state=seed).fit(*data)
    assert default.objective_ <= many.objective_ + 1e-5


@pytest.mark.slow
def test_a_higher_rank_is_no_worse_than_the_search_can_tell():
    """Optima within 0.2% of the gain over rank 1 count as one."""
    table, _ = simulated_cohort(4000)
    objectives = [
        CPTDClassifier(rank, 0.01, smoothing=0, random_state=0)
        .fit(Dataset(table, RESPONSES))
        .objective_
        for rank in range(1, 8)
    ]
    assert np.diff(objectives).max() < 2e-3 * np.ptp(objectives)


def test_a_search_on_samples_does_not_depend_on_the_threads():
    table, _ = simulated_cohort(30_000)
    data = Dataset(table, RESPONSES)
    one, three = (
        searching(rank=4, lam=2e-3, backend="local", n_workers=n).fit(data) for n in (1, 3)
    )
    assert_same_model(one, three, 0)


def test_the_order_of_repeated_rows_and_their_counts_give_one_model():
    X, Y = classes(30_000, [[0.2] * 6, [0.8] * 6], [0.6, 0.4])
    counts = pd.DataFrame(Y).value_counts()
    with problem_of(searching(), X, Y) as (_, problem):
        assert (problem.n_rows, problem.n_distinct) == (30_000, len(counts))
    patterns = counts.index.to_frame().to_numpy()
    settings = {"lam": 0, "smoothing": 0, "tol": 1e-8}
    weighted = searching(**settings).fit(X[: len(counts)], patterns, counts.to_numpy())
    assert_same_model(searching(**settings).fit(X, Y), weighted, 1e-6)


@pytest.mark.slow
def test_a_surplus_rank_is_no_worse_on_the_papers_simulation():
    X, Y, _ = simulate(50_000, rank=2, random_state=0)
    two, three, four = (
        CPTDClassifier(rank, 0.01, random_state=0, backend="local").fit(X, Y).objective_
        for rank in (2, 3, 4)
    )
    assert max(three - two, four - three) < 1e-5


@pytest.mark.slow
def test_the_worst_seed_on_yeast_is_within_a_hundredth_of_the_best_known_gain(yeast):
    """Rank 1 has 6.388086, single starts have a median of 5.399, and the best known is 5.33357."""
    fits = [
        CPTDClassifier(4, 0.04, smoothing=0, random_state=seed).fit(*yeast) for seed in range(10)
    ]
    assert max(fit.objective_ for fit in fits) <= 5.33357 + (6.388086 - 5.33357) / 100
