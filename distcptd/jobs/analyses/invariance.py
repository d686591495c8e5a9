"""Which responses a predictor acts on beyond the component: the model for that test."""

from dataclasses import replace

import numpy as np

from distcptd.data.encoding.derived import Curve
from distcptd.data.encoding.variables import Encoding
from distcptd.diagnostics import invariance, screening
from distcptd.diagnostics.residuals import MOST_ADJUSTED_FOR, Estimated, Residual
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.inference.terms import Terms, terms_of
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, quietly
from distcptd.solver import em
from distcptd.solver.problem import Problem
from distcptd.solver.refit import unpenalized

_MOST_TERMS = 100
_MOST_ITERATIONS, _MOST_ITERATIONS_AMONG_MANY = 300, 30
_ROWS_FOR_A_PARAMETER = 5
_NOT_TESTED = "Measurement invariance was not tested"


def _invariant(problem: Problem, params: Params, notes: list[str]) -> tuple[Problem, Params]:
    """Return the problem in which the tested predictors act on the gate alone, and a start."""
    design = problem.design
    if design.gate_only.any():
        return problem, params
    if params.slopes.any():
        notes.append(
            "Predictors act on the responses in this model. So invariance was tested in one that "
            "starts from its components, and in which they act on the gate alone."
        )
    start = params.like(params.theta.copy())
    start.slopes[:] = 0
    design = replace(design, gate_only=np.ones_like(design.gate_only))
    return replace(problem, design=design).having(gating=True), start


def _terms_by_effect(
    encoding: Encoding, terms: Terms, is_tested: np.ndarray
) -> dict[int, np.ndarray]:
    """Return the terms of each tested effect. A curve is tested with its predictor."""
    found: dict[int, list[int]] = {}
    for t, term in enumerate(terms.terms[1:], 1):
        if is_tested[j := term.effect]:
            is_curve = isinstance(encoding.effects[j], Curve)
            found.setdefault(
                int(encoding.predictors_of_effect[j, 0]) if is_curve else j, []
            ).append(t)
    return {j: np.array(own) for j, own in found.items()}


def invariance_tests(
    encoding: Encoding,
    problem: Problem,
    params: Params,
    sampling: SamplingDesign | None,
    notes: list[str],
) -> Task[tuple[list[Residual], int]]:
    """Return the tests, worst first, and the number that they were chosen from."""
    if params.rank < 2 or not encoding.predictors or problem.settings.profile_lam:
        return [], 0
    # Where there are few predictors, one that the penalty has dropped is tested too.
    free, kept = unpenalized(problem, params, also=problem.n_columns <= _MOST_TERMS)
    free, start = _invariant(free, params, own_notes := list[str]())
    terms = terms_of(encoding, free, kept, {})
    if not (tested := _terms_by_effect(encoding, terms, free.design.gate_only)):
        return [], 0
    if (n_terms := sum(map(len, tested.values()))) > _MOST_TERMS:
        notes.append(
            f"{_NOT_TESTED}: the predictors have {n_terms:,} terms, and the limit is {_MOST_TERMS}."
        )
        return [], 0
    is_wide = problem.has_too_many_pairs
    count = len(terms.directions(free, params.rank))
    if not is_wide and count > min(MOST_ADJUSTED_FOR, problem.n_rows / _ROWS_FOR_A_PARAMETER):
        notes.append(f"{_NOT_TESTED}: {count:,} parameters are too many to allow for.")
        return [], 0
    most = _MOST_ITERATIONS_AMONG_MANY if is_wide else _MOST_ITERATIONS
    fitting = free.having(max_iter=most, fix_profiles=False)
    result = yield from quietly(em.minimize(fitting, start, keep_all=True))
    model = RowEvaluator.of(free, result.params, terms)
    n_responses = int((model.n_levels > 1).sum())
    if is_wide:
        candidates = screening.screened(model.n_levels, problem.frequencies)
        if not (n_responses := len(candidates)):
            return [], 0
        chosen = np.concatenate(list(tested.values()))
        model = model.on((yield from invariance.worst_responses(model, candidates, chosen)))
    directions = model.directions(terms)
    if len(directions) > MOST_ADJUSTED_FOR:
        notes.append(f"{_NOT_TESTED}: {len(directions):,} parameters are too many to allow for.")
        return [], 0
    notes += own_notes
    found = yield from invariance.direct_effects(
        free, model, terms, tested, Estimated(directions), sampling
    )
    return found, n_responses * len(tested)
