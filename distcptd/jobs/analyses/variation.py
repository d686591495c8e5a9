"""The model that an analysis of the components is about, and how its own error is allowed for."""

import numpy as np

from distcptd.errors import DataWarning, listing, warn
from distcptd.inference.agreement import RECOVERED, cross_table, overlaps
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.maximum import MOST_PARAMETERS, Maximum, informed
from distcptd.inference.members.variation import Variation
from distcptd.inference.replicates import Refits, ReplicateWeights, refits_by_em, refits_by_newton
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.inference.terms import terms_of
from distcptd.jobs.fits.reloading import Reloaded
from distcptd.model.levels import has_many_levels
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, quietly
from distcptd.solver import em
from distcptd.solver.counting import n_parameters
from distcptd.solver.refit import unpenalized

# With very many levels, the information on more parameters would take longer than replicates do.
MOST_PARAMETERS_OF_MANY_LEVELS = 500
# A penalized model is fitted freely only if there are this many rows for each parameter.
_ROWS_FOR_A_PARAMETER = 10
# At this ratio of parameters² to rows times rank, the bias in simulations is a third of an error.
_MOST_OVERFITTING = 30


def changed_components(loaded: Reloaded, other: RowEvaluator) -> Task[list[str]]:
    """Return the model's components that are other classes in the ``other`` fit."""
    table = yield from cross_table(RowEvaluator.of(loaded.problem, loaded.params), other)
    partners, found = overlaps(table)
    is_changed = ((partners != np.arange(len(table))) | (found < RECOVERED)) & ~np.isnan(found)
    return [loaded.model.component_labels[r] for r in np.flatnonzero(is_changed)]


def _is_shrunk(loaded: Reloaded) -> bool:
    return loaded.problem.is_penalized and len(loaded.params.columns) > 0


def _free_fit(loaded: Reloaded, notes: list[str]) -> Task[Maximum | None]:
    """Return the unpenalized mixture with its information, if that can be had and is the model."""
    problem, kept = unpenalized(loaded.problem, loaded.params)
    terms = terms_of(loaded.model.encoding, problem, kept, {})
    count = len(terms.directions(problem, loaded.params.rank))
    is_wide = has_many_levels(problem.design.n_levels)
    if count > (MOST_PARAMETERS_OF_MANY_LEVELS if is_wide else MOST_PARAMETERS):
        return None
    if _is_shrunk(loaded) and _ROWS_FOR_A_PARAMETER * count > problem.n_rows:
        return None
    result = yield from quietly(em.minimize(problem, loaded.params))
    if result.params.rank < loaded.params.rank:
        return None
    if _is_shrunk(loaded):
        if changed := (
            yield from changed_components(loaded, RowEvaluator.of(problem, result.params))
        ):
            notes.append(
                f"Without the penalty, these components would be others: {listing(changed)}."
            )
            return None
        notes.append("The components are those of a fit of the selected effects without a penalty.")
    return (yield from informed(problem, result, terms, loaded.model.statistics.first_fit))


def as_it_is(
    loaded: Reloaded, sampling: SamplingDesign, n_replicates: int, notes: list[str]
) -> Variation:
    """Take the model with its penalty, and fit it again in replicates."""
    problem = loaded.problem
    model = RowEvaluator.of(problem, loaded.params).for_components()
    replicates = sampling.replicates or ReplicateWeights.perturbing(problem.subset, n_replicates)
    if not sampling.replicates:
        notes.append(
            f"The errors are from {n_replicates} fits with perturbed weights. More n_replicates "
            "make them steadier."
        )
        if len(sampling.strata) > 1 or sampling.fractions is not None:
            notes[-1] += " They take no credit for strata or fpc, and so may be too wide."
    if _is_shrunk(loaded):
        notes.append("The figures are those of the penalized model, and its shrinkage biases them.")
    if loaded.model.statistics.first_fit:
        notes.append("The profiles stay fixed in each fit, so the intervals lack their error.")
        warn(notes[-1], DataWarning)
    return Variation(model, sampling, refits=loaded.run(refits_by_em(problem, model, replicates)))


def _known(loaded: Reloaded, sampling: SamplingDesign, n_replicates: int) -> Variation:
    model = RowEvaluator.of(loaded.problem, loaded.params).for_components()
    replicates = sampling.replicates
    if not replicates and has_many_levels(loaded.problem.design.n_levels):
        replicates = ReplicateWeights.perturbing(model.subset, n_replicates)
    if not replicates:
        return Variation(model, sampling)
    same: list[Params] = [model.params] * (1 + len(replicates.subsets))
    return Variation(model, sampling, refits=Refits.of(replicates, model, same))


def _warn_of_overfitting(loaded: Reloaded, notes: list[str]) -> None:
    """The bias grows as parameters over rows, and a component's standard error as √(R / rows)."""
    count, n_rows = n_parameters(loaded.problem, loaded.params), loaded.model.statistics.n_rows
    if loaded.params.rank > 1 and count**2 > _MOST_OVERFITTING * n_rows * loaded.params.rank:
        notes.append(
            f"With {count:,} parameters for {n_rows:,} rows, the model may be too sure of each "
            "row's component. That draws the components' means and shares together, which the "
            "intervals do not allow for. Fewer rare levels or components would lessen it."
        )
        warn(notes[-1], DataWarning)


def variation_of(loaded: Reloaded, n_replicates: int, notes: list[str]) -> Variation:
    """Allow for the model's error in the best way that there is."""
    sampling = loaded.sampling_design(loaded.problem.subset)
    _warn_of_overfitting(loaded, notes)
    if loaded.mismatch:
        notes.append(
            f"These are not the rows that the model was fitted to. {loaded.mismatch} So the model "
            "is taken as known, and the intervals lack its own error."
        )
        return _known(loaded, sampling, n_replicates)
    # The derivatives of a statistic by the mixture's parameters are known only for single rows.
    if loaded.problem.design.people or not (maximum := loaded.run(_free_fit(loaded, notes))):
        return as_it_is(loaded, sampling, n_replicates, notes)
    refits = None
    if sampling.replicates:
        refits = loaded.run(refits_by_newton(maximum, sampling.replicates))
    return Variation(maximum.model, sampling, maximum, refits)
