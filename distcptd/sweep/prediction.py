"""The sweep of ``preset="prediction"``: few fits, tuned along one setting after another.

It has two forms of model. One has very many components, which share their slopes and are held
together by the nuclear norm. The other, the paper's, has a few with slopes of their own. Its points
are those that have a ``deviation_factor``, and it is only tuned if a first fit comes close.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from distcptd.data.encoding.variables import Encoding
from distcptd.engine.scheduling.workflows import Workflow
from distcptd.rows.tasks import Task
from distcptd.settings.fit import FitSettings
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.problem import Problem
from distcptd.solver.search import high_rank
from distcptd.solver.search.lam_range import noise_level
from distcptd.solver.search.path import Split, first_point, next_point, point_of_high_rank
from distcptd.solver.search.stages import Start
from distcptd.solver.search.warm import WarmStart
from distcptd.sweep import choice
from distcptd.sweep.grid import Lams, nearest
from distcptd.sweep.points import BaseSweep, ranks_named
from distcptd.sweep.trials import Trial

# Up to so many numbers get curves, beyond the second bound only the simplest. All pairs of
# predictors get an interaction if that takes no more than so many columns.
_MOST_CURVED, _MOST_WITH_ALL_KNOTS, _MOST_PRODUCTS = 300, 32, 16
# Each penalty's first value, times the number of rows, and the factor between two of its values.
_FIRST = {"profile_lam": (4, 2), "gate_lam": (24, 2), "lam": (40, 3)}
_PENALTIES, _N_STEPS = ("lam", "gate_lam", "profile_lam"), 8
# Penalties are first tuned at this rank, or at one that leaves a component so many rows.
_FIRST_RANK, _ROWS_FOR_A_COMPONENT = 64, 16
# Higher ranks than that keep within the first number of parameters, and all within the second.
_MOST_RANK, _CHEAP_PARAMETERS, _MOST_PARAMETERS = 512, 3 * 2**20, 2**24
# A walk goes on while a step adds this share to the gain over rank 1.
_LEAST_GAIN = 2e-3
# The paper's form: its ranks, its first one, its starts, and the factor between its values of lam.
_FEW, _FIRST_OF_FEW, _N_STARTS, _FINE_FACTOR = (2, 3, 4, 6, 8, 12, 16), 4, 4, 1.4
# With more rows than this, half the starts do.
_MANY_ROWS = 5000
# It is tuned if its first fit has this share of the other form's gain.
_CLOSE = 0.95
_USUAL_POINTS = 14


def with_effects_for_prediction(
    settings: FitSettings, grid: SweepSettings, encoding: Encoding
) -> FitSettings:
    """Add the curves and the interactions that cost little, unless the user has said which."""
    predictors = encoding.predictors
    chosen: dict[str, Any] = {} if predictors else {"gating": False}
    if 0 < (n_numbers := sum(not v.levels for v in predictors)) <= _MOST_CURVED:
        chosen["splines"] = ["*"]
        if n_numbers > _MOST_WITH_ALL_KNOTS:
            chosen["n_knots"] = 3
    widths = np.array([v.width for v in predictors])
    if 0 < (widths.sum() ** 2 - widths @ widths) / 2 <= _MOST_PRODUCTS:
        chosen["interactions"] = [[a.name, b.name] for a, b in combinations(predictors, 2)]
    return replace(settings, **{k: value for k, value in chosen.items() if k not in grid._given})


def _series(first: float, factor: float) -> list[float]:
    return [float(f"{first * factor**k:.3g}") for k in range(-_N_STEPS, _N_STEPS + 1)]


@dataclass
class PredictionSweep(BaseSweep):
    """A walk from the best point so far, along one setting at a time, for as long as that gains.

    Values that the user gave are all tried. ``names`` are those of the predictors.
    """

    names: Sequence[str] = ()

    def walk_all(self) -> Workflow[None]:
        values = self._values(few=False)
        self._n_planned = _USUAL_POINTS
        lam, gate_lam, profile_lam = (values[name][len(values[name]) // 2] for name in _PENALTIES)
        lams = Lams(lam, gate_lam, None, profile_lam)
        if (yield from self._point(1, lams)).error:
            return
        wanted = min(_FIRST_RANK, self._problem.effective_rows / _ROWS_FOR_A_COMPONENT)
        rank = nearest([rank for rank in values["rank"] if rank > 1] or [1], wanted)
        many = yield from self._tuned((yield from self._point(rank, lams)))
        values = self._values(few=True)
        if self._shares_slopes and values["rank"] and high_rank.suits_batches(self._problem):
            self._n_planned = self._n_done + 1
            lam = nearest(values["lam"], noise_level(self._problem))
            lams = Lams(lam, many.gate_lam, 1.0, values["profile_lam"][0])
            few = yield from self._point(nearest(values["rank"], _FIRST_OF_FEW), lams)
            if self._gain(few) > _CLOSE * self._gain(many):
                self._n_planned += _USUAL_POINTS
                yield from self._tuned(few)

    def chosen(self, errors: np.ndarray, rule: str) -> Trial:
        """Take the least loss. But rank 1, if it is allowed, must be beaten beyond chance."""
        tried, ranks = list(self.trials.values()), self._values(few=False)["rank"]
        if 1 in ranks and self._gain(self.best) <= 2 * errors[0]:
            return choice.best_trial([trial for trial in tried if trial.rank == 1])
        places = [k for k, t in enumerate(tried) if not t.error and (t.rank > 1 or 1 in ranks)]
        places = places or [0]  # nothing else has ended
        allowed = [tried[k] for k in places]
        if rule == "one_se":
            return choice.simplest_within_error(allowed, errors[places])
        return choice.best_trial(allowed)

    def problem_at(self, problem: Problem, lams: Lams) -> Problem:
        if lams.deviation_factor:
            n_init = _N_STARTS // (2 if problem.design.n_rows > _MANY_ROWS else 1)
            return problem.having(n_init=n_init) if self._is_open("n_init") else problem
        if self._shares_slopes:
            design = replace(problem.design, shared=np.ones_like(problem.design.shared))
            problem = replace(problem, design=design).having(shared=list(self.names))
        return high_rank.by_tiles(problem) if high_rank.suits_batches(problem) else problem

    def refit(self, whole: Problem, chosen: Trial) -> Task[Start]:
        """Make it as the point's own was made, unless the time is up."""
        if chosen.rank == 1 or chosen.lams.deviation_factor:
            return (yield from super().refit(whole, chosen))
        own, origin = (
            whole.taken_from(trial.splits[0].problem, trial.points[0].result.params)
            for trial in (chosen, self._origin(chosen.rank, chosen))
        )
        if self._problem.subset.fold is None or whole.is_late:
            return Start(own)
        result = yield from high_rank.fit(whole, origin)
        if not high_rank.suits_batches(whole):
            return Start(result.params)
        return Start(
            own if whole.is_late else (yield from high_rank.with_zeros(whole, result.params))
        )

    def left_out(self) -> list[str]:
        tried = {rank for rank, _ in self.trials}
        least = max(tried) if self._is_open("rank") else 0
        untried = [r for r in self._values(few=False)["rank"] if r not in tried and r > least]
        return [*ranks_named(untried), "the rest of the penalties' tuning"]

    @property
    def _problem(self) -> Problem:
        return self.splits[0].problem

    @property
    def _rank_one(self) -> Trial:
        return next(iter(self.trials.values()))

    def _gain(self, trial: Trial) -> float:
        return self._rank_one.score - trial.score

    def _is_open(self, name: str) -> bool:
        return name not in self.grid.given

    @cached_property
    def _shares_slopes(self) -> bool:
        """Whether it is left to the sweep which slopes the components share, if they have any."""
        is_open = self._is_open("shared") and self._is_open("deviation_factor")
        return is_open and bool(len(self._problem.design.acting_columns))

    def _on(self, split: Split, lams: Lams) -> Lams:
        """The best nuclear norm is a prior, whose weight against the mean loss falls as 1 / n."""
        ratio = split.problem.design.n_rows / split.problem.n_rows
        return lams._replace(profile_lam=ratio * lams.profile_lam)

    def _splits_for(self, lams: Lams) -> Sequence[Split]:
        splits = []
        for split in self.splits:
            assert split.held_out
            # All points are scored by one kernel, so that their losses can be paired.
            by_runs = split.held_out.subset.by_runs and not high_rank.suits_batches(split.problem)
            held_out = replace(
                split.held_out, subset=replace(split.held_out.subset, by_runs=by_runs)
            )
            splits.append(Split(self.problem_at(split.problem, lams), held_out, rough=True))
        return splits

    def _values(self, few: bool) -> dict[str, list[Any]]:
        """Return the values that each setting may take in one of the two forms, ascending."""
        problem, grid = self._problem, self.grid
        values: dict[str, list[Any]] = {
            name: _series(first / problem.effective_rows, factor)
            for name, (first, factor) in _FIRST.items()
        }
        of_a_component = (1 + problem.n_columns) * problem.design.n_levels.sum()
        most = np.clip(_CHEAP_PARAMETERS // of_a_component, _FIRST_RANK, _MOST_RANK)
        if high_rank.suits_batches(problem):
            most = min(
                most, _MOST_RANK // 2
            )  # each fit begins anew, and the last doubling costs most
        most = min(most, _MOST_PARAMETERS // of_a_component, problem.n_rows // 4)
        most = int(grid.max_rank or max(most, 2))
        top = grid.max_rank or max(most // _FIRST_RANK * _FIRST_RANK, 1)
        values["rank"] = sorted({1 << k for k in range(most.bit_length())} | {top})
        if few:
            values["rank"] = [rank for rank in _FEW if rank <= most]
            values["lam"], values["profile_lam"] = (
                _series(noise_level(problem), _FINE_FACTOR),
                [0.0],
            )
        if not problem.lasso.any():
            values["lam"] = values["gate_lam"] = [0.0]
        elif not len(problem.design.acting_columns):
            values["lam"] = [values["lam"][_N_STEPS]]
        if not problem.settings.gating:
            values["gate_lam"] = [None]
        ranks = [rank for rank in grid.ranks if not few or 1 < rank <= _FEW[-1]]
        given = zip(
            (*_PENALTIES, "rank"),
            (grid.lams, grid.gate_lams, grid.profile_lams, ranks),
            strict=True,
        )
        return values | {name: sorted(own or ()) for name, own in given if not self._is_open(name)}

    def _tuned(self, trial: Trial) -> Workflow[Trial]:
        """Tune the penalties and then the rank. Warm starts are cheap enough to tune once more."""
        for name in _PENALTIES[::-1]:
            trial = yield from self._walk(trial, name)
        grown = yield from self._walk(trial, "rank")
        if grown.rank != trial.rank and grown.lams.deviation_factor:
            return (yield from self._walk(grown, "lam"))
        if grown.rank != trial.rank and not high_rank.suits_batches(self._problem):
            # The best value stays or falls, and a larger one would take long to lose components.
            values = self._values(few=False)["profile_lam"]
            lower = [value for value in values[::-1] if value < grown.lams.profile_lam]
            return (yield from self._steps(grown, "profile_lam", lower))
        return grown

    def _walk(self, origin: Trial, name: str) -> Workflow[Trial]:
        """Return the best trial met on the way from ``origin``, up and down one setting."""
        values = self._values(few=bool(origin.lams.deviation_factor))[name]
        if origin.rank == 1 and name in ("profile_lam", "gate_lam"):
            return origin
        k = values.index(origin.rank if name == "rank" else getattr(origin.lams, name))
        up, down = (self._steps(origin, name, way) for way in (values[k + 1 :], values[:k][::-1]))
        if not self._is_open(name) or (name != "rank" and high_rank.suits_batches(self._problem)):
            return choice.best_trial((yield [up, down]))
        # Here one fit keeps all cores busy, so the way down is taken only if it is needed.
        best = yield from up
        return best if best is not origin else (yield from down)

    def _steps(self, best: Trial, name: str, values: Sequence[Any]) -> Workflow[Trial]:
        for value in values:
            if name == "rank":
                trial = yield from self._point(value, best.lams, best)
            else:
                trial = yield from self._point(best.rank, best.lams._replace(**{name: value}), best)
            is_worthwhile = best.score - trial.score > _LEAST_GAIN * abs(self._gain(best))
            is_worthwhile &= not choice.ties(best, trial)
            best = trial if trial.score < best.score else best
            if self._is_open(name) and not is_worthwhile:
                break
        return best

    def _point(self, rank: int, lams: Lams, neighbour: Trial | None = None) -> Workflow[Trial]:
        """Fit a point, unless it is known, from the best start that its ``neighbour`` gives."""
        lams = lams._replace(profile_lam=0.0) if rank == 1 else lams
        if known := self.trials.get((rank, lams)):
            return known
        task: Any = first_point
        starts: list[Any] | None = None
        if rank > 1 and not lams.deviation_factor:
            task = point_of_high_rank
            starts = [point.result.params for point in self._origin(rank, neighbour).points]
        elif neighbour and not neighbour.error and neighbour.rank <= rank:
            starts = [point.result.params for point in neighbour.points]
            if neighbour.rank == rank:
                task, starts = next_point, list(map(WarmStart, starts))
        return (yield from self._fit(rank, lams, task, starts, "prediction", 1))

    def _origin(self, rank: int, neighbour: Trial | None) -> Trial:
        """Return the trial that many components grow out of: the ``neighbour``, if they can."""
        if neighbour and not (neighbour.error or neighbour.rank > rank):
            return self._rank_one if high_rank.suits_batches(self._problem) else neighbour
        return self._rank_one
