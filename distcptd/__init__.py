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
    "Inference",
    "InputError",
    "LocalBackend",
    "RankComparison",
    "RayBackend",
    "Scores",
    "Simulation",
    "Table",
    "TopOutcomes",
    "bootstrap",
    "compare_ranks",
    "describe",
    "diagnose",
    "distal",
    "fit_separately",
    "infer",
    "load",
    "marginal_effects",
    "simulate",
    "stability",
]

# These are imported on first use, so that a worker does not pay for scikit-learn, nor --help for
# NumPy. Type checkers read the imports below.
_MODULES = {
    "Bootstrap": "estimators.uncertainty",
    "CPTDClassifier": "estimators.classifier",
    "CPTDClassifierCV": "estimators.cv",
    "DaskBackend": "engine.backends",
    "Dataset": "data.dataset",
    "Inference": "results.inference",
    "LocalBackend": "engine.backends",
    "RankComparison": "estimators.ranks",
    "RayBackend": "engine.backends",
    "Scores": "jobs.score",
    "Simulation": "estimators.simulation",
    "Table": "results.table",
    "TopOutcomes": "estimators.predictions",
    "bootstrap": "estimators.uncertainty",
    "compare_ranks": "estimators.ranks",
    "describe": "estimators.analysis",
    "diagnose": "estimators.analysis",
    "distal": "estimators.analysis",
    "fit_separately": "estimators.separate",
    "infer": "estimators.analysis",
    "load": "estimators.classifier",
    "marginal_effects": "estimators.analysis",
    "simulate": "estimators.simulation",
    "stability": "estimators.analysis",
}

if TYPE_CHECKING:
    from distcptd.data.dataset import Dataset
    from distcptd.engine.backends import DaskBackend, LocalBackend, RayBackend
    from distcptd.estimators.analysis import (
        describe,
        diagnose,
        distal,
        infer,
        marginal_effects,
        stability,
    )
    from distcptd.estimators.classifier import CPTDClassifier, load
    from distcptd.estimators.cv import CPTDClassifierCV
    from distcptd.estimators.predictions import TopOutcomes
    from distcptd.estimators.ranks import RankComparison, compare_ranks
    from distcptd.estimators.separate import fit_separately
    from distcptd.estimators.simulation import Simulation, simulate
    from distcptd.estimators.uncertainty import Bootstrap, bootstrap
    from distcptd.jobs.score import Scores
    from distcptd.results.inference import Inference
    from distcptd.results.table import Table


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module 'distcptd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"distcptd.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


_register_retired_modules()
