"""Simulated data, with the model that it came from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from distcptd import checks, defaults, storage
from distcptd.data.dataset import Dataset
from distcptd.engine.backends import Where
from distcptd.estimators.base import seed_of
from distcptd.estimators.classifier import CPTDClassifier, from_fitted
from distcptd.workflow import simulating


class Simulation(NamedTuple):
    """If the rows were written to files, ``X`` is their ``Dataset`` and ``Y`` is None."""

    X: Any
    Y: Any
    truth: CPTDClassifier


def simulate(
    n_rows: int,
    *,
    rank: int | None = None,
    delta: Sequence[float] | None = None,
    sigma: float = 1.0,
    n_predictors: int = 100,
    n_relevant: int = 5,
    n_responses: int = 4,
    n_levels: int = 4,
    correlation: float = 0.5,
    random_state: Any = None,
    out: storage.Address | None = None,
    rows_per_file: int = defaults.ROWS_PER_FILE,
    storage_options: storage.Options = None,
    backend: Any = "auto",
    n_workers: int | None = None,
) -> Simulation:
    """Draw rows as Molstad and Zhang's simulations do.

    Predictors j and k are standard normal with correlation ``correlation ** |j - k|``. Of them,
    ``n_relevant`` have coefficients drawn from N(0, ``sigma``²), and there are no intercepts.

    Parameters
    ----------
    rank, delta
        The number of components, 2 by default, or their weights, equal by default.
    out
        A folder for Parquet files, written in parallel and in constant memory, and for the true
        model, ``truth.cptd``. The rows are the same as without it.
    """
    n_rows = checks.whole_number("n_rows", n_rows)
    generator = simulating.Generator(
        rank, delta, sigma, n_predictors, n_relevant, n_responses, n_levels, correlation,
        seed_of(random_state),
    )  # fmt: skip
    truth = from_fitted(generator.truth)
    if out is not None:
        where = Where(backend, n_workers)
        simulating.write(
            generator, n_rows, rows_per_file, out, storage_options, where, lambda _: None
        )
        return Simulation(Dataset(out, "y*", storage_options=storage_options), None, truth)
    X, Y, start = np.empty((n_rows, n_predictors)), np.empty((n_rows, n_responses), int), 0
    for x, y in generator.rows(0, n_rows):
        X[start : start + len(x)], Y[start : start + len(x)] = x, y
        start += len(x)
    return Simulation(X, Y, truth)
