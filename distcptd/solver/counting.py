"""Counting a fit's free parameters, for AIC and BIC."""

import numpy as np
from scipy.linalg import lapack

from distcptd.model.levels import level_starts
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem
from distcptd.solver.refit import is_penalized

# A column is aliased if the others leave no more than this share of its variance unexplained.
_ALIASED = {np.dtype(np.float64): 1e-10, np.dtype(np.float32): 2e-6}


def _n_independent(problem: Problem, columns: np.ndarray, has_intercept: bool) -> int:
    """Count the dimensions that ``columns`` add to a linear predictor."""
    design = problem.design
    usable = problem.deviation > 0 if has_intercept else problem.scale > 0
    columns = columns[usable[columns]]
    if problem.whole_gram is not None and has_intercept == problem.has_intercept and len(columns):
        gram = problem.whole_gram[np.ix_(columns, columns)]
        size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        return int(lapack.dpstrf(gram / np.outer(size, size), _ALIASED[np.dtype(design.dtype)])[2])
    # Without the Gram matrix, one aliasing is known: all of a category's indicators add up to 1,
    # which limits its interactions too.
    in_use = np.bincount(design.predictor_of_column[columns], minlength=len(problem.lasso))
    n_usable = np.bincount(design.predictor_of_column, usable)
    first_derived = len(in_use) - len(design.derived_degrees)
    n_whole = int(np.count_nonzero(((in_use > 1) & (in_use == n_usable))[:first_derived]))
    surplus = int(np.maximum(in_use[first_derived:] - design.derived_degrees, 0).sum())
    return len(columns) - surplus - (n_whole if has_intercept else max(n_whole - 1, 0))


def n_free_parameters(problem: Problem, params: Params) -> int:
    """Count the dimensions that the coefficients in use, the intercepts and δ span.

    A column's coefficients for the c levels of one response span at most c - 1 dimensions, since
    adding a constant to them changes no probability. An ordinal response has one, and slopes that
    components share count once.
    """
    n_levels = problem.design.n_levels
    rank = params.rank
    count = rank * int((n_levels - 1).sum()) * problem.has_intercept + rank - 1
    if not len(params.columns):
        return count
    slopes = params.coef[1:]
    starts = level_starts(n_levels)
    n_nonzero = np.add.reduceat(slopes != 0, starts, axis=2, dtype=int)
    for r in range(1, rank if problem.settings.shared or problem.settings.deviation_factor else 0):
        is_equal = np.logical_and.reduceat(slopes[:, :r] == slopes[:, [r]], starts, axis=2)
        n_nonzero[:, r] *= ~is_equal.any(axis=1)
    n_nonzero = n_nonzero.reshape(len(params.columns), -1).T
    dimensions = n_levels - 1
    dimensions[problem.design.ordinal_responses] = 1
    dimensions = np.tile(dimensions, rank)
    is_full = n_nonzero >= dimensions[:, None]
    count += int(n_nonzero[~is_full].sum())
    of_patterns: dict[bytes, int] = {}
    for pattern, size in zip(is_full, dimensions.tolist(), strict=True):
        if (key := pattern.tobytes()) not in of_patterns:
            columns = params.columns[pattern]
            of_patterns[key] = _n_independent(problem, columns, problem.has_intercept)
        count += size * of_patterns[key]
    in_gate = params.columns[params.gate[1:].any(axis=1)]
    return count + (rank - 1) * _n_independent(problem, in_gate, has_intercept=True)


def n_parameters(problem: Problem, params: Params) -> int:
    """As :func:`n_free_parameters`, but without a penalty a zero or a lost component counts too."""
    if is_penalized(problem):
        return n_free_parameters(problem, params)
    design = problem.design
    rank = problem.settings.rank
    later = design.n_levels - 1
    n_slopes = int(later.sum() - (later - 1)[design.ordinal_responses].sum())
    gate_only, shared = (
        marks[design.predictor_of_column] for marks in (design.gate_only, design.shared)
    )
    varying, acting = (
        _n_independent(problem, np.flatnonzero(columns), problem.has_intercept)
        for columns in (~gate_only & ~shared, ~gate_only)
    )
    in_gate = _n_independent(problem, np.arange(problem.n_columns * problem.settings.gating), True)
    of_intercepts = rank * int(later.sum()) * problem.has_intercept
    return of_intercepts + n_slopes * (acting + (rank - 1) * varying) + (rank - 1) * (1 + in_gate)
