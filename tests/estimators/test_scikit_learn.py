import pickle
import subprocess
import sys

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from distcptd import CPTDClassifier, CPTDClassifierCV, RayBackend
from tests.helpers import YEAST, quick, small

BY_DESIGN = {
    "check_estimators_empty_data_messages": "X may have no columns: that is a latent class model",
}


@parametrize_with_checks(
    [CPTDClassifier(n_init=2, tol=1e-9), CPTDClassifierCV(ranks=[1], lams=[0.1, 0.01], cv=2)],
    expected_failed_checks=lambda _: BY_DESIGN,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_estimator_checks(estimator, check):
    check(estimator)


def test_it_works_in_a_pipeline_in_a_grid_search():
    X, Y = small()
    search = GridSearchCV(
        make_pipeline(StandardScaler(), quick()), {"cptdclassifier__lam": [5.0, 0.02]}, cv=3
    )
    assert search.fit(X, Y).best_params_ == {"cptdclassifier__lam": 0.02}
    assert search.predict(X).shape == Y.shape


def test_clone_and_pickle_keep_settings_and_results():
    X, Y = small()
    model = quick().fit(X, Y).set_params(backend=RayBackend(threads=2))
    assert clone(model).get_params() == model.get_params()
    copy = pickle.loads(pickle.dumps(model))
    assert np.array_equal(copy.log_likelihood(X, Y), model.log_likelihood(X, Y))


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import distcptd.cli", "numpy"),
        ("import distcptd.jobs.sweep, distcptd.jobs.predict", "sklearn"),
        (
            f"from distcptd import *; CPTDClassifier(1).fit(Dataset({str(YEAST)!r}, 'C*'))",
            "ray",
        ),
    ],
    ids=["help", "worker", "small fit"],
)
@pytest.mark.slow
def test_nobody_pays_for_an_import_that_they_do_not_need(code, absent):
    check = f"{code}\nimport sys; print({absent!r} in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", check], text=True).strip() == "False"
