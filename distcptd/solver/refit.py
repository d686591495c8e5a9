"""Fitting again without a penalty, on only the effects that a penalized fit has selected."""

from dataclasses import replace
from typing import Any

import numpy as np

from distcptd.model.params import Params
from distcptd.solver.problem import Problem


def _with_sources(problem: Problem, columns: np.ndarray) -> np.ndarray:
    """Mark the effects of ``columns``, and the predictors that those are derived from."""
    design = problem.design
    marked = np.zeros(len(design.sources), bool)
    marked[design.predictors_of(columns)] = marked[design.sources_of(columns)] = True
    return marked


def unpenalized(
    problem: Problem, selected: Params, also: Any = False
) -> tuple[Problem, np.ndarray]:
    """Return the problem of fitting the effects in ``selected`` freely, and which those are.

    A curve or an interaction brings its predictors along. An effect is free in all components and
    in the gate, as far as the settings allow. But if ``deviation_factor`` has left it the same in
    all components, it stays so. ``also`` marks effects that are kept although they are zero.
    """
    design = problem.design
    settings = problem.settings
    selected = selected.pruned()
    kept = np.ones(len(design.sources), bool)
    shared = design.shared
    if problem.is_penalized:
        kept = _with_sources(problem, selected.columns) | (design.penalty_factor == 0) | also
        if settings.deviation_factor and settings.lam:
            slopes = selected.slopes
            varying = selected.columns[(slopes != slopes[:, :1]).any(axis=(1, 2))]
            shared = shared | ~(_with_sources(problem, varying) | (design.penalty_factor == 0))
    in_use = kept[design.predictor_of_column]
    gram = problem.whole_gram
    restricted = replace(
        problem,
        design=replace(design, shared=shared),
        scale=problem.scale * in_use,
        whole_gram=None if gram is None else gram * np.outer(in_use, in_use),
    )
    free = restricted.having(
        lam=0.0,
        gate_lam=None,
        profile_lam=0.0,
        deviation_factor=None,
        penalty="global",
        shared=tuple(np.flatnonzero(shared).tolist()) or None,
    )
    return free, kept
