import numpy as np
import pytest

from distcptd import CPTDClassifier, CPTDClassifierCV
from distcptd.kernels.requests import EStep
from distcptd.solver.working_set import Screening
from tests.helpers import small

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
X, Y = small(150, n_predictors=600)
LAMS = np.geomspace(0.4, 0.04, 16)


def path(lams, X=X, **settings):
    search = CPTDClassifierCV([1], lams, cv="bic", backend="local", **settings)
    return search.fit(X, Y).results_


def cold(lams, X=X, **settings):
    return [CPTDClassifier(1, lam, **settings).fit(X, Y).objective_ for lam in lams]


@pytest.mark.parametrize("settings", [{}, {"l1_ratio": 0.5}, {"penalty_factor": {7: 0}}])
def test_every_point_of_a_path_is_the_optimum_of_a_fit_from_cold(settings):
    np.testing.assert_allclose(path(LAMS, **settings).objective, cold(LAMS, **settings), rtol=1e-7)


def test_predictors_that_no_one_foresaw_still_enter(monkeypatch):
    monkeypatch.setattr(Screening, "expected_to_enter", lambda *_: np.arange(0))
    results = path(LAMS)
    assert results.converged.all()
    np.testing.assert_allclose(results.objective, cold(LAMS), rtol=1e-7)


def test_most_points_need_one_pass_over_all_predictors(monkeypatch):
    widths, original = [], EStep.__init__

    def recording(self, subset, params, n_gradients, *rest):
        widths.append(n_gradients)
        original(self, subset, params, n_gradients, *rest)

    monkeypatch.setattr(EStep, "__init__", recording)
    path(np.geomspace(0.4, 0.04, 40))
    assert 40 <= widths.count(600) < 60


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_path_may_end_at_zero_and_have_steps_of_any_length():
    lams = [5, 0.2, np.nextafter(0.1, 1), 0.1, 0.099, 0.02, 1e-3, 1e-9, 0]
    np.testing.assert_allclose(path(lams, X[:, :5]).objective, cold(lams, X[:, :5]), rtol=1e-7)
