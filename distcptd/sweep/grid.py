"""The values of ``lam`` that a sweep tries."""

from collections.abc import Sequence

import numpy as np

from distcptd.settings.sweep import SweepSettings
from distcptd.solver.problem import Problem
from distcptd.solver.search import lam_range
from distcptd.solver.tasks import Task


def lams_to_try(whole: Problem, grid: SweepSettings) -> Task[Sequence[float]]:
    """Return the values that were given, or a geometric grid of as many as were asked for.

    That grid runs from where no predictor is selected to well below where noise enters.
    """
    if not isinstance(grid.lams, int):
        return grid.lams
    largest = yield from lam_range.largest_lam(whole)
    noise = lam_range.noise_level(whole.having(rank=1))
    if noise == 0:
        return [0.0]  # nothing is penalized
    if grid.lams == 1:
        return [noise]
    # Effects that cancel between components leave the largest lam of rank 1 too low.
    top = max(largest * (1 + 1e-6), 2 * noise)
    smallest = lam_range.smallest_lam(whole.having(rank=max(grid.ranks)))
    return list(map(float, np.geomspace(top, min(top / 30, smallest), grid.lams)))
