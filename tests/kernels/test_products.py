import numba
import numpy as np
import pytest

from distcptd.kernels import products
from distcptd.solver.penalties.groups import add_group_products, multiply_groups

ROOM = 16


@numba.njit
def both_products(x, n_used, coef, intercept, n_logits, logits, out, totals):
    rows = np.arange(ROOM)
    size = x.shape[1]
    products.dense_logits(x, rows, n_used, coef, intercept, n_logits, size, logits)
    products.dense_gradient(x, rows * n_logits, n_used, logits, n_logits, size, 1e-4, out, totals)


@pytest.mark.parametrize("n_used", [0, 1, 2, 3, 4, 7])
@pytest.mark.parametrize("n_logits", [1, 3, 4, 5, 10])
def test_the_products_match_numpy_wherever_a_block_ends(n_used, n_logits):
    rng = np.random.default_rng(0)
    x, coef, intercept = (rng.standard_normal(s) for s in [(ROOM, 64), (ROOM, ROOM), (1, ROOM)])
    logits, totals = np.zeros((ROOM, 64)), np.zeros(n_used * n_logits)
    both_products(x, n_used, coef, intercept, n_logits, logits, np.zeros((3, ROOM)), totals)
    expected = intercept[:, :n_logits] + x[:n_used].T @ coef[:n_used, :n_logits]
    np.testing.assert_allclose(logits[:n_logits].T, expected, atol=1e-13)
    np.testing.assert_allclose(totals, 1e-4 * (x[:n_used] @ expected).ravel(), atol=1e-13)


def test_groups_are_the_rectangles_between_the_edges():
    left, right = np.random.default_rng(0).standard_normal((2, 5, 7))
    edges = np.array([1, 2, 5]), np.array([0, 4, 7])
    sums = np.zeros((2, 2))
    add_group_products(left, right, *edges, sums)
    assert sums[1, 0] == pytest.approx((left * right)[2:, :4].sum())
    scaled = left.copy()
    multiply_groups(scaled, np.array([[1.0, 1], [1, 0]]), *edges)
    left[2:, 4:] = 0
    assert np.array_equal(scaled, left)
