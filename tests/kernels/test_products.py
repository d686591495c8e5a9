import numpy as np
import pytest

from distcptd.kernels.groups import inner_products


@pytest.mark.parametrize("n_rows", [1, 7])
@pytest.mark.parametrize("n_others", range(1, 11))
def test_inner_products_match_numpy_for_every_count_of_rows(n_rows, n_others):
    rng = np.random.default_rng(0)
    rows, others = rng.standard_normal((n_rows, 77)), rng.standard_normal((n_others, 77))
    out = np.full((n_rows, n_others), np.nan)
    inner_products(rows, others, out)
    np.testing.assert_allclose(out, rows @ others.T, atol=1e-13)
