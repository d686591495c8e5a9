"""Counting a fit's free parameters, for AIC and BIC."""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from distcptd.model.params import Params
from distcptd.model.spectrum import Spectrum
from distcptd.solver.problem import Problem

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


def n_parameters(problem: Problem, params: Params) -> int:
    """Count the parameters of a fit, for every table that has them.

    Under a penalty, these are the ones in use. Without one, a zero or a lost component counts too.
    """
    parameterization = problem.parameterization
    rank, n_lacking = problem.settings.rank, 0
    if problem.settings.profile_lam:  # profiles along k directions are a matrix of that rank
        rank, k = params.rank, len(Spectrum.of_profiles(params.intercepts).values)
        n_lacking = (rank - 1 - k) * (int((problem.design.n_levels - 1).sum()) - k)
    if not problem.is_penalized:
        params = parameterization.all_free(rank)
    return parameterization.count(params, partial(_n_independent, problem)) - n_lacking
