import numpy as np
import pandas as pd
import pytest

from distcptd import ConvergenceWarning, CPTDClassifier
from tests.helpers import quick, small


def test_a_predictor_that_separates_a_response_is_named():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.standard_normal(500), "dose": rng.standard_normal(500)})
    Y = pd.DataFrame({"cured": X["dose"] > 0, "pain": rng.random(500) < 0.5})
    with pytest.warns(ConvergenceWarning, match="coefficients run off.*dose on cured") as caught:
        CPTDClassifier(1, 0, max_iter=20, tol=1e-9).fit(X, Y)
    assert "on pain" not in str(caught[0].message)


def test_a_level_that_a_component_lacks_is_named():
    rng = np.random.default_rng(0)
    ill = rng.random((2000, 1)) < 0.4
    Y = pd.DataFrame(rng.random((2000, 8)) < np.where(ill, 0.95, 0.05), columns=list("abcdefgh"))
    Y["a"] &= ill[:, 0]
    with pytest.warns(ConvergenceWarning, match="intercepts run off.*a=True in component 1"):
        quick(lam=0, smoothing=0, tol=1e-14, max_iter=8).fit(np.empty((2000, 0)), Y)


def test_a_fit_that_is_merely_cut_short_blames_no_parameter():
    with pytest.warns(ConvergenceWarning, match="max_iter=3 stopped it") as caught:
        quick(max_iter=3).fit(*small())
    assert "run off" not in str(caught[0].message)
