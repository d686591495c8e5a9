"""The log odds ratios that a model has, each against a reference level or component."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from distcptd.data.encoding.orders import level_code
from distcptd.data.encoding.variables import Encoding
from distcptd.errors import InputError, listing
from distcptd.inference.terms import Terms
from distcptd.model.levels import level_starts
from distcptd.model.people import People
from distcptd.settings import checks
from distcptd.settings.fit import FitSettings
from distcptd.settings.names import Columns, caseless

COMPONENT = "(component)"


class LogOdds(NamedTuple):
    """A term's coefficient on one ``column`` of ``theta``, less that on the column ``against``.

    An ordinal response's slope has no ``level``, and a shared one no ``component``. A ``move`` is
    the matrix, the origin and the destination of a transition, each from 0.
    """

    kind: str
    term: int
    response: str | None
    level: str | None
    component: int | None
    column: int
    against: int
    move: tuple[int, int, int] | None = None


class Structure(NamedTuple):
    """What a model has coefficients for. ``gate_only`` and ``shared`` mark effects."""

    rank: int
    has_intercept: bool
    gate_only: np.ndarray
    shared: np.ndarray
    settings: FitSettings
    chain: People | None = None


def _component(labels: Sequence[str], given: Any) -> int:
    for r, label in enumerate(labels):
        if caseless(str(given)) in (caseless(label), str(r + 1)):
            return r
    raise InputError(
        f"For reference, there is no component {given!r:.60}. There are {listing(labels, 20)}."
    )


def references_of(encoding: Encoding, components: Sequence[str], given: Any) -> dict[str, int]:
    """Return the code of each level that the user has chosen as a reference, by variable.

    Under ``COMPONENT`` is the place of the one that was chosen among the ``components``.
    """
    if given is None:
        return {}
    if (by_name := checks.by_label("reference", given)) is None:
        raise InputError(
            f"reference must map names to levels, as {{'sex': 'F'}}, not {given!r:.60}."
        )
    variables = (*encoding.responses, *encoding.predictors)
    columns = Columns([v.name for v in variables], (), "For reference, the model has no variable")
    found = {}
    if "component" in by_name and not columns.is_exact("component"):
        found[COMPONENT] = _component(components, by_name.pop("component"))
    return found | {
        variables[k].name: level_code(variables[k], level)
        for key, level in by_name.items()
        for k in columns.indices(checks.label_text(key))
    }


def _level_contrasts(
    encoding: Encoding, references: Mapping[str, int], ordinal: Sequence[str]
) -> Iterator[tuple[str, str | None, int, int]]:
    """Yield a response, a level, and the places on the C axis of it and of its reference."""
    starts = level_starts(encoding.n_levels).tolist()
    for response, start in zip(encoding.responses, starts, strict=True):
        order = response.codes_in_order
        if response.name in ordinal and len(order) > 2:
            yield response.name, None, start + order[1], start + order[0]
            continue
        base = references.get(response.name, order[0])
        for code in order:
            if code != base:
                yield response.name, str(response.levels[code]), start + code, start + base


def log_odds_of(
    encoding: Encoding, terms: Terms, structure: Structure, references: Mapping[str, int]
) -> list[LogOdds]:
    """List the intercepts, the coefficients, the gate and the transitions, each by term."""
    rank = structure.rank
    width = int(encoding.n_levels.sum())
    of_intercept, of_slopes = (
        list(_level_contrasts(encoding, references, ordinal))
        for ordinal in ((), structure.settings.ordinal or ())
    )
    found = []
    for t, term in enumerate(terms.terms):
        if structure.gate_only[term.effect] if t else not structure.has_intercept:
            continue
        kind = "coefficient" if t else "intercept"
        is_shared = t > 0 and rank > 1 and structure.shared[term.effect]
        found += [
            LogOdds(
                kind, t, name, level, None if is_shared else r + 1, r * width + a, r * width + b
            )
            for name, level, a, b in (of_slopes if t else of_intercept)
            for r in range(1 if is_shared else rank)
        ]
    base = references.get(COMPONENT, 0)
    chain = structure.chain or People()
    moves = list(np.ndindex(chain.n_matrices, rank, rank + chain.absorbing))
    gate = rank * width + len(moves)
    found += [
        LogOdds("gate", t, None, None, r + 1, gate + r, gate + base)
        for t in range(len(terms.terms) * structure.settings.gating)
        for r in range(rank)
        if r != base
    ]
    return found + [
        LogOdds("transition", t, None, None, None, column, column - s + r, (k, r, s))
        for t, term in enumerate(terms.terms)
        if not t or term.column in chain.columns
        for column, (k, r, s) in enumerate(moves, rank * width)
        if s != r
    ]


def values_of(log_odds: Sequence[LogOdds], terms: Terms, theta: np.ndarray) -> np.ndarray:
    """Return the value of each at ``theta``, which is on the columns of ``terms``."""
    by_term = terms.to_user @ theta
    return np.array([by_term[e.term, e.column] - by_term[e.term, e.against] for e in log_odds])
