"""Simulated data, with the model that it came from."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.engine.backends.placement import Placement
from distcptd.estimators.classifier import CPTDClassifier, classifier_of
from distcptd.jobs.running.execution import Execution, seed_of
from distcptd.jobs.simulate import Simulator, write_simulation
from distcptd.pickles import exported
from distcptd.settings.declaration import describing
from distcptd.settings.fit import RunSettings
from distcptd.settings.simulation import SimulationSettings


@exported
class Simulation(NamedTuple):
    """Simulated rows and their true model, as :func:`simulate` returns them.

    Attributes
    ----------
    X : (n, p)
        The predictors. If the rows are in files, or are those of people, this is their ``Dataset``.
    Y : (n, M)
        The responses, with levels that count from 1. It is None if X is a ``Dataset``.
    truth
        The model that the responses were drawn from.
    """

    X: Any
    Y: Any
    truth: CPTDClassifier


@describing(SimulationSettings)
def simulate(
    n_rows: int,
    *,
    rank: int | None = SimulationSettings.rank,
    delta: Sequence[float] | None = SimulationSettings.delta,
    sigma: float = SimulationSettings.sigma,
    n_predictors: int = SimulationSettings.n_predictors,
    n_relevant: int = SimulationSettings.n_relevant,
    n_responses: int = SimulationSettings.n_responses,
    n_levels: int = SimulationSettings.n_levels,
    correlation: float = SimulationSettings.correlation,
    n_times: int | None = SimulationSettings.n_times,
    stay: float = SimulationSettings.stay,
    random_state: Any = SimulationSettings.random_state,
    out: storage.Address | None = None,
    rows_per_file: int = SimulationSettings.rows_per_file,
    storage_options: storage.Options = None,
    backend: Any = RunSettings.backend,
    n_workers: int | None = RunSettings.n_workers,
) -> Simulation:
    """Draw rows as Molstad and Zhang's simulations do: normal predictors, and no intercepts.

    Parameters
    ----------
    n_rows
        The number of rows.
    {settings}
    out
        A folder for Parquet files, which are written in parallel and in constant memory, and for
        the true model, ``truth.cptd``. The rows are the same as without it.
    storage_options
        Options for fsspec, such as credentials.
    backend, n_workers
        Where the files are written from, as for :class:`CPTDClassifier`.

    Returns
    -------
    Simulation
        X (n_rows, n_predictors), Y (n_rows, n_responses), and the true model.
    """
    random_state = seed_of(random_state)
    simulator = Simulator.checked(locals())
    truth = classifier_of(simulator.truth)
    if out is not None:
        write_simulation(simulator, out, storage_options, Execution(Placement(backend, n_workers)))
        return Simulation(Dataset(out, "y*", storage_options=storage_options), None, truth)
    if n_times:
        return Simulation(Dataset(pa.concat_tables(simulator.tables(0, n_rows)), "y*"), None, truth)
    X = np.empty((n_rows, n_predictors))
    Y = np.empty((n_rows, n_responses), int)
    start = 0
    for x, y in simulator.rows(0, n_rows):
        X[start : start + len(x)] = x
        Y[start : start + len(x)] = y
        start += len(x)
    return Simulation(X, Y, truth)
