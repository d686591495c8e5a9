"""A whole sweep: load once, walk the paths, choose, and refit."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from distcptd.engine import intake
from distcptd.engine.backends import open_crew, uses_pool
from distcptd.engine.plans import Job, Plan, carry_out
from distcptd.engine.runners import Pool, Shards
from distcptd.errors import ConvergenceWarning, GridWarning, InputError, warn
from distcptd.model.sums import VALIDATION, Rows
from distcptd.solver import fit as solver
from distcptd.solver.descent import Descent
from distcptd.solver.path import best_start
from distcptd.solver.problem import Design, Problem, count, describe
from distcptd.solver.protocol import Progress, Task, together
from distcptd.solver.settings import Settings
from distcptd.sweep import folds, results
from distcptd.sweep.grid import Grid, automatic_lams, default_cv
from distcptd.sweep.paths import Paths
from distcptd.sweep.results import Split, Trial
from distcptd.workflow import fitting
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input
from distcptd.workflow.spec import Spec


@dataclass(frozen=True)
class Swept:
    """The chosen model, the table of :data:`results.COLUMNS`, and what judged its rows."""

    best: Fitted
    table: np.ndarray
    judged_by: str


def _check_judge(data: Input, grid: Grid, validation: Input | None) -> None:
    if validation is not None:
        if grid.cv is not None or data.roles.groups:
            raise InputError("Give either a validation set, or cv and groups, not both.")
    elif grid.cv == "bic" and data.roles.groups:
        raise InputError("groups has no effect with cv='bic', which holds out no rows.")
    elif data.source.is_counted:
        grid.split_for(data.source.n_rows)


def _split(design: Design, settings: Settings, fold: int) -> Task[Split]:
    problem = yield from describe(design, settings, Rows(fold=fold))
    return Split(problem, (yield from count(design, Rows(fold=fold, held_out=True))))


def _splits(whole: Problem, cv: int | float | None, validated: bool) -> Task[list[Split]]:
    design = whole.design
    if cv is not None:
        n_splits = cv if isinstance(cv, int) else 1
        return (yield from together([_split(design, whole.settings, k) for k in range(n_splits)]))
    return [Split(whole, (yield from count(design, Rows(VALIDATION))) if validated else None)]


def _lams(whole: Problem, grid: Grid) -> Task[Sequence[float]]:
    if not isinstance(grid.lams, int):
        return grid.lams
    largest = yield from solver.largest_lam(whole)
    noise = solver.noise_level(whole.having(rank=1))
    smallest = solver.smallest_lam(whole.having(rank=max(grid.ranks)))
    return automatic_lams(grid.lams, largest, noise, smallest)


def _final(problem: Problem, chosen: Trial, refit: bool) -> Plan[tuple[Descent, int]]:
    pairs = zip(chosen.splits, chosen.points, strict=True)
    others = [problem.from_stored(s.problem.to_stored(p.descent.params)) for s, p in pairs]
    if refit:
        return (yield from fitting.finish(problem, Job("search", best_start, (problem, others))))
    return chosen.points[0].descent, chosen.points[0].n_best_starts


def _warn(trials: Sequence[Trial], chosen: Trial, grid: Grid, lams: Sequence[float]) -> None:
    if failed := [trial for trial in trials if trial.error]:
        message = f"{len(failed)} of {len(trials)} points failed; the first with {failed[0].error}"
        warn(message, ConvergenceWarning)
    advice = []
    if len(lams) > 1 and chosen.lam == lams[-1] > 0:
        advice.append(f"lam={chosen.lam:.3g} is the smallest tried, so try smaller lams")
    elif len(lams) > 1 and chosen.lam == lams[0]:
        if any(point.descent.params.logits[1:].any() for point in chosen.points):
            advice.append(f"lam={chosen.lam:.3g} is the largest tried, so try larger lams")
        elif not chosen.row["n_selected"]:
            advice.append(f"lam={chosen.lam:.3g} is the largest tried: no predictor seems to help")
    if len(grid.ranks) > 1 and chosen.rank == grid.ranks[-1]:
        advice.append(f"rank {chosen.rank} is the largest tried, so try larger ranks")
    if advice:
        warn(f"The best point is on the edge of the grid: {'; '.join(advice)}.", GridWarning)


def _serial_seconds(data: Input, spec: Spec, grid: Grid, validated: bool) -> float:
    source = data.source
    n_rows = source.n_rows if source.is_counted else round(source.n_cells / len(source.kinds))
    cv = None if validated else grid.cv or default_cv(n_rows)
    n_lams = grid.lams // 2 if isinstance(grid.lams, int) else len(grid.lams)
    each = (
        fitting.driver_seconds(data, r, 30 * n_lams + 100 * spec.settings.n_init * (r > 1))
        for r in grid.ranks
    )
    return sum(each) * (cv if isinstance(cv, int) else 1)


def _judge(cv: int | float | None, validated: bool, groups: str | None) -> str:
    if cv is None:
        return "the validation set" if validated else "BIC"
    split = f"{cv} folds" if isinstance(cv, int) else f"a held-out {cv:.0%}"
    return f"{split}, grouped by {groups}" if groups else split


def sweep(data: Input, spec: Spec, grid: Grid, validation: Input | None = None) -> Swept:
    if grid.gate_lams is not None:
        replace(spec.settings, gate_lam=grid.gate_lams[0])  # refuses it without gating
    _check_judge(data, grid, validation)
    identity = {name: list(v) if isinstance(v, tuple) else v for name, v in asdict(grid).items()}
    spec, checkpoint = spec.opened(data, {"job": "sweep", **identity})
    where, n_cells, validated = data.placed(spec.where), data.source.n_cells, validation is not None
    backend = where.choose(n_cells, _serial_seconds(data, spec, grid, validated))
    pool = uses_pool(backend, n_cells)
    with open_crew(backend, where.n_workers, pool, spec.watch) as crew, checkpoint.guarding():
        table = fitting.survey(crew, data, max(grid.ranks))
        cv, groups = None if validated else grid.split_for(table.survey.n_kept), data.roles.groups
        splitter: folds.ByGroup | folds.ByPosition | None = None
        if cv is not None and groups is not None:
            splitter = folds.by_group(groups, table.survey.profiles[groups], cv, spec.settings.seed)
        elif cv is not None:
            splitter = folds.ByPosition(cv, spec.settings.seed)
        design, layout = fitting.load(crew, table, spec, splitter)
        if validation is not None:
            source, selection = validation.source, validation.roles.selection
            design = intake.load_validation(crew, source, selection, table.encoding, design, layout)
        fitting.require_same_data(crew, table, design, checkpoint)
        shards = Shards(crew, design.n_rows)
        whole = shards.run(describe(design, spec.settings, Rows()))
        splits, lams = shards.run(_splits(whole, cv, validated)), shards.run(_lams(whole, grid))
        paths = Paths(splits, lams, grid.gate_lams, isinstance(grid.lams, int), spec.watch)
        with crew.silent():
            carry_out(paths.plan(grid.ranks), Pool(crew) if pool else shards, checkpoint)
        trials = list(paths.trials.values())
        chosen = results.choose(trials, grid.rule)
        for outcome in chosen.outcomes:
            outcome.result()  # every point failed
        spec.watch(Progress("Refitting", f"rank {chosen.rank}, lam {chosen.lam:.3g}"))
        problem = whole.having(rank=chosen.rank, lam=chosen.lam, gate_lam=chosen.gate_lam)
        descent, n_best = carry_out(_final(problem, chosen, cv is not None), shards, checkpoint)
    _warn(trials, chosen, grid, lams)
    best = fitting.assemble(data, table, problem, descent, n_best)
    return Swept(best, results.table(trials, chosen), _judge(cv, validated, groups))
