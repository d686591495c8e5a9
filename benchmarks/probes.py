"""Ways into the middle of a fit. The tests use them too."""

from contextlib import contextmanager, nullcontext, suppress
from unittest import mock

import psutil

from distcptd.engine.loading import load_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.estimators import base
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fits.training import prepare, scan_and_encode
from distcptd.rows.subset import Subset
from distcptd.settings.fit import fit_settings
from distcptd.solver.problem import build_problem


@contextmanager
def reporting_to(on_progress):
    """Make the estimators call ``on_progress`` with each report of a fit."""
    with mock.patch.object(base, "showing_progress", return_value=nullcontext(on_progress)):
        yield


@contextmanager
def loaded(estimator, *data):
    """Load rows as ``estimator.fit(*data)`` would. Yield a runner of tasks, and the design."""
    settings, checkpoint = fit_settings(estimator._values()), Checkpoint(None)
    table = inputs.for_fitting(*data, settings=settings)
    settings = prepare(settings, table, checkpoint)
    execution = estimator._predicting
    with execution.open_workers(execution.backend_for(table)) as workers:
        scanned, settings = scan_and_encode(workers, table, settings, checkpoint)
        design = load_table(workers, scanned, settings, checkpoint)
        yield ShardRunner(workers), design


@contextmanager
def problem_of(estimator, *data):
    """As `loaded`, but yield the runner and the solver's problem."""
    with loaded(estimator, *data) as (runner, design):
        yield runner, runner.run(build_problem(design, fit_settings(estimator._values()), Subset()))


def _descendants(pid, word):
    found = []
    with suppress(psutil.Error):
        for child in psutil.Process(pid).children(recursive=True):
            with suppress(psutil.Error):
                if word in " ".join(child.cmdline()):
                    found.append(child)
    return sorted(found, key=lambda process: process.pid)


def shard_actors():
    """Return the Ray shard actors among the processes that this one started."""
    return _descendants(None, "ShardActor")


def dask_workers(pid):
    """Return the workers of the private Dask cluster of a process."""
    return _descendants(pid, "spawn_main")
