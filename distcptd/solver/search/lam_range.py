"""The scale of ``lam`` for a problem: where no predictor is selected, and where noise enters."""

from dataclasses import replace

import numpy as np

from distcptd.rows.tasks import Task, quietly
from distcptd.settings.fit import FitSettings
from distcptd.solver import em
from distcptd.solver.e_step import full_e_step
from distcptd.solver.penalties.group_lasso import EXCLUDED, PENALTIES
from distcptd.solver.problem import Problem
from distcptd.solver.search import starts


def _lasso_fraction(settings: FitSettings) -> float:
    """Return ``l1_ratio``, or 0.01 for a pure ridge, which zeroes nothing and so has no scale."""
    return max(settings.l1_ratio, 0.01)


def noise_level(problem: Problem) -> float:
    """Return the ``lam`` at which chance alone would bring in about half of the predictors."""
    settings = problem.settings
    penalized = problem.lasso[problem.lasso > 0]
    if not len(penalized):
        return 0.0
    variances = problem.frequencies * (1 - problem.frequencies)
    n_groups = len(PENALTIES[settings.penalty].group_sizes(settings.rank, problem.design))
    chance_gradient_norm = np.sqrt(variances.sum() / n_groups / problem.effective_rows)
    return float(chance_gradient_norm / np.median(penalized) / _lasso_fraction(settings))


def smallest_lam(problem: Problem) -> float:
    """Return a ``lam`` that holds little back.

    For the lasso part that is a tenth of the noise level. For the ridge part it is a prior of
    variance 10 on a standardized coefficient.
    """
    l1_ratio = problem.settings.l1_ratio
    lasso = noise_level(problem.having(l1_ratio=1.0))
    return (l1_ratio * lasso + (1 - l1_ratio) / problem.effective_rows) / 10


def largest_lam(problem: Problem) -> Task[float]:
    """Return the least ``lam`` at which a model of rank 1 has no penalized predictor."""
    rank_one = problem.having(rank=1, lam=EXCLUDED, l1_ratio=1.0, gating=False, gate_lam=None)
    params = starts.null(rank_one)
    penalized = problem.lasso > 0
    if not penalized.all():
        params = (yield from quietly(em.minimize(rank_one, params))).params
    # A predictor of the gate alone is judged by its effect on the responses too.
    design = replace(problem.design, gate_only=np.zeros_like(problem.design.gate_only))
    current = yield from full_e_step(replace(rank_one, design=design), params)
    gradient_norms = current.penalty.norms(current.smooth.gradient).max(axis=1)
    largest = np.max(gradient_norms[penalized] / problem.lasso[penalized], initial=0)
    return float(largest / _lasso_fraction(problem.settings))
