"""The terms that a user reads, and how the solver's columns are made of them.

The solver has a standardized column for every level of a category, and centred interactions. A user
reads effects in the data's units, against a reference level, with interactions as plain products.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distcptd.data.encoding.derived import Curve, Interaction
from distcptd.data.encoding.variables import MISSING_LEVEL, Encoding, Variable
from distcptd.model.directions import Directions
from distcptd.solver.problem import Problem

INTERCEPT = "(intercept)"


class Term(NamedTuple):
    """One term: its effect's index and name, its level if it has one, and its own column."""

    effect: int
    predictor: str
    category: str | None
    column: int


@dataclass(frozen=True)
class Terms:
    """The intercept and then the terms of some effects.

    Attributes
    ----------
    columns : (q,)
        All the columns of these effects.
    to_user : (terms, 1 + q)
        It turns the coefficients of the intercept and of those columns into those of the terms.
    """

    terms: list[Term]
    columns: np.ndarray
    to_user: scipy.sparse.csr_array

    @property
    def own_rows(self) -> np.ndarray:
        """(terms,): which of the 1 + q coefficients span the same model as the terms."""
        own = np.array([term.column for term in self.terms[1:]], int)
        return np.append(0, 1 + np.searchsorted(self.columns, own))

    def directions(self, problem: Problem, rank: int) -> Directions:
        """Return the directions in which ``problem`` leaves these terms free."""
        effects = np.array([term.effect for term in self.terms[1:]], int)
        return problem.parameterization.directions(effects, rank, problem.fixed_profiles)


class _Coding(NamedTuple):
    """A predictor's terms, the column of each, and its columns as (1 + terms, columns)."""

    categories: list[str | None]
    own: np.ndarray
    matrix: np.ndarray


def _coding(variable: Variable, reference: int | None) -> _Coding:
    if not variable.levels:
        return _Coding([None], np.zeros(1, int), np.eye(2)[:, 1:])
    with_column = variable.codes_with_a_column
    in_order = variable.all_codes_in_order
    codes = [code for code in in_order if code != reference]
    if reference is None or not codes:
        codes = [code for code in in_order if code in with_column]
    matrix = np.zeros((1 + len(codes), variable.width))
    matrix[1:] = np.equal.outer(codes, with_column)
    for code in set(with_column) - set(codes):  # the reference is 1 less all the others
        matrix[:, with_column.index(code)] = np.append(1, -np.ones(len(codes)))
    labels = (*variable.levels, MISSING_LEVEL)
    own = np.maximum(np.array(codes) - with_column.start, 0)
    return _Coding([str(labels[code]) for code in codes], own, matrix)


def terms_of(
    encoding: Encoding, problem: Problem, kept: np.ndarray, references: Mapping[str, int]
) -> Terms:
    """As :func:`encoded_terms`, for the solver's columns of ``problem``."""
    found = encoded_terms(encoding, problem.has_intercept, kept, references)
    design = problem.design
    mean = (design.origin + design.unit * problem.centre)[found.columns] * problem.has_intercept
    scale = (problem.scale / design.unit)[found.columns]
    standardizing = scipy.sparse.diags_array(np.append(1, scale)).tolil()
    standardizing[0, 1:] = -mean * scale
    return replace(found, to_user=scipy.sparse.csr_array(found.to_user @ standardizing))


def encoded_terms(
    encoding: Encoding, has_intercept: bool, kept: np.ndarray, references: Mapping[str, int]
) -> Terms:
    """Return the terms of the ``kept`` effects, among which must be those they are derived from.

    A category that ``references`` does not name has its first level as reference. Without an
    intercept there is none, and each column is a term.
    """
    terms = [Term(-1, INTERCEPT, None, -1)]
    codings: dict[str, tuple[_Coding, np.ndarray]] = {}
    entries = [(np.ones(1), np.zeros(1, int), np.full(1, -1))]
    for j in np.flatnonzero(kept).tolist():
        effect = encoding.effects[j]
        first = len(terms)
        if isinstance(effect, Interaction):
            (a, rows_a), (b, rows_b) = (codings[source.name] for source in effect.sources)
            factors = [
                coding.matrix - np.eye(len(coding.matrix), 1) * means * effect.is_centred
                for coding, means in zip((a, b), effect.means, strict=True)
            ]
            pairs = product(a.categories, b.categories)
            categories = [":".join(c for c in pair if c is not None) or None for pair in pairs]
            own = (a.own[:, None] * b.matrix.shape[1] + b.own).ravel()
            rows = np.add.outer(rows_a, rows_b)
            rows[1:, 1:] = first + np.arange(len(own)).reshape(len(a.own), len(b.own))
            matrix = scipy.sparse.kron(*factors, format="coo")
        else:
            if isinstance(effect, Curve):
                own = np.arange(effect.width)
                coding = _Coding([str(k + 1) for k in own], own, np.eye(1 + len(own))[:, 1:])
            else:
                reference = references.get(effect.name, (effect.codes_in_order or [0])[0])
                coding = _coding(effect, reference if has_intercept else None)
            categories, own = coding.categories, coding.own
            rows = np.append(0, first + np.arange(len(own)))
            codings[effect.name] = coding, rows
            matrix = scipy.sparse.coo_array(coding.matrix)
        start = encoding.columns_of[effect.name].start
        entries.append((matrix.data, rows.ravel()[matrix.row], start + matrix.col))
        terms += [Term(j, effect.name, c, start + k) for c, k in zip(categories, own, strict=True)]
    columns = np.flatnonzero(kept[encoding.effect_of_column])
    values, rows, of_entries = map(np.concatenate, zip(*entries, strict=True))
    places = rows, np.searchsorted(np.append(-1, columns), of_entries)
    to_user = scipy.sparse.csr_array((values, places), (len(terms), 1 + len(columns)))
    return Terms(terms, columns, to_user)
