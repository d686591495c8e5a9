"""The kernel and the memory of a fit: rank 3, four 4-level responses, 100 predictors."""

import tempfile
from contextlib import contextmanager

import numpy as np

from benchmarks.measuring import actor_peaks, case, floor_pass, medians, megabytes, peak_of, report
from benchmarks.probes import problem_of
from distcptd import CPTDClassifier, LocalBackend, RayBackend, simulate
from distcptd.kernels.requests import EStep
from distcptd.model.params import Params


def model(**settings):
    return CPTDClassifier(rank=3, lam=0.005, random_state=0, **settings)


@contextmanager
def timed_passes(X, Y, backend, n_workers):
    """Load the rows. Yield a maker of passes with q working columns and a gradient on g."""
    with problem_of(model(backend=backend, n_workers=n_workers), X, Y) as (runner, problem):

        def one_pass(rank, q, g):
            coef = np.random.default_rng(0).normal(
                0, q**-0.5, (1 + q, rank, problem.design.n_levels.sum())
            )
            params = Params.of(np.arange(q), coef, np.zeros(rank))
            return lambda: runner.sums(
                [EStep(problem.subset, problem.parameterization.expand(params), g)]
            )

        yield one_pass


@case
def dense_pass():
    X, Y, _ = simulate(1_000_000, rank=3, random_state=0)
    with timed_passes(X, Y, LocalBackend(), None) as one_pass:
        ours, floor = medians(one_pass(3, 100, 100), floor_pass(X, 48), repeats=9)
    report(
        "1,000,000 x 100: one dense pass, in floor passes", ours / floor, "<= 1", f"{ours:.3f} s"
    )


@case
def memory():
    def measured(n_rows):
        with tempfile.TemporaryDirectory() as folder:
            data = simulate(n_rows, rank=3, random_state=0, out=folder, backend=ray).X
            with actor_peaks() as peaks:
                driver = peak_of(lambda: model(backend=ray, n_workers=2).fit(data))
        return sum(peaks.values()), driver

    with RayBackend() as ray:
        (idle, _), (workers, driver), (_, driver_later) = map(measured, (600, 1_000_000, 4_000_000))
    detail = f"{megabytes(workers - idle)} above {megabytes(idle)}"
    report(
        "1,000,000 x 100: workers' peak, in float32 data sizes",
        (workers - idle) / 4e8,
        "<= 1.5",
        detail,
    )
    report(
        "driver's peak at 4,000,000 rows, to that at 1,000,000",
        driver_later / driver,
        "<= 1.05",
        megabytes(driver),
    )
