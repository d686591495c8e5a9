"""Whether a model's rank is enough, and how sharply its components divide the rows."""

from typing import Any

import numpy as np
from scipy import special

from distcptd.data.encoding.variables import Encoding
from distcptd.data.inputs.input_table import InputTable
from distcptd.diagnostics import screening
from distcptd.diagnostics.classification import classification
from distcptd.diagnostics.criteria import criteria
from distcptd.diagnostics.identification import not_identified, too_few_cells
from distcptd.diagnostics.patterns import PatternFit, pattern_fit
from distcptd.diagnostics.residuals import (
    MOST_ADJUSTED_FOR,
    Estimated,
    Residual,
    bivariate_residuals,
)
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.inference.terms import terms_of
from distcptd.jobs.analyses.invariance import invariance_tests
from distcptd.jobs.fits.reloading import Reloaded, reloaded
from distcptd.jobs.running.execution import Execution
from distcptd.model.directions import Directions
from distcptd.model.params import Params
from distcptd.results.analyses.diagnosis import diagnosis_table
from distcptd.results.fitted import FittedModel
from distcptd.results.table import Table
from distcptd.rows.tasks import Progress, Task, quietly
from distcptd.settings.fit import refuse_for_people
from distcptd.solver import em
from distcptd.solver.counting import n_parameters
from distcptd.solver.problem import Problem
from distcptd.solver.refit import unpenalized

_ROWS_FOR_A_PARAMETER = 5
_MOST_ITERATIONS = 300
# The slopes of the rarest labels would take long to run off, and matter to no test.
_MOST_ITERATIONS_AMONG_MANY = 30
_REFITTED = (
    "The residuals are those of a fit of the selected effects without a penalty, since shrunk "
    "effects would leave some dependence too."
)
_HELD_TOGETHER = (
    "The residuals are those of the fit with profile_lam. It shrinks the dependence between "
    "responses, and the tests allow for no estimate, so the p-values are rough."
)
# The χ² distribution holds for a table that has this many rows for each cell.
_ROWS_FOR_A_CELL = 5


def _for_residuals(
    encoding: Encoding, problem: Problem, params: Params, n_other: float | None, notes: list[str]
) -> Task[tuple[RowEvaluator, Estimated]]:
    """Return the model whose residuals are tested, and the parameters that the tests allow for.

    ``n_other`` is the number of the fit's rows, if these are others.
    """
    if problem.settings.profile_lam:
        notes.append(_HELD_TOGETHER)
        return RowEvaluator.of(problem, params), Estimated(Directions([]), False, n_other)
    free, kept = unpenalized(problem, params)
    terms = terms_of(encoding, free, kept, {})
    count = len(terms.directions(free, params.rank))
    is_shrunk = problem.is_penalized and len(params.columns) > 0 and n_other is None
    if is_shrunk and _ROWS_FOR_A_PARAMETER * count > problem.n_rows:
        notes.append(
            "The residuals are those of the penalized fit, since the rows are too few to fit "
            f"{count:,} parameters freely. Shrunk effects leave some dependence too, so the "
            "p-values are rough."
        )
    else:
        if is_shrunk:
            refit = em.minimize(free.having(max_iter=_MOST_ITERATIONS), params)
            params = (yield from quietly(refit)).params
            notes.append(_REFITTED)
        if count <= MOST_ADJUSTED_FOR:
            directions = terms.directions(free, params.rank)
            return RowEvaluator.of(free, params, terms), Estimated(directions, True, n_other)
        notes.append(f"The tests cannot allow for {count:,} estimates, so they are too quiet.")
    intercepts = free.parameterization.directions(np.empty(0, int), params.rank)
    affordable = intercepts if len(intercepts) <= MOST_ADJUSTED_FOR else Directions([])
    return RowEvaluator.of(problem, params), Estimated(affordable, False, n_other)


def _among_many(
    problem: Problem,
    params: Params,
    n_other: float | None,
    sampling: SamplingDesign | None,
    notes: list[str],
) -> Task[tuple[list[Residual], int]]:
    """As ``bivariate_residuals``, for only the responses whose pairs seem to fit worst."""
    n_levels = problem.design.n_levels
    candidates = screening.screened(n_levels, problem.frequencies)
    if len(candidates) < np.count_nonzero(n_levels > 1):
        notes.append(
            f"Only {len(candidates):,} of the {len(n_levels):,} responses were looked at in pairs: "
            "those that vary most, among those with few levels."
        )
    if len(candidates) < 2:
        return [], 0
    if problem.settings.profile_lam:
        notes.append(_HELD_TOGETHER)
    elif problem.is_penalized and len(params.columns) and n_other is None:
        problem = unpenalized(problem, params)[0].having(max_iter=_MOST_ITERATIONS_AMONG_MANY)
        params = (yield from quietly(em.minimize(problem, params))).params
        notes.append(_REFITTED)
    model = RowEvaluator.of(problem, params)
    chosen = yield from screening.worst_responses(model, candidates)
    estimated = Estimated(Directions([]), False, n_other)
    residuals, _ = yield from bivariate_residuals(problem, model.on(chosen), estimated, sampling)
    notes.append(
        "Among so many responses, the tests do not allow for the estimates, so they are "
        "somewhat too quiet."
    )
    return residuals, len(candidates) * (len(candidates) - 1) // 2


