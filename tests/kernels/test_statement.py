"""Every kernel gives what the NumPy statement in ``model/e_step.py`` does."""

import itertools
import os
import platform
import subprocess
import sys
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from benchmarks.probes import problem_of
from distcptd.compiled.simd import VECTOR_BYTES
from distcptd.kernels.q_function import QFunction
from distcptd.kernels.requests import (
    LOSS_ONLY,
    ClassCrossTable,
    EStep,
    LossDifferences,
    MemberCounts,
)
from distcptd.kernels.totals import EStepTotals
from distcptd.model import e_step
from distcptd.model.distribution import Distribution
from distcptd.model.params import Params
from distcptd.rows.tasks import ask
from distcptd.solver import routes
from distcptd.solver.e_step import full_e_step
from tests.helpers import ROOT, codes_of, plain_log_likelihood, quick, small

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
STORAGES = ["dense", "sparse", "coded", "none", "repeated", "wide"]
# By the bytes of their vectors.
PROCESSORS = {
    32: ("x86-64", "+sse2"),
    64: ("haswell", "+avx,+avx2,+fma"),
    128: ("skylake-avx512", "+avx,+avx2,+fma,+avx512f"),
}


@dataclass
class Case:
    """Rows as a user gives them, with ``Z`` and ``codes`` as the solver should see them."""

    data: tuple
    settings: dict
    Z: np.ndarray
    codes: np.ndarray
    weight: np.ndarray


def predictors(rng, storage, n):
    """Return X, and its columns as numbers."""
    p = 0 if storage == "none" else rng.choice([1, 3, 30])
    X = rng.normal(1, 3, (n, p)) * (rng.random((n, p)) < rng.choice([0.03, 0.8], p))
    X = X[rng.integers(4, size=n)] if storage in ("repeated", "wide") else X
    X[0], X[1] = 1, 2
    X[5:][rng.random((n - 5, p)) < rng.choice([0, 0.1])] = np.nan
    if storage == "coded":
        town = np.append(np.arange(4), rng.integers(4, size=n - 4))
        frame = pd.DataFrame(X).add_prefix("x").assign(town=np.array(list("abcd"))[town])
        return frame, np.column_stack([X, np.eye(4)[town]])
    return scipy.sparse.csr_array(X) if storage == "sparse" else X, X


def drawn_case(rng, storage, gating, **changes):
    n_levels = rng.integers(1, 6, rng.integers(1, 5))
    if storage == "wide":
        n_levels = np.append(n_levels, rng.choice([1, 2, 2, 2, 2, 3], 70))
    n_levels[0] += 1
    n, rank = rng.choice([8, 130, 700]), int(rng.integers(2 if gating else 1, 5))
    X, numbers = predictors(rng, storage, n)
    codes = rng.integers(n_levels, size=(n, len(n_levels)))
    codes[rng.random(codes.shape) < (0.01 if storage == "wide" else 0.2)] = -1
    if storage == "wide":
        codes[rng.random(codes.shape) < 0.9] = 0
        codes[rng.random(n) < 0.1, 10:60] = codes[rng.random(n) < 0.05] = -1
    codes[:6] = np.arange(6)[:, None] % n_levels
    weight, counts = rng.random(n) + 0.1, rng.integers(1, rng.choice([2, 5]), n)
    settings = {"rank": rank, "gating": gating, "smoothing": 0, "backend": "local", "n_workers": 2}
    if storage != "none":
        options = [{"ordinal": [0]}, {"shared": [0]}, {"deviation_factor": 2}]
        for option in options:
            if rng.random() < 0.4:
                settings |= option
        if gating and numbers.shape[1] > 1 and rng.random() < 0.5:
            settings["gate_only"] = [1]
    data = X, np.where(codes < 0, np.nan, codes), weight, counts
    answered = (codes >= 0).any(axis=1)  # the other rows do not count
    numbers, codes, weight = numbers[answered], codes[answered], (weight * counts)[answered]
    weight = weight / weight.sum()
    mean = weight @ np.nan_to_num(numbers) / (weight @ ~np.isnan(numbers))
    centred = np.nan_to_num(numbers - mean)
    return Case(data, settings | changes, centred / np.sqrt(weight @ centred**2), codes, weight)


