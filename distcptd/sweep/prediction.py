"""The sweep of ``preset="prediction"``: few fits of high rank, tuned one setting after another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcptd.engine.scheduling.workflows import Workflow
from distcptd.model.params import Params
from distcptd.rows.tasks import Task
from distcptd.solver.problem import Problem
from distcptd.solver.search import high_rank
from distcptd.solver.search.lam_range import noise_level
from distcptd.solver.search.path import Split, first_point, point_of_high_rank
from distcptd.solver.search.stages import Start
from distcptd.sweep import choice
from distcptd.sweep.grid import Lams
from distcptd.sweep.points import Points, ranks_named
from distcptd.sweep.trials import Trial

# Times the number of rows: the first value of each penalty, and the factor between two values.
_FIRST = {"profile_lam": (8, 2), "gate_lam": (24, 2), "lam": (40, 3)}
_N_STEPS = 8
# Penalties are first tuned at this rank, or at one that leaves a component so many rows.
_FIRST_RANK, _ROWS_FOR_A_COMPONENT = 64, 16
_MOST_RANK, _MOST_PARAMETERS = 512, 2**23
# A walk goes on while a step adds this share to the gain over rank 1.
_LEAST_GAIN = 2e-3
# Components with slopes of their own are first tried at this rank, and with this factor.
_RANK_WITH_DEVIATIONS, _DEVIATION_FACTOR = 4, 1.0
_USUAL_POINTS = 14


def _series(first: float, factor: float) -> list[float]:
    return [float(f"{first * factor**k:.3g}") for k in range(-_N_STEPS, _N_STEPS + 1)]


@dataclass
class ForPrediction(Points):
    """A walk from the best point so far, along one setting at a time, for as long as that gains.

    Values that the user gave are all tried. ``names`` are those of the predictors.
    """

    names: Sequence[str] = ()

    @property
    def _problem(self) -> Problem:
        return self.splits[0].problem

    def _is_open(self, name: str) -> bool:
        return name not in self.grid.given

    @cached_property
    def _shares_slopes(self) -> bool:
        """Whether a point without a ``deviation_factor`` has the same slopes in all components."""
        is_open = self._is_open("shared") and self._is_open("deviation_factor")
        return is_open and bool(len(self._problem.design.acting_columns))

    def problem_at(self, problem: Problem, lams: Lams) -> Problem:
        if self._shares_slopes and not lams.deviation_factor:
            design = replace(problem.design, shared=np.ones_like(problem.design.shared))
            problem = replace(problem, design=design).having(shared=list(self.names))
        return high_rank.by_tiles(problem) if high_rank.suits_batches(problem) else problem

    def _splits_for(self, lams: Lams) -> Sequence[Split]:
        splits = []
        for split in self.splits:
            assert split.held_out
            problem = self.problem_at(split.problem, lams)
            subset = replace(split.held_out.subset, by_runs=problem.subset.by_runs)
            splits.append(Split(problem, replace(split.held_out, subset=subset), rough=True))
        return splits

    @cached_property
    def _values(self) -> dict[str, list[Any]]:
        """The values that each setting may take, ascending."""
        problem, grid = self._problem, self.grid
        values: dict[str, list[Any]] = {
            name: _series(first / problem.effective_rows, factor)
            for name, (first, factor) in _FIRST.items()
        }
        if not problem.lasso.any():
            values["lam"] = values["gate_lam"] = [0.0]
        elif not len(problem.design.acting_columns):
            values["lam"] = [values["lam"][_N_STEPS]]
        if not problem.settings.gating:
            values["gate_lam"] = [None]
        given = {"lam": grid.lams, "gate_lam": grid.gate_lams, "profile_lam": grid.profile_lams}
        values |= {name: sorted(given[name] or ()) for name in given if not self._is_open(name)}
        of_a_component = (1 + problem.n_columns) * problem.design.n_levels.sum()
        most = min(_MOST_PARAMETERS // of_a_component, problem.n_rows // 4, _MOST_RANK)
        ranks = [1 << k for k in range(int(grid.max_rank or max(most, 1)).bit_length())]
        values["rank"] = (
            sorted({*ranks, grid.max_rank or 1}) if self._is_open("rank") else list(grid.ranks)
        )
        return values

    def walk_all(self) -> Workflow[None]:
        values = self._values
        self._n_planned = _USUAL_POINTS
        first = {name: each[len(each) // 2] for name, each in values.items()}
        lams = Lams(first["lam"], first["gate_lam"], None, first["profile_lam"])
        one = yield from self._fit(1, lams._replace(profile_lam=0.0), first_point, None, "one", 1)
        if one.error:
            return
        wanted = min(_FIRST_RANK, self._problem.effective_rows / _ROWS_FOR_A_COMPONENT)
        ranks = [rank for rank in values["rank"] if rank > 1] or [1]
        rank = min(ranks, key=lambda rank: abs(np.log(rank / wanted)))
        leader, *others = yield [self._point(rank, lams), *self._with_deviations(lams)]
        leader = yield from self._tuned(leader)
        for other in others:
            if other.score < leader.score:
                yield from self._tuned(other)

    def _with_deviations(self, lams: Lams) -> list[Workflow[Trial]]:
        """Return the fit of a few components that differ in their slopes too, if that may be."""
        problem = self._problem
        if not (self._shares_slopes and high_rank.suits_batches(problem)):
            return []
        noise = noise_level(problem) + 1e-150
        lam = min(self._values["lam"], key=lambda lam: abs(np.log((lam + 1e-150) / noise)))
        rank = min(self._values["rank"], key=lambda rank: abs(rank - _RANK_WITH_DEVIATIONS))
        lams = lams._replace(lam=lam, deviation_factor=_DEVIATION_FACTOR)
        return [self._point(rank, lams)] if rank > 1 and lam else []

    def _gain(self, trial: Trial) -> float:
        return next(iter(self.trials.values())).score - trial.score

    def _tuned(self, trial: Trial) -> Workflow[Trial]:
        for name in ("profile_lam", "gate_lam", "lam"):
            trial = yield from self._walk(trial, name)
        grown = yield from self._walk(trial, "rank")
        if grown.rank != trial.rank:
            grown = yield from self._walk(grown, "profile_lam")
        return grown

    def _walk(self, origin: Trial, name: str) -> Workflow[Trial]:
        """Return the best trial met on the way from ``origin``, up and down one setting."""
        values = self._values[name]
        if origin.rank == 1 and name in ("profile_lam", "gate_lam"):
            return origin
        k = values.index(origin.rank if name == "rank" else getattr(origin.lams, name))
        up, down = (self._steps(origin, name, way) for way in (values[k + 1 :], values[:k][::-1]))
        if name != "rank" or not self._is_open(name):
            return choice.best_trial((yield [up, down]))
        best = yield from up
        return best if best is not origin else (yield from down)

    def _steps(self, best: Trial, name: str, values: Sequence[Any]) -> Workflow[Trial]:
        for value in values:
            if name == "rank":
                trial = yield from self._point(value, best.lams, best)
            else:
                trial = yield from self._point(best.rank, best.lams._replace(**{name: value}), best)
            is_worthwhile = best.score - trial.score > _LEAST_GAIN * abs(self._gain(best))
            best = trial if trial.score < best.score else best
            if self._is_open(name) and not is_worthwhile:
                break
        return best

    def _point(self, rank: int, lams: Lams, neighbour: Trial | None = None) -> Workflow[Trial]:
        if rank == 1:
            lams = lams._replace(profile_lam=0.0)
        if known := self.trials.get((rank, lams)):
            return known
        if rank == 1:
            return (yield from self._fit(1, lams, first_point, None, "one", 1))
        origin = self._origin(rank, neighbour)
        starts: list[Params] = [point.result.params for point in origin.points]
        return (yield from self._fit(rank, lams, point_of_high_rank, starts, "prediction", 1))

    def left_out(self) -> list[str]:
        ranks = {rank for rank, _ in self.trials}
        values = self._values["rank"]
        untried = [
            r for r in values if r not in ranks and (r > max(ranks) or not self._is_open("rank"))
        ]
        return [*ranks_named(untried), "the rest of the penalties' tuning"]

    def refit(self, whole: Problem, chosen: Trial) -> Task[Start]:
        """Make it as the point's own was made, unless the time is up."""
        own, origin = (
            whole.taken_from(trial.splits[0].problem, trial.points[0].result.params)
            for trial in (chosen, self._origin(chosen.rank, chosen))
        )
        if chosen.rank == 1 or self._problem.subset.fold is None or whole.is_late:
            return Start(own)
        result = yield from high_rank.fit(whole, origin)
        return Start(own if whole.is_late and high_rank.suits_batches(whole) else result.params)

    def _origin(self, rank: int, neighbour: Trial | None) -> Trial:
        """Return the trial that a fit starts from: its ``neighbour`` if it can, or that of rank 1."""
        if neighbour and not (
            neighbour.error or neighbour.rank > rank or high_rank.suits_batches(self._problem)
        ):
            return neighbour
        return next(iter(self.trials.values()))
