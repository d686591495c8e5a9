"""From training data to a model: its settings and encoding, the problem, and the result."""

from dataclasses import replace

import numpy as np

from distcptd.data.encoding import schema
from distcptd.data.encoding.orders import as_ordinal, warn_of_uneven_steps
from distcptd.data.encoding.scan import columns_to_encode
from distcptd.data.encoding.variables import Encoding
from distcptd.data.inputs.input_table import InputTable
from distcptd.diagnostics.identical_responses import identical_responses
from distcptd.diagnostics.identification import not_identified, too_few_cells
from distcptd.engine.derived_effects import with_derived_effects
from distcptd.engine.loading import ScannedTable
from distcptd.engine.scanning import scan_table
from distcptd.engine.scheduling.checkpoint import Checkpoint
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.layout import check_limits
from distcptd.errors import DataWarning, listing, recorded_so_far, warn
from distcptd.jobs.arguments.exact_names import with_exact_names
from distcptd.jobs.fits.convergence import warn_separated, warn_unconverged
from distcptd.jobs.fits.solving import Solution
from distcptd.jobs.running.execution import seed_of
from distcptd.kernels.requests import MemberCounts
from distcptd.model.levels import has_many_levels, level_starts
from distcptd.model.mixture import EMPTY
from distcptd.results.fitted import RUNNER_UP_FIELDS, FitStatistics, FittedModel
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, ask
from distcptd.settings.fit import FitSettings
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.counting import n_parameters
from distcptd.solver.design import Design
from distcptd.solver.e_step import mean_responsibilities
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.result import SolverResult
from distcptd.solver.separation import runaways
from distcptd.sweep.prediction import with_effects_for_prediction


def prepare(
    settings: FitSettings,
    data: InputTable,
    checkpoint: Checkpoint,
    grid: SweepSettings | None = None,
) -> FitSettings:
    """Check the settings against the columns' names and the checkpoint, before a row is read.

    The settings that are returned name columns exactly, as the model file will, and have a seed.
    If none was given, a resumed job takes the checkpoint's and any other job draws one. While
    labels are provisional, so are the names, and :func:`scan_and_encode` makes the checks.
    """
    seed = checkpoint.seed if settings.random_state is None else settings.random_state
    settings = replace(settings, random_state=seed_of(seed))
    if data.with_labels is None:
        settings = with_exact_names(settings, data)
        checkpoint.require_settings(settings, grid)
    return settings


def scan_and_encode(
    workers: WorkerGroup,
    opened: InputTable,
    settings: FitSettings,
    checkpoint: Checkpoint,
    grid: SweepSettings | None = None,
) -> tuple[ScannedTable, FitSettings]:
    """Scan the table, and decide how each column is encoded. Refuse a model that is too large."""
    data, scan = scan_table(workers, opened, columns_to_encode)
    if scan.n_unanswered and checkpoint.n_rows == scan.n_kept + scan.n_unanswered:
        # A stored checkpoint may be of a run that counted the rows without a response.
        data, scan = scan_table(workers, opened, columns_to_encode, keep_unanswered=True)
    if opened.with_labels is not None:
        settings = prepare(settings, data, checkpoint, grid)
    encoding = schema.decide(data.source, data.roles, scan, data.from_arrays)
    ordinal = settings.ordinal or {}
    responses = (
        as_ordinal(v, ordinal[v.name]) if v.name in ordinal else v for v in encoding.responses
    )
    encoding = replace(encoding, responses=tuple(responses))
    for response in encoding.responses:
        if response.name in ordinal and ordinal[response.name] is None:
            labels = data.source.value_labels.get(response.name, {})
            warn_of_uneven_steps(response, scan.columns[response.name].orders, labels)
    if grid and grid.preset:
        settings = with_effects_for_prediction(settings, grid, encoding)
    encoding = with_derived_effects(workers, data, encoding, settings)
    check_limits(encoding, _largest_rank(settings, grid))
    return ScannedTable(data, scan, encoding), settings


def _largest_rank(settings: FitSettings, grid: SweepSettings | None) -> int:
    """Return the largest rank that the job must fit. A preset keeps its own within bounds."""
    if grid is None:
        return settings.rank
    return 2 if grid.preset and "ranks" not in grid._given else max(grid.ranks)


def whole_problem(
    runner: ShardRunner, encoding: Encoding, design: Design, settings: FitSettings
) -> Problem:
    """Return the problem of all loaded rows, and point out responses that are identical."""
    problem = runner.run(build_problem(design, settings, Subset()))
    names = encoding.response_names
    identical = runner.run(identical_responses(problem))
    if sets := [" = ".join(names[m] for m in each) for each in identical]:
        warn(
            f"Some responses are identical in all rows: {listing(sets, 5)}. They cannot be "
            "independent within components, so components will form around them. Keep one of each; "
            "if they are halves of one label, that holds the separator.",
            DataWarning,
        )
    return problem


