import numpy as np
import pytest

from benchmarks.probes import problem_of
from distcptd.engine.scheduling.rounds import run_task
from distcptd.rows.tasks import ignore_progress
from distcptd.solver import subsampled_descent
from distcptd.solver.methods import SOLVERS
from distcptd.solver.search.stages import find_start
from tests.helpers import assert_same_model, fit_with_callback, once_at, plain, quick, weak
from tests.solver.features import FEATURES, with_feature


def descents(estimator, data, monkeypatch):
    """Return the descent on a part of the rows and that on all, from one start.

    The two may reach different optima. So last comes a descent on all rows from the first's end.
    """
    ended = []
    with problem_of(estimator, *data) as (runner, problem):
        start = runner.run(find_start(problem)).params
        for stride in (4, 1):
            monkeypatch.setattr(subsampled_descent, "stride_for", lambda *_, stride=stride: stride)
            ended.append(run_task(SOLVERS["gram"](problem, start), runner, ignore_progress))
        onward = SOLVERS["gram"](problem.having(tol=1e-7), ended[0].value.params)
        return *ended, runner.run(onward)


@pytest.mark.parametrize("feature", FEATURES)
def test_the_optimum_is_that_of_all_rows_in_fewer_passes(feature, monkeypatch):
    settings, data = with_feature(feature, 100_000)
    on_a_part, on_all, optimum = descents(quick(**settings, tol=1e-6), [data], monkeypatch)
    assert on_a_part.value.converged
    assert on_a_part.value.objective == pytest.approx(optimum.objective, abs=1e-8)
    assert on_a_part.passes < on_all.passes


def test_a_part_that_misleads_is_given_up(monkeypatch):
    """A few rows have nearly all the weight."""
    X, Y = weak(20_000)
    weight = np.where(np.arange(len(X)) % 500, 1e-3, 1)
    on_a_part, on_all, _ = descents(plain(tol=1e-7), [X, Y, weight], monkeypatch)
    assert on_a_part.value.converged
    assert on_a_part.value.objective == pytest.approx(on_all.value.objective, abs=1e-10)
    assert np.diff(on_a_part.value.history["objective"]).max() <= 0


def test_an_interrupted_descent_resumes_to_the_very_same_model(tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    monkeypatch.setattr(subsampled_descent, "_LEAST_ROWS", 1)
    X, Y = weak(200_000)
    model = quick(lam=1e-4, checkpoint=tmp_path / "c")
    with pytest.raises(KeyboardInterrupt):
        fit_with_callback(model, X, once_at("Fitting", interrupt, 2), Y)
    assert_same_model(model.fit(X, Y), quick(lam=1e-4).fit(X, Y), 0)
