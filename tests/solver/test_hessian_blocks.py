import numpy as np
import pytest

from distcptd.solver.hessian_blocks import solved, standardize


def sums_of_products(z):
    return np.einsum("nak,nbk->abk", z, z)


@pytest.mark.parametrize(("size", "count"), [(1, 3), (2, 64), (7, 150)])
def test_each_system_is_solved(size, count):
    rng = np.random.default_rng(size)
    matrices = sums_of_products(rng.normal(size=(20, size, count)))
    right = rng.normal(size=(size, 3, count))
    expected = np.linalg.solve(matrices.transpose(2, 0, 1), right.transpose(2, 0, 1))
    np.testing.assert_allclose(solved(matrices, right).transpose(2, 0, 1), expected, 1e-9)


@pytest.mark.parametrize("n_rows", [1, 2, 4])
def test_standardized_sums_are_those_of_standardized_terms(n_rows):
    rng = np.random.default_rng(0)
    z, factor = rng.normal(3, 2, (20, 4, 5)), rng.random(5)
    z[:, 0] = 1
    centre, scale = np.array([0, 3, -1, 2.0]), np.array([1, 0.5, 2, 0])
    found = np.empty((n_rows, 4, 5))
    standardize(sums_of_products(z)[:n_rows].copy(), centre, scale, factor, found)
    expected = factor * sums_of_products((z - centre[:, None]) * scale[:, None])
    np.testing.assert_allclose(found, expected[:n_rows], atol=1e-10)
