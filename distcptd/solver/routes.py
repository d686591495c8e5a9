"""Choosing a problem's kernel and its M-step, from the shape of its rows and of its model."""

import numpy as np

from distcptd.kernels.hessian import HessianLayout
from distcptd.model.levels import level_starts
from distcptd.solver.design import Design

# Outcomes are rare if there are this many later levels, and a row has no more than this share.
_MANY_LEVELS = 32
_RARE = 0.1
# Sums over pairs of levels are made for at most so many, and for fewer where passes are sparse.
_MOST_IN_PAIRS = 600
_MOST_RARE_IN_PAIRS = 64
# The blocks of the Hessian are used for fewer terms than this, and if they hold no more numbers.
_MOST_TERMS = 128
_MOST_NUMBERS = 2**22
# Shared slopes have exact blocks for up to so many products a pass. Beyond that, the blocks' shape
# comes from at least so many runs, which are no further apart than this.
_MOST_EXACT_PRODUCTS = 2**28
_RUNS_FOR_A_SHAPE = 4000
_LONGEST_STRIDE = 16
# What they save in iterations is worth a pass that takes this many times as long.
_FEWER_ITERATIONS = 3
# With runs of this many rows on average, a pass spends little on each run's responses.
LONG_RUN = 8


def _n_in_a_row(n_levels: np.ndarray, frequencies: np.ndarray) -> float:
    """Return the mean number of levels in a row that are not their response's first."""
    return float(frequencies.sum() - frequencies[level_starts(n_levels)].sum())


def has_rare_outcomes(n_levels: np.ndarray, frequencies: np.ndarray) -> bool:
    """Whether there are many levels besides the first ones, of which a row has few."""
    n_later = int((n_levels - 1).sum())
    return n_later >= _MANY_LEVELS and _n_in_a_row(n_levels, frequencies) <= _RARE * n_later


def has_too_many_pairs(n_levels: np.ndarray, are_rare: bool) -> bool:
    return bool((n_levels - 1).sum() > (_MOST_RARE_IN_PAIRS if are_rare else _MOST_IN_PAIRS))


def runs_are_faster(design: Design, rows_in_a_run: float, frequencies: np.ndarray) -> bool:
    """Compare the kernels' nanoseconds for a row, as measured on tables of many shapes.

    The choice serves all ranks of a sweep, so it is made for a middling one.
    """
    if not len(design.predictor_of_column):
        return True
    n_levels, rank = design.n_levels, 6
    n_later, n_segments = (n_levels - 1).sum(), np.count_nonzero(n_levels > 2)
    terms = np.minimum(np.bincount(design.predictor_of_column), 4)  # a category has few entries
    n_acting, n_own = (
        terms[~unused].sum() for unused in (design.gate_only, design.gate_only | design.shared)
    )
    by_tiles = 40 + rank * n_later * (1.05 + 0.06 * terms.sum())
    of_a_row = 110 + 4 * _n_in_a_row(n_levels, frequencies) + 9 * terms[design.gate_only].sum()
    of_a_slot = 1.2 + 0.35 * n_own if n_own else 0.3 + 0.1 * n_acting
    of_a_run = (
        550
        + 45 * n_acting
        + rank * (100 + 50 * n_segments + of_a_slot * (n_later + 8 * n_segments))
    )
    by_runs = of_a_row + of_a_run / rows_in_a_run
    if has_rare_outcomes(n_levels, frequencies) and len(design.predictor_of_column) < _MOST_TERMS:
        by_runs /= _FEWER_ITERATIONS
    return bool(by_runs < by_tiles)


def hessian_layout(
    design: Design, columns: np.ndarray, rank: int, *, gating: bool, sharing: bool, n_runs: int
) -> HessianLayout | None:
    """Return the blocks that the M-step on ``columns`` needs, or None if they are too large."""
    if len(columns) >= _MOST_TERMS:
        return None
    predictors = design.predictor_of_column[columns]
    acting = ~design.gate_only[predictors]
    shared = acting & design.shared[predictors] & sharing
    own = acting & ~shared
    stride = 0
    if (
        not own.any()
        and n_runs * rank * design.n_levels.sum() * shared.sum() > _MOST_EXACT_PRODUCTS
    ):
        stride = int(np.clip(n_runs // _RUNS_FOR_A_SHAPE, 1, _LONGEST_STRIDE))
    layout = HessianLayout((True, *own.tolist()), (False, *shared.tolist()), stride, gating, rank)
    return layout if layout.size(design.n_levels) <= _MOST_NUMBERS else None
