"""The information criteria by which ranks are compared."""

from typing import Any

import numpy as np

from distcptd.diagnostics.classification import Classification
from distcptd.solver.problem import Problem


def criteria(
    problem: Problem,
    loss: float,
    n_parameters: int,
    found: Classification,
    design_effect: float = 1.0,
) -> dict[str, Any]:
    """Return the figures of a fit whose mean negative log-likelihood is ``loss``.

    Sampling weights are scaled to add up to the number of rows, so their unit does not matter. A
    row that has no response says nothing, and is not counted in the criteria's n. With people,
    n is their number.

    Each parameter counts ``design_effect`` times, as by Lumley and Scott, and Gao and Song.
    """
    deviance = 2 * loss * problem.n_rows
    n = problem.n_people or max(found.n_rows, 1)
    k = n_parameters * design_effect
    bic = deviance + k * float(np.log(n))
    return {
        "log_likelihood": -deviance / 2,
        "n_parameters": n_parameters,
        "aic": deviance + 2 * k,
        "bic": bic,
        "adjusted_bic": deviance + k * float(np.log((n + 2) / 24)),
        "caic": bic + k,
        "icl": bic + 2 * found.uncertainty,
        "entropy": found.entropy,
    }
