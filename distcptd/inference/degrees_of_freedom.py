"""The sampling units that inform an estimate, and the degrees of freedom that they leave it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.maximum import Maximum
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.rows.block import Block, Rows
from distcptd.rows.groups import GroupSum, GroupTotals, KeyRange
from distcptd.rows.people import by_unit, first_rows
from distcptd.rows.tasks import Task, ask

# A sandwich from fewer units than this is far too often too small for the design's t distribution.
FEW_UNITS = 10
# From this many degrees of freedom on, a few less are not worth a note.
MANY_DEGREES = 100


@dataclass(frozen=True)
class _Marked(GroupSum):
    """For each stratum, its number of units with a row that has each of the ``marks`` (n, k)."""

    model: RowEvaluator
    marks: Callable[[Rows], np.ndarray]

    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        parts = []
        for block in blocks:
            for rows in self.model.chunks(self.model.rows_of(block)):
                firsts = first_rows(rows)
                stratum, count = rows.stratum[firsts], rows.count[firsts]
                unit = rows.group[firsts] if self.n_groups else stratum
                marks = np.sign(by_unit(rows, self.marks(rows).astype(np.float64)))
                parts.append(GroupTotals.of(unit, stratum, marks, count * keys.has(unit)))
        return GroupTotals.merged(parts, self.width)

    def finish(self, totals: GroupTotals) -> GroupTotals:
        counts = np.sign(totals.values) if self.n_groups else totals.values
        return GroupTotals.of(totals.labels, totals.labels, counts)


def count_informing_units(
    sampling: SamplingDesign, model: RowEvaluator, marks: Callable[[Rows], np.ndarray], width: int
) -> Task[tuple[np.ndarray, np.ndarray]]:
    """Return, for each of ``width`` marks, the units that have it, and those less their strata."""
    n_clusters = int(sampling.n_inside.sum()) if sampling.has_clusters else 0
    strata = yield from ask(_Marked(n_clusters, width, model, marks))
    n_units = strata.values.sum(axis=0).astype(np.int64)
    degrees = n_units - np.count_nonzero(strata.values, axis=0)
    return n_units, np.minimum(degrees, sampling.degrees_of_freedom)


class Degrees(NamedTuple):
    """The degrees of freedom of what is estimated of each response (M,), and of each term (T,).

    A term's are infinite unless few units have it, or lack it.
    """

    of_responses: np.ndarray
    of_terms: np.ndarray


def _responses_and_sides(model: RowEvaluator, means: np.ndarray, rows: Rows) -> np.ndarray:
    is_above = np.greater(model.terms(rows)[1:].T, means)
    return np.hstack([model.codes(rows) >= 0, is_above, ~is_above])


def degrees_of(sampling: SamplingDesign, maximum: Maximum) -> Task[Degrees]:
    """Count the units that have each response, and those on either side of each column's mean.

    A slope compares the two sides of its columns. The intercept is on one side of each.
    """
    model, problem, columns = maximum.model, maximum.problem, maximum.terms.columns
    means = ((problem.mean - problem.centre) * problem.scale)[columns]
    n_responses = len(model.n_levels)
    marks = partial(_responses_and_sides, model, means)
    n_units, degrees = yield from count_informing_units(
        sampling, model, marks, n_responses + 2 * len(columns)
    )
    above, below = n_units[n_responses:].reshape(2, -1)
    to_user = maximum.terms.to_user[:, 1:].toarray()
    sides = np.where(to_user != 0, np.minimum(above, below), np.inf)
    sides[0] = np.where(to_user[0] > means, above, below)
    varies = problem.deviation[columns] > 0
    least = sides[:, varies].min(axis=1, initial=np.inf)
    of_responses = np.full(len(problem.design.n_levels), sampling.degrees_of_freedom)
    if not problem.fixed_profiles:
        of_responses = degrees[:n_responses]
    return Degrees(of_responses, np.where(least < FEW_UNITS, least - 1, np.inf))
