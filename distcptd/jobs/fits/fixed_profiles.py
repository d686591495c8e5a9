"""The second of Bakk and Kuha's two steps: a gate for components that stay as they are."""

from dataclasses import replace

import numpy as np

from distcptd.data.encoding.derived import Curve, Interaction
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import InputError, listing
from distcptd.inference.maximum import FirstFit
from distcptd.jobs.fits.reloading import require_classes
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings, refuse_for_people, refuse_in_rowwise


def second_step_settings(settings: FitSettings, start: FittedModel | None) -> FitSettings:
    """Return settings whose penalty is the gate's alone. Refuse a ``start`` that cannot serve."""
    if start is None:
        raise InputError(
            "fix_profiles needs a fitted model to start from: set its warm_start, or give --start."
        )
    require_classes("fix_profiles", start)
    refuse_for_people("fix_profiles", start.settings)
    refuse_in_rowwise("fix_profiles", settings)
    earlier = start.settings
    if settings.rank != earlier.rank:
        raise InputError(
            f"fix_profiles keeps the components of a model of rank {earlier.rank}, but rank is "
            f"{settings.rank}."
        )
    if settings.profile_lam:
        raise InputError("With fix_profiles, profile_lam has nothing to act on.")
    return replace(
        settings,
        gating=True,
        gate_lam=settings.lam if settings.gate_lam is None else settings.gate_lam,
        lam=0.0,
        smoothing=0.0,
        deviation_factor=None,
        gate_only=None,
        shared=None,
        ordinal=None,
        fit_intercept=earlier.fit_intercept,
    )


def _numbers(effect: Variable | Curve | Interaction) -> np.ndarray:
    if isinstance(effect, Variable):
        return np.empty(0)
    parts = (effect.knots, effect.values) if isinstance(effect, Curve) else effect.means
    return np.concatenate([part.ravel() for part in parts])


def second_step(
    start: FittedModel, data: InputTable, encoding: Encoding, settings: FitSettings
) -> tuple[Encoding, FitSettings]:
    """Give the table the responses of ``start``. Refuse it unless the effects on those can stay."""
    earlier = start.encoding
    if others := set(earlier.response_names) ^ set(data.roles.responses):
        raise InputError(
            "fix_profiles needs the same responses as the model to start from, but only one of "
            f"them has {listing(sorted(others))}."
        )
    own = dict(zip(encoding.effect_names, encoding.effects, strict=True))
    acting = np.unique(earlier.effect_of_column[start.mixture.acting])
    kept = [earlier.effects[j] for j in np.union1d(acting, earlier.predictors_of_effect[acting])]
    for effect in kept:
        new = own.get(effect.name)
        is_same = new is not None and new.column_names == effect.column_names
        if not (new and is_same and np.allclose(_numbers(new), _numbers(effect))):
            raise InputError(
                f"In the model to start from, {effect.name!r} acts on the responses. So "
                "fix_profiles needs it here too, with the same levels. A spline or an interaction "
                "also needs the same rows."
            )
    names = [effect.name for effect in kept]
    shared = [name for name in start.settings.shared or () if name in names]
    if start.settings.deviation_factor:
        varying = {earlier.effect_names[j] for j in (*start.varying_effects, *start.varying)}
        shared = [name for name in names if name not in varying]
    gate_only = [name for name in encoding.predictor_names if name not in names]
    gate_only += [
        e.name for e in encoding.derived if isinstance(e, Interaction) and e.name not in names
    ]
    settings = replace(
        settings, gate_only=gate_only or None, shared=shared or None, ordinal=start.settings.ordinal
    )
    return replace(encoding, responses=earlier.responses), settings


def with_profiles_of(start: FittedModel, model: FittedModel) -> FittedModel:
    """Return ``model`` with the very numbers and names of ``start``, and a record of that fit."""
    params = model.mixture.params.like(model.mixture.params.theta.copy())
    acting, names = start.mixture.acting, start.encoding.column_names
    params.coef[:] = 0
    params.intercepts[:] = start.mixture.intercept
    params.slopes[[model.encoding.column_names.index(names[j]) for j in acting]] = (
        start.mixture.coef[acting]
    )
    has_gate = bool(start.mixture.gate[1:].any())
    first = start.statistics.first_fit or FirstFit(start.statistics.n_rows, has_gate)
    if model.mixture.effective_rank < (rank := start.mixture.effective_rank):
        lost = start.component_labels[model.mixture.delta[:rank].argmin()]
        raise InputError(f"fix_profiles keeps all components, but none of these rows is in {lost}.")
    return replace(
        model,
        mixture=replace(model.mixture, params=params),
        statistics=replace(model.statistics, first_fit=first),
        component_names=start.component_names,
    )
