from contextlib import contextmanager

import numba
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.probes import problem_of
from distcptd.compiled import jit, simd, vecmath
from distcptd.model.params import Params
from distcptd.solver.e_step import full_e_step
from tests.helpers import quick

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
seeded = settings(max_examples=40, deadline=None, derandomize=True, database=None)


@numba.njit(fastmath=jit.FAST_MATH)
def exp_and_log(x, out):
    for i in range(0, x.shape[1], simd.n_lanes(x)):
        simd.store(out, 0, i, vecmath.exp(0 - simd.load(x, 0, i)))
        simd.store(out, 1, i, vecmath.log(simd.load(x, 0, i)))


@pytest.mark.parametrize(("dtype", "largest"), [(np.float32, 30), (np.float64, 200)])
def test_the_inline_exp_and_log_survive_fast_math(dtype, largest):
    x = np.geomspace(1e-6, largest, 5120).astype(dtype)
    out, eps = np.empty((2, len(x)), dtype), np.finfo(dtype).eps
    exp_and_log(x[None], out)
    assert (abs(out[0] / np.exp(-x.astype(float)) - 1) <= 4 * eps * (1 + x)).all()
    np.testing.assert_allclose(out[1], np.log(x.astype(float)), rtol=4 * eps, atol=4 * eps)


@contextmanager
def loaded(X, Y, weight, **changes):
    with problem_of(quick(backend="local", n_workers=2, **changes), X, Y, weight) as (
        runner,
        problem,
    ):
        yield problem, lambda params: runner.run(full_e_step(problem, params))


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    n_levels = np.array(draw(st.lists(st.integers(1, 5), min_size=1, max_size=4)))
    n, p, rank = draw(st.integers(6, 300)), draw(st.integers(0, 5)), draw(st.integers(1, 4))
    X = rng.normal(1, 3, (n, p)) * (rng.random((n, p)) < 0.8)
    X[5:][rng.random((n - 5, p)) < draw(st.sampled_from([0, 0.1]))] = np.nan
    codes = np.where(
        rng.random((n, len(n_levels))) < 0.2, -1, rng.integers(n_levels, size=(n, len(n_levels)))
    )
    codes[:5] = np.arange(5)[:, None] % n_levels
    gating, sparse = draw(st.booleans()), draw(st.booleans())
    gate = rng.standard_normal((1 + p if gating else 1, rank))
    params = Params.of(np.arange(p), rng.standard_normal((1 + p, rank, n_levels.sum())), gate)
    data = (
        scipy.sparse.csr_array(X) if sparse else X,
        np.where(codes < 0, np.nan, codes),
        rng.random(n) + 0.1,
    )
    return data, X, codes, n_levels, params, {"rank": rank, "gating": gating}


@seeded
@given(cases(), st.booleans())
def test_the_gradient_matches_finite_differences(case, standardize):
    data, _, _, _, params, changes = case
    direction, step = np.random.default_rng(0).standard_normal(params.theta.shape), 1e-5
    direction[1:, -params.rank :] *= changes["gating"]
    with loaded(*data, smoothing=2, standardize=standardize, **changes) as (_, evaluate):
        derivative = np.vdot(evaluate(params).smooth.gradient, direction)
        ahead, behind = (
            evaluate(Params(params.columns, params.theta + sign * step * direction, params.rank))
            for sign in (1, -1)
        )
    assert derivative == pytest.approx(
        (ahead.smooth.value - behind.smooth.value) / (2 * step), abs=1e-6
    )


def test_single_precision_agrees_with_double():
    rng = np.random.default_rng(0)
    X, Y = rng.normal(2020, 5, (40_000, 100)), rng.integers(3, size=(40_000, 2))
    params = Params.of(np.arange(100), rng.normal(0, 0.2, (101, 2, 6)), np.zeros(2))
    points = {}
    for tol in (1e-5, 1e-8):
        with loaded(X, Y, None, tol=tol) as (problem, evaluate):
            points[problem.design.dtype] = evaluate(params).smooth
    assert points[np.float32].value == pytest.approx(points[np.float64].value, rel=1e-6)
    np.testing.assert_allclose(points[np.float32].gradient, points[np.float64].gradient, atol=2e-7)