def _of_patterns(
    found: PatternFit | None, n_rows: int, count: int, is_plain: bool, notes: list[str]
) -> dict[str, Any]:
    """``is_plain`` says that the rows are a simple sample, and that no predictor acts."""
    names = ("g_squared", "chi_squared", "df", "g_squared_p_value", "chi_squared_p_value")
    if found is None:
        notes.append(
            "There is no G² or χ²: the table of all responses is too large, or has no complete row."
        )
        return dict.fromkeys(names)
    df = min(n_rows, found.n_cells - 1) - count
    p_values = [None, None]
    if df < 1:
        notes.append("G² and χ² have no p-values: the model leaves no degree of freedom.")
    elif found.n_rows < _ROWS_FOR_A_CELL * found.n_cells:
        notes.append(
            f"G² and χ² have no p-values: {found.n_rows:,} complete rows are too few for "
            f"{found.n_cells:,} cells."
        )
    elif not is_plain:
        notes.append(
            "G² and χ² have no p-values: they need a simple, complete sample and no predictors."
        )
    else:
        p_values = special.chdtrc(df, found[:2]).tolist()
    return dict(zip(names, (*found[:2], df if df > 0 else None, *p_values), strict=True))


def diagnose(model: FittedModel, data: InputTable, execution: Execution) -> Table:
    """Test each pair of responses for dependence within components, and measure the whole fit."""
    refuse_for_people("diagnose", model.settings, "score checks its calibration.")
    with reloaded(model, data, execution) as loaded:
        return diagnose_loaded(loaded)


def diagnose_loaded(loaded: Reloaded) -> Table:
    """As :func:`diagnose`, on rows that the workers hold."""
    notes: list[str] = []
    model, problem, params = loaded.model, loaded.problem, loaded.params
    as_given = RowEvaluator.of(problem, params)
    classes = loaded.run(classification(as_given))
    patterns = loaded.run(pattern_fit(as_given))
    sampling = loaded.sampling_design(problem.subset) if loaded.is_complex else None
    loaded.workers.on_progress(Progress("Testing pairs of responses"))
    n_other = None
    if loaded.mismatch:
        n_other = model.statistics.n_rows or np.inf  # a simulation's truth has no error
        note = "These are not the rows that the model was fitted to, so it is tested as it is."
        notes.append(f"{note} {loaded.mismatch}" if model.statistics.n_rows else note)
    if problem.has_too_many_pairs:
        residuals, n_pairs = loaded.run(_among_many(problem, params, n_other, sampling, notes))
    else:
        tested = loaded.run(_for_residuals(model.encoding, problem, params, n_other, notes))
        residuals, n_pairs = loaded.run(bivariate_residuals(problem, *tested, sampling))
    loaded.workers.on_progress(Progress("Testing the predictors' direct effects"))
    direct, n_direct = list[Residual](), 0
    if n_other is None:
        direct, n_direct = loaded.run(
            invariance_tests(model.encoding, problem, params, sampling, notes)
        )
    elif params.rank > 1 and model.encoding.predictors:
        notes.append("Measurement invariance is tested only on the rows of the fit.")
    count = n_parameters(problem, params)
    if n_other is None and (cells := loaded.run(too_few_cells(problem, params))) is not None:
        notes.append(f"{not_identified(count, cells)} So the residuals cannot show a poor fit.")
    is_complete = patterns is not None and patterns.n_rows == classes.n_rows
    is_plain = is_complete and not (loaded.is_complex or len(params.columns) or loaded.mismatch)
    statistics = {
        "n_rows": classes.n_rows,
        **criteria(problem, loaded.loss, count, classes),
        **_of_patterns(patterns, classes.n_rows, count * (n_other is None), is_plain, notes),
        "n_pairs": n_pairs,
        "is_penalized": problem.is_penalized or problem.settings.profile_lam > 0,
        "is_training_data": not loaded.mismatch,
        "sampling": loaded.described(sampling),
        "n_direct_effects": n_direct,
    }
    return diagnosis_table(model, residuals, direct, classes, statistics, notes)