def fitted_model(
    table: ScannedTable,
    problem: Problem,
    solution: Solution,
    runner: ShardRunner,
) -> FittedModel:
    """Put a solver's result into the user's terms, and warn if it is no finite optimum."""
    design, result = problem.design, solution.result
    encoding = table.encoding
    if encoding.panel:
        encoding = replace(encoding, panel=replace(encoding.panel, times=design.times))
    of_states = {
        "the gate": problem.settings.gating,
        "the transitions": design.people and design.people.columns,
    }
    targets = [*encoding.response_names, " or ".join(filter(of_states.get, of_states))]
    separated = runner.run(runaways(problem, result.params))
    statistics = FitStatistics(
        n_rows=problem.n_rows,
        n_people=problem.n_people,
        row_shares=runner.run(_row_shares(problem, result)) if design.people else None,
        log_likelihood=log_likelihood(problem, result.loss),
        loss=float(result.loss),
        objective=result.objective,
        kkt=result.kkt,
        converged=result.converged,
        n_best_starts=int(solution.n_best_starts),
        runners_up=np.array(
            [
                (log_likelihood(problem, other.loss), other.objective, max(lacks, 0), moved)
                for other, lacks, moved in solution.runners_up
            ],
            RUNNER_UP_FIELDS,
        ),
        history=result.history,
        separated=tuple(f"{encoding.effects[j].name} on {targets[m]}" for j, m in separated),
        member_frequencies=runner.run(_member_frequencies(encoding, problem, result)),
    )
    model = FittedModel(
        mixture=problem.mixture(result.params, result.delta),
        encoding=encoding,
        mean=design.origin + design.unit * problem.mean,
        deviation=design.unit * problem.deviation,
        settings=problem.settings,
        statistics=statistics,
        x_has_names=table.data.x_has_names,
        y_is_vector=table.data.y_is_vector,
        rows=table.data.rows,
        labels=table.data.labels,
        extremes=design.extremes,
    )
    if not result.converged:
        warn_unconverged(model, problem.is_late)
    elif separated:
        warn_separated(model)
    is_shrunk = problem.settings.profile_lam > 0  # its summary says what its components are
    if not is_shrunk and (cells := runner.run(too_few_cells(problem, result.params))) is not None:
        warn(
            f"{not_identified(n_parameters(problem, result.params), cells)} Its predictions hold, "
            "but its components are one of many sets that fit as well. Use a lower rank.",
            DataWarning,
        )
    return with_warnings(model)


def _row_shares(problem: Problem, result: SolverResult) -> Task[np.ndarray]:
    logits = problem.parameterization.expand(result.params)
    shares = (yield from mean_responsibilities(problem.subset, logits))[problem.order(result.delta)]
    return np.pad(
        np.maximum(shares / shares.sum(), EMPTY), (0, problem.settings.rank - len(shares))
    )


def _member_frequencies(
    encoding: Encoding, problem: Problem, result: SolverResult
) -> Task[np.ndarray | None]:
    """Count the levels in each component, where probabilities at the mean of x could mislead."""
    n_levels, params = encoding.n_levels, result.params
    if not (params.slopes.any() and (encoding.is_wide or has_many_levels(n_levels))):
        return None
    params = params.components(problem.order(result.delta))
    totals = yield from ask(MemberCounts(problem.subset, problem.parameterization.expand(params)))
    counts = np.zeros((problem.settings.rank, n_levels.sum()))
    counts[: params.rank] = totals.reshape(-1, params.rank).T
    known = np.add.reduceat(counts, level_starts(n_levels), axis=1).repeat(n_levels, axis=1)
    return np.asarray(counts / np.maximum(known, 1e-300))


def with_warnings(model: FittedModel) -> FittedModel:
    """Return the model with all that its job has warned of so far."""
    texts = (text.encode(errors="backslashreplace").decode() for text in recorded_so_far())
    return replace(model, statistics=replace(model.statistics, warnings=tuple(texts)))


def log_likelihood(problem: Problem, loss: float) -> float:
    """Turn a mean loss into the sum of the rows' log-likelihoods, times the user's weights."""
    return float(-loss * problem.design.weight_unit / problem.subset.normalizer)


def driver_seconds(data: InputTable, rank: int, n_iterations: float) -> float:
    """Guess the time that some iterations spend on the driver, before the levels are known."""
    n_parameters = min(len(data.roles.predictors), 500) * rank * 3 * len(data.roles.responses)
    return n_iterations * (6e-4 + 4e-8 * n_parameters)
