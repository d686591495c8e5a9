"""Conditional probability tensor decomposition: regression for many categorical outcomes."""

import importlib
from typing import TYPE_CHECKING, Any

from distcptd.errors import ClusterError, ConvergenceWarning, DataWarning, GridWarning, InputError
from distcptd.pickles import register_retired_modules as _register_retired_modules
from distcptd.version import __version__ as __version__

__all__ = [
    "Bootstrap",
    "CPTDClassifier",
    "CPTDClassifierCV",
    "ClusterError",
    "ConvergenceWarning",
    "DaskBackend",
    "DataWarning",
    "Dataset",
    "GridWarning",
    "InputError",
    "LocalBackend",
    "RayBackend",
    "Scores",
    "Simulation",
    "TopOutcomes",
    "bootstrap",
    "fit_separately",
    "load",
    "simulate",
]

# These are imported on first use, so that a worker does not pay for scikit-learn, nor --help for
# NumPy. Type checkers read the imports below.
_MODULES = {
    "Bootstrap": "estimators.uncertainty",
    "CPTDClassifier": "estimators.classifier",
    "CPTDClassifierCV": "estimators.cv",
    "DaskBackend": "engine.backends",
    "Dataset": "data.dataset",
    "LocalBackend": "engine.backends",
    "RayBackend": "engine.backends",
    "Scores": "jobs.score",
    "Simulation": "estimators.simulation",
    "TopOutcomes": "estimators.predictions",
    "bootstrap": "estimators.uncertainty",
    "fit_separately": "estimators.separate",
    "load": "estimators.classifier",
    "simulate": "estimators.simulation",
}

if TYPE_CHECKING:
    from distcptd.data.dataset import Dataset
    from distcptd.engine.backends import DaskBackend, LocalBackend, RayBackend
    from distcptd.estimators.classifier import CPTDClassifier, load
    from distcptd.estimators.cv import CPTDClassifierCV
    from distcptd.estimators.predictions import TopOutcomes
    from distcptd.estimators.separate import fit_separately
    from distcptd.estimators.simulation import Simulation, simulate
    from distcptd.estimators.uncertainty import Bootstrap, bootstrap
    from distcptd.jobs.score import Scores


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'distcptd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"distcptd.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_retired_modules()
