"""Standard errors, intervals and Wald tests, from an unpenalized fit of the selected effects."""

from dataclasses import dataclass, replace
from typing import Any

from distcptd.data.inputs.input_table import InputTable
from distcptd.engine.shards.folds import ByCluster, ByPosition, Splitter
from distcptd.errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from distcptd.inference.covariance import Reference, covariance_of, n_understated
from distcptd.inference.degrees_of_freedom import MANY_DEGREES, degrees_of
from distcptd.inference.estimates import Estimates
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.log_odds import COMPONENT
from distcptd.inference.matching import matched_components
from distcptd.inference.maximum import BOUNDARY, MOST_PARAMETERS, maximize
from distcptd.inference.terms import terms_of
from distcptd.jobs.analyses.variation import changed_components
from distcptd.jobs.fits.reloading import (
    Reloaded,
    refuse_nuclear_norm,
    reloaded,
    require_fitted_as_a_whole,
)
from distcptd.jobs.running.execution import Execution
from distcptd.model.levels import has_many_levels
from distcptd.model.params import Params
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import Inference, inference_table
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Progress, Task, ask, quietly
from distcptd.settings.inference import InferenceSettings
from distcptd.solver import em
from distcptd.solver.counting import n_parameters
from distcptd.solver.problem import Problem, build_problem
from distcptd.solver.refit import unpenalized

# A fit that is this many standard errors from the maximum has not reached it.
_FAR = 0.5


@dataclass(frozen=True)
class _Selection:
    """The rows that estimate, and the fit whose selected effects they estimate, on their scale.

    After a split, ``selecting`` is the problem of that fit.
    """

    problem: Problem
    params: Params
    selecting: Problem | None = None


def splitter_for(data: InputTable, settings: InferenceSettings) -> Splitter | None:
    if settings.split is None:
        return None
    if data.roles.replicate_weights:
        raise InputError("split needs the clusters, which replicate weights hide. Leave it out.")
    kind = ByCluster if data.roles.groups or data.roles.subject else ByPosition
    return kind(settings.split, settings.random_state)


def _select_on_a_part(whole: Problem, params: Params) -> Task[_Selection]:
    """Fit fold 0 with a penalty like the model's, and leave the other rows for the estimates."""
    parts = []
    for held_out in (True, False):
        subset = Subset(fold=0, held_out=held_out)
        try:
            parts.append((yield from build_problem(whole.design, whole.settings, subset)))
        except InputError:
            raise InputError("The split left one part without rows. Too few to split?") from None
    selecting, estimating = parts
    # Noise grows as the rows get fewer. At the same lam, a part would select much more of it.
    factor = (whole.effective_rows / selecting.effective_rows) ** 0.5
    gate_lam = whole.settings.gate_lam
    selecting = selecting.having(
        lam=factor * whole.settings.lam, gate_lam=gate_lam and factor * gate_lam
    )
    yield from ask(Progress("Selecting", f"on {selecting.n_rows:,} rows"))
    result = yield from quietly(em.minimize(selecting, selecting.taken_from(whole, params)))
    return _Selection(estimating, estimating.taken_from(selecting, result.params), selecting)


def _covariance_kind(asked: str | None, rows: Reloaded) -> str:
    if asked in ("observed", "opg") and rows.is_complex:
        warn(
            f"covariance={asked!r} takes the rows as independent and equally likely to be drawn, "
            "so it ignores the sampling design. Weights are scaled to a mean of 1.",
            DataWarning,
        )
    return asked or ("sandwich" if rows.is_complex else "observed")


def _selection_note(problem: Problem, selection: _Selection, n_effects: int) -> list[str]:
    n_all = len(problem.design.sources)
    if selecting := selection.selecting:
        hint = (
            " If you would keep all effects anyway, lam 0 uses all rows."
            if n_effects == n_all
            else ""
        )
        return [
            f"{selecting.n_rows:,} rows selected {n_effects:,} of {n_all:,} effects at lam "
            f"{selecting.settings.lam:.3g}. The other {selection.problem.n_rows:,} estimated them "
            f"without a penalty, so the intervals hold for the selected model.{hint}"
        ]
    if not problem.is_penalized:
        return []
    note = (
        f"The model is penalized, so its {n_effects:,} selected effects of {n_all:,} were fitted "
        "again without a penalty. The selection is not accounted for: weak effects look stronger "
        "and surer than they are. With split, such as 0.5, the intervals are valid."
    )
    warn(note, DataWarning)
    return [note]


