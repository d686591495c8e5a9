"""What the loaded columns of a survey say of its design: sampling fractions, and replicates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcptd.errors import InputError
from distcptd.inference.replicates import ReplicateWeights
from distcptd.inference.sampling_variance import SamplingDesign
from distcptd.rows.block import Block
from distcptd.rows.groups import GroupSum, GroupTotals, KeyRange
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, ask
from distcptd.settings.survey import SurveySettings
from distcptd.solver.problem import Problem

# Replicate weights whose total is this many times that of the weights, or less, are something else.
_MOST_RATIO = 3.0


@dataclass(frozen=True)
class _ByStratum(GroupSum):
    """For each stratum, Σ 1, Σ v and Σ v² of one of the rows' outcomes."""

    place: int

    def totals(self, blocks: Sequence[Block], keys: KeyRange) -> GroupTotals:
        parts = []
        for block in blocks:
            assert block.outcomes is not None
            stratum = np.zeros_like(block.position) if block.stratum is None else block.stratum
            powers = block.outcomes[:, [self.place]] ** np.arange(3)
            parts.append(GroupTotals.of(stratum, stratum, powers, keys.has(stratum)))
        return GroupTotals.merged(parts, self.width)


def sampling_fractions(
    sampling: SamplingDesign, place: int | None, value: float
) -> Task[np.ndarray]:
    """Return each stratum's, from the column at ``place`` or else from one ``value`` for all."""
    given = np.full(len(sampling.strata), value)
    if place is not None:
        found = yield from ask(_ByStratum(len(given), 3, place))
        count, first, second = found.values.T
        if (second * count > first**2 * (1 + 1e-9)).any():
            raise InputError("fpc must be the same in all rows of a stratum.")
        given[:] = np.nan
        given[np.searchsorted(sampling.strata, found.keys)] = first / count
    if (given <= 0).any():
        raise InputError("fpc must be above zero.")
    fractions = np.nan_to_num(sampling.n_units / given if (given > 1 + 1e-9).any() else given)
    if (fractions > 1 + 1e-9).any():
        k = fractions.argmax()
        units = "clusters" if sampling.has_clusters else "rows"
        raise InputError(
            f"fpc gives a population of {given[k]:g} {units} where the sample has "
            f"{sampling.n_units[k]:,.0f}. It must be all sizes, or all fractions."
        )
    return np.minimum(fractions, 1)


@dataclass(frozen=True)
class _ReplicateProducts:
    """Σ W W' of the rows' replicate weights W, and then Σ W and the number that are negative."""

    subset: Subset
    places: range

    @property
    def size(self) -> int:
        return len(self.places) * (len(self.places) + 2)

    def add(self, block: Block, totals: np.ndarray) -> None:
        assert block.outcomes is not None
        weights = block.outcomes[:, self.places]
        counted = weights.T * block.counts
        totals += np.vstack([counted @ weights, counted.sum(1), (counted < 0).sum(1)]).ravel()


def survey_replicates(
    problem: Problem, places: range, names: Sequence[str], survey: SurveySettings
) -> Task[ReplicateWeights]:
    """Check the replicate weights at ``places``. The degrees of freedom are their rank less one."""
    factors = np.array(survey.factors(len(places)))
    totals = yield from ask(_ReplicateProducts(problem.subset, places))
    *products, sums, n_negative = totals.reshape(-1, len(places))
    if n_negative.any():
        raise InputError(
            f"The replicate weight {names[n_negative.argmax()]!r} has negative values."
        )
    if not sums.all():
        raise InputError(
            f"The replicate weight {names[sums.argmin()]!r} is zero in all rows that count."
        )
    unit = problem.design.weight_unit
    ratio = sums.mean() * problem.subset.normalizer / unit
    if not 1 / _MOST_RATIO < ratio < _MOST_RATIO:
        raise InputError(
            f"The replicate weights are on average {ratio:.3g} times the sampling weights. Each "
            "must be a whole weight, not a factor, and the sampling weight must be given too."
        )
    values = np.linalg.eigvalsh(products)
    rank = int(np.count_nonzero(values > 1e-10 * values[-1]))
    if rank < 2:
        raise InputError("The replicate weights do not differ, so they give no variance.")
    subsets = [replace(problem.subset, replicate=(place, 1 / unit)) for place in places]
    return ReplicateWeights(subsets, factors, rank - 1, survey.mse)
