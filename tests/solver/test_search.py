import numpy as np
import pytest

from benchmarks.probes import problem_of
from distcptd import CPTDClassifier
from distcptd.solver.search import racing
from tests.helpers import quick, small


@pytest.mark.parametrize(("n_init", "n_finalists"), [(2, 1), (8, 3), (12, 4)])
def test_where_there_is_one_optimum_every_finalist_reaches_it(n_init, n_finalists):
    model = quick(n_init=n_init).fit(*small(1500))
    assert model.n_best_starts_ == n_finalists
    said = f"Of {n_init} raced starts, the best {n_finalists} ran to the end, and {n_finalists} of"
    assert said in model.summary()


@pytest.fixture
def many_optima(yeast):
    return CPTDClassifier(4, 0.06, n_init=6, random_state=0), yeast[0][:600], yeast[1][:600]


def test_a_finalist_at_a_worse_optimum_is_not_counted(many_optima):
    with problem_of(*many_optima) as (runner, problem):
        found = runner.run(racing.search(problem, with_moves=False))
    better, worse = found.optima
    assert worse.objective > better.objective + 0.01
    assert found.n_best_starts == 1


def test_the_summary_says_so_if_a_move_beat_every_finalist(many_optima):
    model, X, Y = many_optima
    assert model.fit(X, Y).n_best_starts_ == 0
    assert "the best 2 ran to the end; this optimum came from a later move" in model.summary()


@pytest.mark.slow
def test_the_default_search_beats_single_starts_on_yeast(yeast):
    """Single starts have a median of 5.399, and the best known is 5.3336."""
    fits = [
        CPTDClassifier(4, 0.04, smoothing=0, random_state=seed).fit(*yeast) for seed in range(10)
    ]
    assert np.median([fit.objective_ for fit in fits]) <= 5.355