def drawn_params(rng, problem):
    """Parameters that obey the constraints, with some columns at zero."""
    p, rank = problem.n_columns, problem.settings.rank
    coef = rng.normal(0, (1 + p) ** -0.5, (1 + p, rank, problem.design.n_levels.sum()))
    gate = rng.normal(0, (1 + p) ** -0.5, (1 + p if problem.settings.gating else 1, rank))
    params = Params.of(np.arange(p), coef, gate)
    params.theta[1:][rng.random(p) < 0.3] = 0
    params.slopes[problem.design.gate_only[problem.design.predictor_of_column]] = 0
    params = problem.parameterization.feasible(params)
    params.slopes[rng.random((p, rank)) < 0.5 * bool(params.n_shared)] = 0  # few deviations
    return params


class Stated:
    """The three steps in NumPy. Given ``resp``, the second is left out."""

    def __init__(self, case, problem, params, resp=None):
        n_levels = problem.design.n_levels
        self.z = np.column_stack([np.ones(len(case.Z)), case.Z * relative_scale(case, problem)])
        posterior = problem.parameterization.posterior
        found = Distribution.of_logits(self.z @ params.combined().theta, n_levels, posterior)
        has_level = e_step.indicators(case.codes, n_levels)
        self.log_p = found.log_p
        self.log_density = e_step.log_densities(found.log_p, has_level)
        log_resp, self.log_likelihood = posterior(self.log_density, found.log_delta)
        self.resp = np.exp(log_resp) if resp is None else resp
        self.delta = np.exp(found.log_delta)
        self.errors = e_step.Errors.of(found.log_p, has_level, n_levels).errors
        gate_score = posterior.gate_score(self.resp, self.delta)
        self.scores = e_step.scores(self.errors, self.resp, gate_score)


def relative_scale(case, problem):
    """A category's columns have one scale between them, so theirs is not each one's deviation."""
    relative = problem.scale * problem.deviation
    n_numbers = case.Z.shape[1] - (4 if isinstance(case.data[0], pd.DataFrame) else 0)
    np.testing.assert_allclose(relative[:n_numbers], 1, 1e-12)
    return relative


def assert_gradient(problem, params, gradient, stated, weight, close):
    """Compare along each free direction, which is how a constraint leaves its mark."""
    parameterization = problem.parameterization
    found = params.like(gradient)
    expected = -np.einsum("n,nt,nrl->trl", weight, stated.z, stated.scores)
    found = found.like(found.theta.copy())
    logits = parameterization.expand(params)
    for of_responses in (found.coef, expected[..., :-1]):  # only what is free must be right
        of_responses[1 + logits.gate_only] = 0
        of_responses[1 + logits.shared] = of_responses[1 + logits.shared].mean(1, keepdims=True)
    later = np.concatenate([np.arange(c) > 0 for c in parameterization.n_levels])
    if len(parameterization.ordinal.responses):
        first = parameterization.n_levels[0]
        steps = np.arange(first)
        close(found.slopes[..., :first] @ steps, expected[1:, :, : first - 1] @ steps[1:])
        close(found.intercepts[:, later], expected[0, :, :-1])
        close(found.slopes[..., later][..., first - 1 :], expected[1:, :, first - 1 : -1])
    else:
        close(found.coef[..., later], expected[..., :-1])
    n_terms = len(expected) if parameterization.gating else 1
    close(found.gate[:n_terms], expected[:n_terms, :, -1])
    if params.n_shared:
        close(found.shared[1:], params.like(gradient).slopes.sum(axis=1))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("gating", [False, True], ids=["no gate", "gate"])
