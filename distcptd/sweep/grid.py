"""The ranks and the values of ``lam`` that a sweep tries, and those that it may go on to."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from distcptd.rows.tasks import Task
from distcptd.settings import checks
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.problem import Problem
from distcptd.solver.search import lam_range

# An automatic grid of lam goes on, at either end, by up to this factor.
_MOST_EXTENSION = 100


class Lams(NamedTuple):
    """The penalties at one point. ``deviation_factor`` is None unless the sweep searches it."""

    lam: float
    gate_lam: float | None
    deviation_factor: float | None = None
    profile_lam: float = 0.0

    @property
    def settings(self) -> dict[str, float | None]:
        searched = {"deviation_factor": self.deviation_factor} if self.deviation_factor else {}
        return {
            "lam": self.lam,
            "gate_lam": self.gate_lam,
            "profile_lam": self.profile_lam,
            **searched,
        }

    @property
    def key(self) -> str:
        """How a checkpoint names them."""
        searched = f", deviation {self.deviation_factor:.9g}" if self.deviation_factor else ""
        searched += f", profile {self.profile_lam:.9g}" if self.profile_lam else ""
        return f"lam {self.lam:.9g}, gate {self.gate_lam or 0:.9g}{searched}"


@dataclass(frozen=True)
class Grid:
    """The points that a sweep may try.

    Attributes
    ----------
    ranks, further_ranks
        Those that are always tried, and those above them that are tried while they gain.
    lams
        They descend. If they are ``automatic``, a path takes only as many as it needs.
    gate_lams, profile_lams
        The values that were given for the gate, if any, and those for the nuclear norm.
    searches_deviations
        Whether the components are shrunk toward each other, by as much as predicts best.
    max_rank, given
        The setting, and the names of all that the user set, with "rank" and "lam" for the grid's.
    """

    ranks: Sequence[int]
    further_ranks: Sequence[int]
    lams: Sequence[float]
    automatic: bool
    gate_lams: Sequence[float] | None
    profile_lams: Sequence[float]
    searches_deviations: bool
    max_rank: int | None
    given: Collection[str]


def grid_of(whole: Problem, settings: SweepSettings) -> Task[Grid]:
    automatic = isinstance(settings.lams, int)
    lams = settings.lams
    if isinstance(lams, int):
        lams = (
            []
            if settings.preset
            else (yield from _automatic_lams(whole.having(rank=max(settings.ranks)), lams))
        )
    further_ranks = _further_ranks(max(settings.ranks), settings.max_rank or 1)
    model = whole.settings
    may_deviate = (whole.lasso > 0) & ~(whole.design.shared | whole.design.gate_only)
    searches_deviations = bool(
        model.gating and model.splines and model.deviation_factor is None and may_deviate.any()
    )
    given = {*settings._given, *(() if automatic else ["lam"])}
    return Grid(
        settings.ranks,
        further_ranks,
        lams,
        automatic,
        settings.gate_lam,
        checks.as_tuple(settings.profile_lam),
        searches_deviations,
        settings.max_rank,
        given | {"rank"} if "ranks" in given else given,
    )


def nearest(values: Sequence[Any], wanted: float) -> Any:
    """Return the one of ``values`` that is nearest to ``wanted`` on a log scale."""
    return min(values, key=lambda value: abs(np.log((value + 1e-150) / (wanted + 1e-150))))


def _further_ranks(rank: int, max_rank: int) -> list[int]:
    """Return the ranks of the series 2, 3, 4, 6, 8, 12, 16 … after ``rank``, up to ``max_rank``."""
    series = (factor << power for power in range(max_rank.bit_length()) for factor in (2, 3))
    return sorted({min(further, max_rank) for further in series if rank < min(further, max_rank)})


def _automatic_lams(problem: Problem, count: int) -> Task[Sequence[float]]:
    """Return a geometric grid, continued at both ends.

    Its middle ``count`` values run from where no predictor is selected to well below where noise
    enters.
    """
    largest = yield from lam_range.largest_lam(problem)
    noise = lam_range.noise_level(problem.having(rank=1))
    if noise == 0:
        return [0.0]  # nothing is penalized
    if count == 1:
        return [noise]
    # Effects that cancel between components leave the largest lam of rank 1 too low.
    top = max(largest * (1 + 1e-6), 2 * noise)
    middle = np.geomspace(top, min(top / 30, lam_range.smallest_lam(problem)), count)
    step = middle[0] / middle[1]
    factors = step ** np.arange(1, 1 + int(np.log(_MOST_EXTENSION) / np.log(step)))
    return list(map(float, [*top * factors[::-1], *middle, *middle[-1] / factors]))
