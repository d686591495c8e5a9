"""The bootstrap likelihood-ratio test of one rank against a lower one.

Under the lower rank the statistic is not χ². So responses are drawn from that model, at the real
rows' predictors, and both ranks are fitted to each such replicate, on one worker.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distcptd.engine.scheduling.on_worker import run_on_other_rows
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards import arrange
from distcptd.engine.shards.shard import Shard
from distcptd.inference.evaluator import RowEvaluator
from distcptd.model.params import Params
from distcptd.rows.block import Rows
from distcptd.rows.people import in_order, ranges_of, without_fillers
from distcptd.rows.subset import TRAINING, Subset
from distcptd.rows.tasks import Progress, Task
from distcptd.solver import em
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.result import SolverResult, StoppingRule
from distcptd.solver.search.candidates import Effort
from distcptd.solver.search.opening import new_race

# Once this many replicates have reached the observed statistic, the p-value is large and known
# well enough (Besag and Clifford 1991).
_ENOUGH = 10
# A replicate's fit stops when a few iterations gain less log-likelihood than this.
_ROUGH = 0.03
_FINE = 0.001
_POLISHED = 2


class RatioTest(NamedTuple):
    """Twice the gain in log-likelihood, its p-value, and the replicates that this took."""

    lr_statistic: float
    lr_p_value: float
    n_replicates: int


@dataclass(frozen=True)
class _Null:
    """The lower rank's ``problem`` and estimates, and the rank that it is tested against."""

    problem: Problem
    params: Params
    rank: int


def _best_loss(problem: Problem, lower: Params) -> Task[float]:
    """Return the loss of the best fit among ``n_init`` fresh starts and two that grow ``lower``."""
    rough, fine = (StoppingRule(gain / problem.n_rows) for gain in (_ROUGH, _FINE))
    race = yield from new_race(problem)
    arena = race.arena.problem
    grown = race.moves([arena.taken_from(problem, lower)] * 2)
    calls = [
        (task, Effort(rough), *rest) for task, *rest in grown + race.fresh(problem.settings.n_init)
    ]
    found: list[SolverResult] = yield from race.arena.run(calls)
    polished = []
    for result in sorted(found, key=lambda result: result.objective)[:_POLISHED]:
        start = problem.taken_from(arena, result.params)
        polished.append((yield from em.minimize(problem, start, stopping=fine)))
    return min(polished, key=lambda result: result.objective).loss


def _statistic(null: _Null, seed: int) -> Task[float]:
    settings = replace(null.problem.settings, random_state=seed)
    problem = yield from build_problem(null.problem.design, settings, Subset())
    start = problem.taken_from(null.problem, null.params)
    lower = yield from em.minimize(problem, start, stopping=StoppingRule(_FINE / problem.n_rows))
    loss = yield from _best_loss(problem.having(rank=null.rank), lower.params)
    return max(2 * problem.n_rows * (lower.loss - loss), 0.0)


def _expanded(rows: Rows) -> Rows:
    """Return each row, or each person, as many times as its count says, in one order."""
    order = np.argsort(rows.position)
    count = rows.count[order]
    rows = rows[order.repeat(count)]
    weight = (rows.weight / rows.count).astype(rows.weight.dtype)
    rows = replace(rows, weight=weight, count=np.ones(len(rows), np.int64))
    if rows.visits is None:
        return replace(rows, position=np.arange(len(rows)))
    rows.visits["person"] += ranges_of(0 * count, count)
    return in_order(replace(rows, position=rows.visits["person"].copy()), None)


def _replicate(shard: Shard, null: _Null, seed: int) -> TaskResult:
    rows = Rows.joined([block.take() for block in shard.all_blocks[TRAINING]])
    rows = _expanded(without_fillers(rows))
    rows = RowEvaluator.of(null.problem, null.params).redrawn(rows, np.random.default_rng(seed))
    if rows.visits is None and not scipy.sparse.issparse(rows.x.others):
        rows = arrange.with_total_weights(arrange.merged(rows))
    return run_on_other_rows(shard, rows, _statistic(null, seed))


def ratio_test(
    workers: WorkerGroup,
    problem: Problem,
    lower: SolverResult,
    higher: SolverResult,
    rank: int,
    most: int,
) -> RatioTest:
    """Test ``lower``, a fit of ``problem``, against a fit of ``rank``. Each worker has all rows."""
    observed = max(2 * problem.n_rows * (lower.loss - higher.loss), 0.0)
    null = _Null(problem, lower.params, rank)
    seeds = np.random.default_rng([problem.settings.random_state, rank]).integers(2**31, size=most)
    drawn: list[float] = []

    def has_enough() -> bool:
        return sum(statistic >= observed for statistic in drawn) >= _ENOUGH

    # Replicates that are under way when there are enough are awaited, but not counted.
    calls = ((_replicate, null, seed) for seed in seeds.tolist() if not has_enough())
    for ended in workers.map(calls):
        if not has_enough():
            drawn.append(ended.unwrap())
            workers.on_progress(Progress("Testing", f"rank {rank}", len(drawn), most))
    n_beyond = sum(statistic >= observed for statistic in drawn)
    p_value = n_beyond / len(drawn) if has_enough() else (n_beyond + 1) / (most + 1)
    return RatioTest(observed, p_value, len(drawn))
