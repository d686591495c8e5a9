"""Settings that name columns: by name, glob, label or index as given, and exactly as stored."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from distcptd.data.inputs.input_table import InputTable
from distcptd.data.values.labels import Label, plain_label
from distcptd.errors import InputError, listing
from distcptd.settings import checks
from distcptd.settings.fit import FitSettings, refuse_in_rowwise, require_gating
from distcptd.settings.names import Columns

_MOST_INTERACTIONS = 100_000


def with_exact_names(settings: FitSettings, data: InputTable) -> FitSettings:
    """Return ``settings`` as plain data that names the table's columns exactly.

    An interaction becomes a pair of names. A glob in ``splines`` stays as it is, since only the
    values tell which of its columns can have a curve.
    """
    pairs = _interactions(settings.interactions, data)
    products = {f"{a}:{b}": ":".join(pair) for pair in pairs for a, b in (pair, pair[::-1])}
    exact = replace(
        settings,
        gate_only=_effects("gate_only", settings.gate_only, data, products) or None,
        penalty_factor=_penalty_factor(settings.penalty_factor, data, products) or None,
        splines=_splines(settings.splines, data) or None,
        interactions=pairs or None,
        shared=_effects("shared", settings.shared, data, products) or None,
        ordinal=_ordinal_levels(settings.ordinal, data) or None,
    )
    moving = _effects("transition_predictors", settings.transition_predictors, data, {})
    roles = data.roles
    exact = replace(exact, subject=roles.subject, time=roles.time, absorbing=roles.absorbing)
    exact = replace(exact, transition_predictors=moving or None)
    if exact.gate_only:
        require_gating("gate_only", exact)
        idle = set(exact.gate_only) - {*moving, *products.values()}
        if idle and not exact.gating:
            raise InputError(
                f"{listing(sorted(idle))} would act on nothing: gate_only keeps them from the "
                "responses. Name them in transition_predictors, set gating, or exclude them."
            )
    for name in ("shared", "ordinal"):
        if getattr(exact, name):
            refuse_in_rowwise(name, exact)
    return exact


def _predictors(setting: str, data: InputTable) -> Columns:
    complaint = f"For {setting}, there is no predictor"
    return Columns(
        data.roles.predictors, data.labels.predictors, complaint, data.source.rules.lists
    )


def _effects(setting: str, given: Any, data: InputTable, products: Mapping[str, str]) -> list[str]:
    """Return the names of the predictors, and then of the interactions, that a setting lists."""
    if given is None:
        return []
    named = set()
    if isinstance(given, Mapping) and given and setting != "gate_only":
        if checks.chosen_labels(setting, given) is None:
            raise InputError(f"{setting} takes a list of names, and no value for each.")
    elif checks.by_label(setting, given) is None:
        keys = checks.as_tuple(given)
        named = {key for key in keys if isinstance(key, str) and key in products}
        given = [key for key in keys if not (isinstance(key, str) and key in named)]
    chosen = sorted(set(_predictors(setting, data).chosen(setting, given)))
    return [data.roles.predictors[j] for j in chosen] + sorted({products[key] for key in named})


def _splines(given: Any, data: InputTable) -> list[str]:
    if given is None:
        return []
    columns = _predictors("splines", data)
    globs = []
    if checks.by_label("splines", given) is None:
        keys = checks.as_tuple(given)
        globs = [key for key in keys if columns.is_glob(key) and not data.labels.predictors]
        globs = globs or [key for key in keys if isinstance(key, str) and key == "*"]
        columns.chosen("splines", globs)
        given = [key for key in keys if not (isinstance(key, str) and key in globs)]
    return [*_effects("splines", given, data, {}), *map(str, globs)]


def _both_sides(item: Any, columns: Columns) -> Sequence[Any]:
    """Return the two keys of one interaction. A name may itself hold a colon."""
    sides: Sequence[Any] = checks.as_tuple(item)
    if isinstance(item, str):
        ways = [(item[:k], item[k + 1 :]) for k, sign in enumerate(item) if sign == ":"]
        exact = [way for way in ways if all(map(columns.is_exact, way))]
        sides = exact[0] if len(exact) == 1 else [side.strip() for side in item.split(":")]
    if len(sides) != 2:
        raise InputError(
            f"Each of interactions must name two predictors, as 'age:sex' does, not {item!r}."
        )
    return sides


def _interactions(given: Any, data: InputTable) -> list[list[str]]:
    """Return each pair of predictors once, in the order in which it was first named."""
    columns = _predictors("interactions", data)
    names = data.roles.predictors
    pairs: dict[frozenset[int], list[str]] = {}
    for item in () if given is None else checks.as_tuple(given):
        first, second = map(columns.indices, _both_sides(item, columns))
        if first == second and len(first) == 1:
            raise InputError(
                f"The interaction {item!r} has {names[first[0]]!r} on both sides. "
                "For a curved effect, name it in splines."
            )
        for a, b in product(first, second):
            if a != b:
                pairs.setdefault(frozenset((a, b)), [names[a], names[b]])
            if len(pairs) > _MOST_INTERACTIONS:
                raise InputError(
                    f"interactions names over {_MOST_INTERACTIONS:,} pairs, the limit."
                )
    return list(pairs.values())


def _listed_levels(key: Any, levels: Any) -> list[Label] | None:
    if levels is None:
        return None
    is_list = isinstance(levels, Iterable) and not isinstance(levels, str | set | frozenset)
    items = list(map(plain_label, levels)) if is_list else []
    if len(items) < 2 or any(item != item for item in items):
        raise InputError(
            f"For ordinal, {key!r} needs a list of two or more levels in order, not {levels!r:.60}."
        )
    return items


def _ordinal_levels(given: Any, data: InputTable) -> dict[str, list[Label] | None]:
    """Return the levels that are listed for each ordinal response, or None where none are."""
    if given is None:
        return {}
    names = data.roles.responses
    columns = Columns(names, data.labels.responses, "For ordinal, there is no response")
    listed = checks.by_label("ordinal", given)
    if listed is None or checks.chosen_labels("ordinal", given) is not None:
        return {names[m]: None for m in sorted(columns.chosen("ordinal", given))}
    found = {}
    for key in sorted(listed, key=columns.is_exact):  # an exact name wins over a glob
        for m in columns.indices(key, label_first=True):
            found[m] = _listed_levels(key, listed[key])
    return {names[m]: found[m] for m in sorted(found)}


def _penalty_factor(given: Any, data: InputTable, products: Mapping[str, str]) -> dict[str, float]:
    """Return the factors other than 1, and those of interactions, by exact name."""
    names = data.roles.predictors
    factor = np.ones(len(names))
    of_products = {}
    columns = _predictors("penalty_factor", data)
    if by_label := checks.by_label("penalty_factor", given):
        # A Series that is merely numbered is a list. So is any, if the predictors have no labels.
        has_labels = data.x_has_names or data.labels.predictors
        is_list = list(by_label) == list(range(len(by_label))) or not has_labels
        given = by_label if not is_list or any(map(columns.is_exact, by_label)) else given
    if isinstance(given, Mapping):
        for key in sorted(given, key=columns.is_exact):  # an exact name wins over a glob
            value = checks.number(f"The penalty_factor of {key!r}", given[key])
            if key in products:
                of_products[products[key]] = value
            else:
                factor[columns.indices(key, label_first=True)] = value
    elif given is not None:
        values = None if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        if values is None or len(values) != len(names):
            raise InputError(
                f"penalty_factor must have one value for each of the {len(names)} predictors, "
                "or be a dictionary from names to values."
            )
        factor[:] = [checks.number("Each penalty_factor", value) for value in values]
    return {names[j]: float(factor[j]) for j in np.flatnonzero(factor != 1).tolist()} | of_products
