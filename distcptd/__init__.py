"""Conditional probability tensor decomposition: regression for many categorical outcomes."""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Imported on first use, so that a worker does not pay for scikit-learn, nor --help for NumPy.
_HOMES = {
    "CPTDClassifier": "estimators.classifier",
    "CPTDClassifierCV": "estimators.cv",
    "load": "estimators.classifier",
    "Dataset": "data.dataset",
    "LocalBackend": "engine.backends",
    "RayBackend": "engine.backends",
    "DaskBackend": "engine.backends",
    "bootstrap": "estimators.uncertainty",
    "fit_separately": "estimators.separate",
    "simulate": "estimators.simulation",
    "InputError": "errors",
    "ClusterError": "errors",
    "ConvergenceWarning": "errors",
    "DataWarning": "errors",
    "GridWarning": "errors",
}
__all__ = [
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
    "bootstrap",
    "fit_separately",
    "load",
    "simulate",
]

if TYPE_CHECKING:
    from distcptd.data.dataset import Dataset
    from distcptd.engine.backends import DaskBackend, LocalBackend, RayBackend
    from distcptd.errors import (
        ClusterError,
        ConvergenceWarning,
        DataWarning,
        GridWarning,
        InputError,
    )
    from distcptd.estimators.classifier import CPTDClassifier, load
    from distcptd.estimators.cv import CPTDClassifierCV
    from distcptd.estimators.separate import fit_separately
    from distcptd.estimators.simulation import simulate
    from distcptd.estimators.uncertainty import bootstrap


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'distcptd' has no attribute {name!r}")
    return getattr(importlib.import_module(f"distcptd.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