def _note_on_degrees(found: Estimates) -> list[str]:
    """Name the responses and terms that fewer units inform than the design has."""
    if found.degrees is None:
        return []
    whole = found.distribution.degrees_of_freedom
    terms = found.maximum.terms.terms
    names = [t.predictor if t.category is None else f"{t.predictor}={t.category}" for t in terms]
    pairs = [
        *zip(found.encoding.response_names, found.degrees.of_responses, strict=True),
        *zip(names, found.degrees.of_terms, strict=True),
    ]
    fewer = sorted((max(int(count), 0), name) for name, count in pairs if count < whole)
    if not (shown := [f"{name} ({count:,})" for count, name in fewer if count < MANY_DEGREES]):
        return []
    note = (
        "Only some of the clusters or rows inform these, which leaves them fewer degrees of "
        f"freedom: {listing(shown)}. With none, there is no standard error."
    )
    if not fewer[0][0]:
        warn(note, DataWarning)
    return [note]


def _notes_on(found: Estimates) -> list[str]:
    """Warn if the maximum is none."""
    notes = []
    maximum = found.maximum
    result = maximum.result
    of_numbers = [
        reason
        for entry, reason in zip(found.log_odds, found.of_log_odds.reason, strict=True)
        if entry.term and maximum.terms.terms[entry.term].category is None
    ]
    if result.params.rank > 1 and (count := of_numbers.count(BOUNDARY)):
        notes.append(
            f"Coefficients of numeric predictors have no finite estimate ({count:,}). Where a "
            "component has too few rows for its parameters, it fits them perfectly by chance, and "
            "all intervals are then too narrow, δ's too. Use fewer predictors, shared effects or "
            "a lower rank."
        )
        warn(notes[-1], DataWarning)
    if maximum.distance > _FAR:
        notes.append(
            f"The fit without a penalty stopped about {maximum.distance:.1f} standard errors short "
            "of a maximum, so the figures are rough. The model may be too large for these rows."
        )
        warn(notes[-1], ConvergenceWarning)
    return notes


def _note_on_components(found: Estimates, loaded: Reloaded, keep_order: bool) -> list[str]:
    """Say how the components of the maximum go with the model's, unless they are the same."""
    model, maximum, notes = loaded.model, found.maximum, []
    result = maximum.result
    if keep_order:
        if loaded.problem.is_penalized or loaded.mismatch:
            problem = loaded.problem
            refit = RowEvaluator.of(problem, problem.taken_from(maximum.problem, result.params))
            if changed := loaded.run(changed_components(loaded, refit)):
                notes.append(
                    f"In the new fit these components have other members: {listing(changed)}. So "
                    "what the model says of them may not hold here."
                )
                warn(notes[-1], DataWarning)
        return notes
    ours, theirs = matched_components(
        model.mixture, maximum.problem.mixture(result.params, result.delta), model.typical_rows
    )
    if len(ours) < model.mixture.effective_rank or (ours != theirs).any():
        pairs = (
            f"{b + 1} is the model's {a + 1}" for b, a in sorted(zip(theirs, ours, strict=True))
        )
        notes.append(f"Components are numbered by their δ in this fit: {listing(pairs, 40)}.")
    return notes


def infer(
    model: FittedModel, data: InputTable, settings: InferenceSettings, execution: Execution
) -> Inference:
    """Maximize the likelihood over the selected effects, and estimate their covariance."""
    require_fitted_as_a_whole(model)
    model.references(settings.reference)  # a mistake is then told at once
    refuse_nuclear_norm("infer", model)
    with reloaded(model, data, execution, splitter=splitter_for(data, settings)) as loaded:
        return infer_loaded(loaded, settings)