@pytest.mark.parametrize("storage", STORAGES)
def test_the_e_step_of_either_kernel_in_either_precision(storage, gating, seed):
    rng = np.random.default_rng([STORAGES.index(storage), gating, seed])
    assert_e_steps(rng, drawn_case(rng, storage, gating and storage != "none"))


@pytest.mark.parametrize("steepness", [1, 12, 60])
@pytest.mark.parametrize("gating", [False, True], ids=["no gate", "gate"])
@pytest.mark.parametrize("storage", [storage for storage in STORAGES if storage != "none"])
def test_the_e_step_where_all_slopes_are_shared(storage, gating, steepness):
    """The steepest intercepts are too far apart for that kernel, which must then give way."""
    rng = np.random.default_rng([STORAGES.index(storage), gating, steepness])
    assert_e_steps(rng, drawn_case(rng, storage, gating, shared="*", rank=5), steepness)


def assert_e_steps(rng, case, steepness=1):
    with problem_of(quick(**case.settings), *case.data) as (runner, double):
        params = drawn_params(rng, double)
        params.coef[:] *= steepness
        params.shared[:] *= steepness
        stated = Stated(case, double, params)
        for single, by_runs in itertools.product([False, True], repeat=2):
            problem = replace(double, subset=replace(double.subset, single=single, by_runs=by_runs))
            tolerance = 2e-5 * steepness if single else 1e-10

            def close(found, expected, tolerance=tolerance):
                np.testing.assert_allclose(found, expected, tolerance, tolerance)

            smooth = runner.run(full_e_step(problem, params)).smooth
            close(smooth.loss, -case.weight @ stated.log_likelihood)
            close(smooth.mean_resp, case.weight @ stated.resp)
            close(smooth.mean_delta, case.weight @ stated.delta)
            assert_gradient(problem, params, smooth.gradient, stated, case.weight, close)
            request = EStep(problem.subset, problem.parameterization.expand(params), LOSS_ONLY)
            totals = request.unpack(runner.run(ask(request)))
            if case.settings.get("shared") == "*" and steepness == 1:
                assert request.shares_slopes != by_runs
            close(totals.loss, smooth.loss)
            close(totals.loss_square, case.weight @ stated.log_likelihood**2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("storage", STORAGES)
def test_the_other_requests(storage, seed):
    rng = np.random.default_rng([STORAGES.index(storage), 2, seed])
    case = drawn_case(rng, storage, gating=False)
    weight = case.weight

    def close(found, expected):
        np.testing.assert_allclose(found, np.ravel(expected), 1e-9, 1e-9)

    with problem_of(quick(**case.settings), *case.data) as (runner, problem):
        subset, columns = problem.subset, np.arange(problem.n_columns)
        points = [drawn_params(rng, problem) for _ in range(2)]
        old, new = map(problem.parameterization.expand, points)
        at_old, at_new = (Stated(case, problem, params) for params in points)

        members = e_step.indicators(case.codes, problem.design.n_levels).T * weight @ at_old.resp
        close(runner.run(ask(MemberCounts(subset, old))), members)

        first, second = (EStep(subset, logits, LOSS_ONLY) for logits in (old, new))
        classes = (np.eye(at.resp.shape[1])[at.resp.argmax(axis=1)] for at in (at_old, at_new))
        close(
            runner.run(ask(ClassCrossTable(first, second))),
            np.einsum("n,nr,ns->rs", weight, *classes),
        )
        excess = at_old.log_likelihood - at_new.log_likelihood
        found = runner.run(ask(LossDifferences(first, [second])))
        close(found, [weight @ excess, weight @ excess**2])

        held = Stated(case, problem, points[1], resp=at_old.resp)
        totals = EStepTotals.of(runner.run(ask(QFunction(subset, old, new, columns))), new)
        close(totals.loss, -weight @ (held.resp * held.log_density).sum(axis=1))
        by_logits = totals.gradient(columns, np.zeros(points[1].rank))
        gradient = problem.parameterization.pull_back(by_logits, like=points[1])
        held.scores[..., -1] = 0
        assert_gradient(
            problem, points[1], gradient.theta, held, weight,
            lambda found, expected: close(found.ravel(), expected),
        )  # fmt: skip


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("storage", ["coded", "wide"])
def test_the_blocks_of_the_hessian(storage, seed):
    rng = np.random.default_rng([STORAGES.index(storage), 3, seed])
    case = drawn_case(rng, storage, gating=True)
    with problem_of(quick(**case.settings), *case.data) as (runner, problem):
        params, design = drawn_params(rng, problem), problem.design
        sharing = problem.parameterization.may_share is not None
        layout = routes.hessian_layout(
            design, params.columns, params.rank, gating=True, sharing=sharing, n_runs=1
        )
        logits = problem.parameterization.expand(params)
        request = EStep(replace(problem.subset, by_runs=True), logits, problem.n_columns, layout)
        found = request.unpack_hessian(runner.run(ask(request)))
    stated = Stated(case, problem, params)
    x = stated.z / np.append(1, problem.scale) + np.append(0, problem.centre)
    p = np.exp(stated.log_p) * (case.codes >= 0).repeat(design.n_levels, axis=1)[:, None]
    curvature = (case.weight[:, None] * stated.resp)[..., None] * p * (1 - p)
    acting = x[:, found.acting]
    blocks = np.einsum("na,nb,nrc->abrc", acting, acting, curvature, optimize=True)
    gate = np.einsum("n,na,nb,nr->abr", case.weight, x, x, stated.delta * (1 - stated.delta))
    np.testing.assert_allclose(found.of_components, blocks[: len(found.own)], 1e-9, 1e-9)
    np.testing.assert_allclose(found.pooled, blocks.sum(axis=2), 1e-9, 1e-9)
    np.testing.assert_allclose(found.gate, gate, 1e-9, 1e-9)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("size", [8, 300])
def test_runs_with_logits_too_large_for_a_product(size, single):
    rng = np.random.default_rng(size)
    case = drawn_case(rng, "wide", gating=False)
    case.settings |= {"rank": 3, "shared": "*"}
    with problem_of(quick(**case.settings), *case.data) as (runner, problem):
        problem = replace(problem, subset=replace(problem.subset, single=single, by_runs=True))
        params = drawn_params(rng, problem)
        params.coef[:] *= size
        params.shared[:] *= size
        smooth = runner.run(full_e_step(problem, params)).smooth
    stated = Stated(case, problem, params)
    tolerance = size * (2e-5 if single else 1e-10)
    assert smooth.loss == pytest.approx(-case.weight @ stated.log_likelihood, abs=10 * tolerance)
    close = partial(np.testing.assert_allclose, atol=tolerance)
    assert_gradient(problem, params, smooth.gradient, stated, case.weight, close)


@pytest.mark.parametrize("gating", [False, True])
def test_the_statement_itself_is_the_papers_likelihood(gating):
    X, Y = small(100)
    model = quick(gating=gating).fit(X, Y)
    log_delta = model.gate_intercept_ + X @ model.gate_coef_ if gating else np.log(model.delta_)
    expected = plain_log_likelihood(
        log_delta, model.intercept_, model.coef_, X, codes_of(model, Y), [3, 2, 3]
    )
    np.testing.assert_allclose(model.log_likelihood(X, Y), expected, 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("n_bytes", [n_bytes for n_bytes in PROCESSORS if n_bytes != VECTOR_BYTES])
def test_at_each_other_width_of_vector(tmp_path, n_bytes):
    cpu, features = PROCESSORS[n_bytes]
    info = Path("/proc/cpuinfo")
    if platform.machine() != "x86_64" or not info.exists():
        pytest.skip("needs Linux on x86-64")
    if not set(features[1:].split(",+")) <= set(info.read_text().split()):
        pytest.skip("this processor lacks the instructions")
    variables = {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": features}
    result = subprocess.run(
        [sys.executable, "-m", "pytest", __file__, "-m", "not slow", "-p", "no:cacheprovider"],
        cwd=ROOT,
        env=os.environ | variables | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout
