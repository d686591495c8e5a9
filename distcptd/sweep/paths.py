"""The workflow of a sweep: up the ranks, and for each a path of warm starts along ``lam``.

Each rank grows out of the one below. Its path starts at or below the noise level and walks both
ways, since one from the largest penalty down would lose components at once and for good. Rank 1 has
none to lose, so it walks the values that a user gave from the top, where a fit is cheapest. Last,
a grid that is not wholly the user's steps back down from its best rank.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from distcptd.engine.scheduling.workflows import Workflow
from distcptd.rows.tasks import Progress
from distcptd.solver.search.arena import sample_size
from distcptd.solver.search.lam_range import noise_level
from distcptd.solver.search.path import (
    first_point,
    next_point,
    point_from_above,
    searched_point,
)
from distcptd.solver.search.warm import N_OPTIMA, WarmStart, warm_start
from distcptd.sweep import choice
from distcptd.sweep.grid import Lams, nearest
from distcptd.sweep.points import BaseSweep, ranks_named
from distcptd.sweep.trials import Trial

# A search costs about as much as this many warm fits.
_COLD_COST = 8
# An automatic path is expected to have this many points.
_USUAL_LENGTH = 5
# Other optima are also sought near this fraction of the best lam.
_LOWER_LAM = 2 / 3
# A search for deviation_factor begins here, and keeps within these bounds.
_FIRST_DEVIATION_FACTOR = 4.0
_DEVIATION_FACTORS = (0.5, 64)
_KEY = re.compile(
    r"(?P<point>rank (?P<rank>\d+), lam (?P<lam>\S+), gate (?P<gate>\S+), [^,]+, split) 0"
)


def grows_out_of(lower: int, rank: int) -> bool:
    """Whether ``rank`` begins at the optimum of ``lower``. If not, it takes a whole search."""
    return rank <= 2 * max(lower, 2)


def _warm_start(walked: Sequence[Trial], lams: Lams, split: int) -> WarmStart:
    """Return a start for one split from the trials so far, of which one at least succeeded."""
    recent = [trial for trial in walked if not trial.error][-N_OPTIMA:]
    totals = [lam + (gate or 0) for lam, gate, *_ in (*(trial.lams for trial in recent), lams)]
    optima = [trial.points[split].result for trial in recent]
    return warm_start(recent[0].splits[split].problem, optima, totals)


@dataclass
class Paths(BaseSweep):
    """The paths of one sweep.

    If there is a gate but the grid has no values for it, ``gate_lam`` first equals ``lam``, and
    then is searched over the same values. Any search for ``deviation_factor`` follows that.
    With one, each further rank begins at the penalties that were best for the rank below.

    Attributes
    ----------
    has_levelled_off
        Whether the ranks ended because one more gained nothing.
    """

    has_levelled_off: bool = False

    def walk_all(self) -> Workflow[None]:
        grid = self.grid
        self._plan(len(grid.ranks))
        self.on_progress(Progress("Sweeping", "", 0, self._n_planned))
        yield from self._climb_all(grid.ranks)
        if grid.further_ranks:
            yield from self._extend()
        if grid.further_ranks or grid.automatic:
            yield from self._descend()
        # In a table so small, a penalty can hide components that differ only in their slopes.
        if sample_size(self.splits[0].problem) is None:
            yield from self._search_again(self._less_penalized(self.best), "lower ")
        # After rough fits, the refit to all rows does this search, once instead of once a fold.
        if not self.splits[0].rough:
            yield from self._search_again(self.best)
        self._adopt_stored_points()

    def left_out(self) -> list[str]:
        grid, tried = self.grid, {rank for rank, _ in self.trials}
        parts = ranks_named(sorted({*grid.ranks, *(rank for rank, _ in self.unfinished)} - tried))
        if grid.further_ranks and not self.has_levelled_off and max(tried) < grid.further_ranks[-1]:
            parts.append(f"any further ranks up to {grid.further_ranks[-1]}")
        if begun := sorted({rank for rank, _ in self.unfinished} & tried):
            parts.append(f"other penalties or optima at {ranks_named(begun)[0]}")
        return parts

    @property
    def _series(self) -> list[Lams]:
        """The other penalties of each series of paths. Their ``lam`` has no meaning."""
        gate_lams: Sequence[float | None] = self.grid.gate_lams or ()
        pairs = product(gate_lams or [None], self.grid.profile_lams)
        return [Lams(0.0, gate_lam, None, profile_lam) for gate_lam, profile_lam in pairs]

    @property
    def _path_length(self) -> int:
        n_lams = len(self.grid.lams)
        return min(n_lams, _USUAL_LENGTH) if self.grid.automatic else n_lams

    def _plan(self, n_ranks: int) -> None:
        self._n_planned = self._n_done + n_ranks * self._path_length * len(self._series)

    def _best_of_ranks(self) -> list[Trial]:
        """Return each rank's best trial, by ascending rank."""
        ranks = sorted({rank for rank, _ in self.trials})
        return [
            choice.best_trial([t for t in self.trials.values() if t.rank == rank]) for rank in ranks
        ]

    def _extend(self) -> Workflow[None]:
        """Try further ranks while they gain."""
        for rank in (*self.grid.further_ranks, None):
            self.has_levelled_off = yield from choice.has_levelled_off(self._best_of_ranks())
            if self.has_levelled_off or rank is None:
                break
            self._plan(1)
            yield from self._climb_all([rank])

    def _leader(self) -> Workflow[Trial]:
        """Return the best trial of the least rank that ties with the best of all."""
        of_ranks = self._best_of_ranks()
        errors = yield from choice.paired_errors(of_ranks, choice.best_trial(of_ranks))
        return choice.least_loss(of_ranks, errors)

    def _descend(self) -> Workflow[None]:
        """Give the rank below the leader its chance, for as long as that takes the lead.

        It is added if the grid may extend and has skipped it. It is also fitted from the leader:
        on the way up, a surplus component may have come before a rare one, and kept its place.
        """
        above = None
        while (leader := (yield from self._leader())).rank != above and not leader.error:
            above = leader.rank
            ranks = sorted({rank for rank, _ in self.trials})
            if above - 1 not in ranks:
                # At a high rank, one shrunk component fewer changes too little to be worth a path.
                is_final = above == ranks[-1] or leader.row["deviation_factor"] > 0
                if above == ranks[0] or not self.grid.further_ranks:
                    return
                if is_final and above - 2 not in ranks:
                    return
                self._plan(1)
                yield from self._climb_all([above - 1])
            if above > 2:
                self._n_planned = self._n_done + 1
                starts = [point.result.params for point in leader.points]
                yield from self._fit(above - 1, leader.lams, point_from_above, starts, "above", 1)

    def _adopt_stored_points(self) -> None:
        """Add the points that a checkpoint holds from a release that walked the grid otherwise."""
        values = {f"{lam:.9g}": lam for lam in (*self.grid.lams, *(self.grid.gate_lams or ()))}
        gating = self.splits[0].problem.settings.has_gate_lam
        for key in sorted(self.stored.keys() - self._keys):
            if not (found := _KEY.fullmatch(key)) or found["lam"] not in values:
                continue
            lams = Lams(values[found["lam"]], values.get(found["gate"], 0.0) if gating else None)
            results = [self.stored.get(f"{found['point']} {k}") for k in range(len(self.splits))]
            if all(results):
                self._keep(int(found["rank"]), lams, [result for result in results if result])

    def _climb_all(self, ranks: Sequence[int]) -> Workflow[None]:
        lower = [trial for trial in self._best_of_ranks() if trial.rank < ranks[0]]
        yield [self._climb(ranks, lower[-1] if lower else None, g) for g in self._series]

    def _climb(self, ranks: Sequence[int], lower: Trial | None, given: Lams) -> Workflow[None]:
        """Walk the path of each rank. Given values are all fitted, so there no path need wait."""
        if not ranks:
            return
        rank, *higher = ranks
        lower = None if lower is None or lower.error else lower
        shrinks = self.grid.searches_deviations and rank > 1
        path = self._path(
            given._replace(deviation_factor=_FIRST_DEVIATION_FACTOR if shrinks else None)
        )
        is_tuned = False
        if lower and lower.lams.deviation_factor and self.grid.automatic:
            own_gate_lam = lower.gate_lam if given.gate_lam is None else given.gate_lam
            path = self._path(
                lower.lams._replace(gate_lam=own_gate_lam, profile_lam=given.profile_lam)
            )
            is_tuned = True
        starts = None
        if lower and grows_out_of(lower.rank, rank):
            starts = [point.result.params for point in lower.points]
        cost = (_COLD_COST + self._path_length) * len(ranks)
        first = self._first_lams(rank, path, lower)
        origin = yield from self._fit(rank, first, first_point, starts, "path", cost)
        if self.grid.automatic:
            best = yield from self._walk_rank(origin, path, is_tuned)
            yield [self._climb(higher, best, given)]
        else:
            yield [self._climb(higher, origin, given), self._walk_rank(origin, path)]

    def _path(self, like: Lams) -> list[Lams]:
        tied = self.splits[0].problem.settings.has_gate_lam and like.gate_lam is None
        return [
            like._replace(lam=lam, gate_lam=lam if tied else like.gate_lam)
            for lam in self.grid.lams
        ]

    def _values_around(self, value: float | None) -> Sequence[float]:
        """Return the values for the gate's or the shared part's penalty, which has ``value`` now.

        The loss changes slowly with both, so a search for both takes every second one.
        """
        lams = list(self.grid.lams)
        is_coarse = self.grid.automatic and self.grid.searches_deviations
        return lams[lams.index(value or 0) % 2 :: 2] if is_coarse else lams

    def _shared_path(self, origin: Lams) -> list[Lams]:
        """Return the points that differ from ``origin`` in the shared part's penalty alone."""
        of_deviations = origin.lam * (origin.deviation_factor or 0)
        least, most = _DEVIATION_FACTORS
        return [
            origin
            if lam == origin.lam
            else origin._replace(lam=lam, deviation_factor=float(f"{of_deviations / lam:.3g}"))
            for lam in self._values_around(origin.lam)
            if lam == origin.lam or 0 < least * lam <= of_deviations <= most * lam
        ]

    def _first_lams(self, rank: int, path: Sequence[Lams], lower: Trial | None) -> Lams:
        if len(self.grid.ranks) == rank == 1 and not self.grid.automatic:
            return path[0]
        wanted = noise_level(self.splits[0].problem.having(rank=rank))
        if lower and self.grid.automatic:
            # Where the loss is flat, the largest penalty converges soonest and overfits least.
            wanted = min(wanted, choice.largest_tying_lam(self.trials.values(), lower))
        return path[self.grid.lams.index(nearest(self.grid.lams, wanted))]

    def _walk_rank(
        self, origin: Trial, path: Sequence[Lams], is_tuned: bool = False
    ) -> Workflow[Trial]:
        """Walk along each penalty in turn, and then along ``lam`` again.

        That last walk is not needed if the others began where a lower rank had them tuned.
        """
        best = yield from self._walk_both_ways(origin, path, "path")
        searches_gate = origin.gate_lam is not None and self.grid.gate_lams is None
        searches_gate &= origin.rank > 1
        if searches_gate:
            self._n_planned += self._path_length - 1
            values = self._values_around(best.gate_lam)
            along_gate_lam = [best.lams._replace(gate_lam=value) for value in values]
            best = yield from self._walk_both_ways(best, along_gate_lam, "gate")
        if origin.lams.deviation_factor:
            self._n_planned += self._path_length - 1
            best = yield from self._walk_both_ways(best, self._shared_path(best.lams), "shared")
        if (searches_gate or origin.lams.deviation_factor) and not is_tuned:
            self._n_planned += self._path_length - 1
            best = yield from self._walk_both_ways(best, self._path(best.lams), "responses")
        return best

    def _walk_both_ways(self, origin: Trial, path: Sequence[Lams], stage: str) -> Workflow[Trial]:
        """Walk away from ``origin``, which is on ``path``, and return the best trial met."""
        k = path.index(origin.lams)
        up, down = yield [
            self._walk(origin, steps, stage) for steps in (path[:k][::-1], path[k + 1 :])
        ]
        self._n_planned += len(up) + len(down) - 1 - self._path_length
        return choice.best_trial([*up, *down])

    def _walk(self, origin: Trial, steps: Sequence[Lams], stage: str) -> Workflow[list[Trial]]:
        walked = [origin]
        for k, lams in enumerate(steps):
            if self.grid.automatic and choice.has_turned(walked, lams > walked[-1].lams):
                break
            starts = None
            if not all(trial.error for trial in walked):
                starts = [_warm_start(walked, lams, split) for split in range(len(self.splits))]
            cost = min(len(steps) - k, self._path_length)
            task = next_point if starts else first_point
            walked.append((yield from self._fit(origin.rank, lams, task, starts, stage, cost)))
        return walked

    def _less_penalized(self, best: Trial) -> Trial | None:
        """Return a trial with a somewhat lower ``lam`` on the path of ``best``, if there is any."""
        path = self._path(best.lams)
        below = (self.trials.get((best.rank, lams)) for lams in path if lams.lam < best.lam)
        wanted = _LOWER_LAM * best.lam
        return min(filter(None, below), key=lambda trial: abs(trial.lam - wanted), default=None)

    def _search_again(self, known: Trial | None, prefix: str = "") -> Workflow[None]:
        """Search at a known point, and walk anew from it if that finds a lower objective.

        A path stays in the basin where it began, though another penalty may open a better one.
        ``prefix`` keeps the fits of two such searches apart in a checkpoint.
        """
        if known is None or known.rank == 1 or known.error:
            return
        self._n_planned = self._n_done + 1
        stage = f"{prefix}check"
        trial = yield from self._fit(known.rank, known.lams, searched_point, known.points, stage, 1)
        if trial.row["objective"] < known.row["objective"]:
            self._n_planned += self._path_length - 1
            path = self._path(known.lams)
            yield from self._walk_both_ways(trial, path, f"{prefix}second path")
