import numpy as np
import pytest

from distcptd.model.products import inner_products


@pytest.mark.parametrize("n_rows", [1, 7])
@pytest.mark.parametrize("n_lines", range(1, 11))
def test_inner_products_match_numpy_for_every_count_of_lines(n_rows, n_lines):
    rng = np.random.default_rng(0)
    rows, lines = rng.standard_normal((n_rows, 77)), rng.standard_normal((n_lines, 77))
    out = np.full((n_rows, n_lines), np.nan)
    inner_products(rows, lines, out)
    np.testing.assert_allclose(out, rows @ lines.T, atol=1e-13)
