"""The solvers by name."""

from distcptd.settings.fit import FitSettings
from distcptd.solver import em, rowwise

SOLVERS = {"gram": em.minimize, "rowwise": rowwise.minimize}


def needs_float64(settings: FitSettings) -> bool:
    """Whether the predictors must be held in double precision.

    In single precision, the KKT residual can fall to about 1e-7.
    """
    return settings.solver == "rowwise" or settings.tol < 1e-6