def _with_profiles_fixed(
    problem: Problem, rank: int, count: int, most: int, notes: list[str]
) -> Problem:
    """Hold the responses' part fixed if its ``count`` is too large, and a rest is worth having."""
    has_a_rest = rank > 1 and (
        problem.settings.gating
        or bool(problem.settings.time)
        or has_many_levels(problem.design.n_levels)
    )
    if count <= most or not has_a_rest:
        return problem
    rest = "the gate" if problem.settings.gating else "δ"
    rest += ", with the transitions," if problem.settings.time else ""
    notes.append(
        f"The model's {count:,} parameters are too many for their covariance. So the responses' "
        f"intercepts and slopes were held fixed at their fitted values, and only {rest} was "
        "estimated. The intervals lack the error of what was held fixed, and so are too narrow, "
        "the more so the more the components overlap. The bootstrap includes that error."
    )
    warn(notes[-1], DataWarning)
    return replace(problem, fixed_profiles=True)


def infer_loaded(
    loaded: Reloaded,
    settings: InferenceSettings,
    most: int = MOST_PARAMETERS,
    keep_order: bool = False,
) -> Inference:
    """As :func:`infer`, on rows that the workers hold. For a split, they must have their folds."""
    return inference_table(loaded.model, *estimated(loaded, settings, most, keep_order))


def estimated(
    loaded: Reloaded,
    settings: InferenceSettings,
    most: int = MOST_PARAMETERS,
    keep_order: bool = False,
) -> tuple[Estimates, dict[str, Any], list[str]]:
    """Return the estimates, with their statistics and notes.

    With more than ``most`` parameters, the profiles are held fixed. The components keep the model's
    order if that is asked for, or if a name or a reference depends on it.
    """
    model, first = loaded.model, loaded.model.statistics.first_fit
    references = model.references(settings.reference)
    keep_order |= bool(model.component_names or first or COMPONENT in references)
    keep_order |= bool(model.settings.time)  # δ may be next to zero for several
    kind = _covariance_kind(settings.covariance, loaded)
    selection = _Selection(loaded.problem, loaded.params)
    if settings.split:
        selection = loaded.run(_select_on_a_part(loaded.problem, loaded.params))
    problem, kept = unpenalized(selection.problem, selection.params)
    terms = terms_of(model.encoding, problem, kept, references)
    rank, on_profiles = selection.params.rank, list[str]()
    count = len(terms.directions(problem, rank))
    problem = _with_profiles_fixed(problem, rank, count, most, on_profiles)
    sampling = loaded.sampling_design(problem.subset) if kind == "sandwich" else None
    maximum = loaded.run(maximize(problem, selection.params, terms, first, keep_order))
    loaded.workers.on_progress(Progress("Estimating the covariance", kind))
    covariance = loaded.run(covariance_of(maximum, kind, sampling))
    params = maximum.result.params
    notes = _selection_note(loaded.problem, selection, int(kept.sum())) + on_profiles
    if maximum.first_step and first:
        notes.append(
            f"The profiles were fixed by a first fit to {first.n_rows:,} rows, and the standard "
            "errors allow for its error, as Bakk and Kuha do."
        )
    if loaded.mismatch:
        notes.append(
            "These are not the rows and weights that the model was fitted to, so it was fitted "
            f"again to these. {loaded.mismatch}"
        )
        warn(notes[-1], DataWarning)
    if (
        sampling
        and not sampling.replicates
        and (count := n_understated(maximum, covariance, sampling))
    ):
        notes.append(
            f"For {count:,} combinations of parameters, the sandwich has under a tenth of the "
            "model's own variance, as happens where only a few rows inform one. Their intervals "
            "are too narrow, and Wald tests overstate. A smaller model avoids that."
        )
        warn(notes[-1], DataWarning)
    distribution = Reference(None if sampling is None else sampling.degrees_of_freedom)
    statistics = {
        "n_rows": problem.n_rows,
        "n_people": problem.n_people,
        "n_parameters": n_parameters(problem.having(rank=params.rank), params),
        "log_likelihood": -maximum.result.loss * problem.n_rows,
        "covariance": "replicates" if sampling and sampling.replicates else kind,
        "degrees_of_freedom": distribution.degrees_of_freedom,
        "level": settings.level,
        "split": settings.split,
        "is_penalized": loaded.problem.is_penalized,
        "fixed_profiles": problem.fixed_profiles,
        "sampling": loaded.described(sampling),
    }
    degrees = None if sampling is None else loaded.run(degrees_of(sampling, maximum))
    found = Estimates(
        maximum, model.encoding, references, covariance, distribution, settings.level, degrees
    )
    notes += _note_on_degrees(found) + _notes_on(found)
    return found, statistics, notes + _note_on_components(found, loaded, keep_order)
