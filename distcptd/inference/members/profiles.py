"""Each component's share of the rows, and each level's frequency among its members."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.members.variation import Influence
from distcptd.kernels.requests import MemberCounts
from distcptd.model.e_step import indicators
from distcptd.model.levels import level_starts
from distcptd.rows.block import Rows
from distcptd.rows.tasks import Task, ask
from distcptd.solver.e_step import mean_responsibilities

_TINY = 1e-100


@dataclass(frozen=True)
class Profiles:
    """A statistic of the ``sizes`` (R,), which are Σ w π, and the ``cases`` (R, C), Σ w π Y."""

    model: RowEvaluator
    sizes: np.ndarray
    cases: np.ndarray

    @cached_property
    def at_risk(self) -> np.ndarray:
        """(R, C): the members in which a level's response is not missing."""
        n_levels = self.model.parameterization.n_levels
        totals = np.add.reduceat(self.cases, level_starts(n_levels), axis=1)
        return np.maximum(totals, _TINY).repeat(n_levels, axis=1)

    @cached_property
    def figures(self) -> dict[str, np.ndarray]:
        probability = self.cases / self.at_risk
        overall = np.maximum(self.cases.sum(axis=0, keepdims=True) / self.at_risk.sum(0), _TINY)
        return {
            "share": self.sizes / self.sizes.sum(),
            "probability": probability,
            "overall": overall,
            "observed_expected": probability / overall,
            "exclusivity": self.cases / np.maximum(self.cases.sum(axis=0), _TINY),
        }

    @property
    def values(self) -> np.ndarray:
        return np.concatenate([values.ravel() for values in self.figures.values()])

    def by_figure(self, flat: np.ndarray) -> dict[str, np.ndarray]:
        """Cut something that has the length of :attr:`values` into the shapes of the figures."""
        parts = np.split(flat, np.cumsum([values.size for values in self.figures.values()])[:-1])
        pairs = zip(self.figures.items(), parts, strict=True)
        return {name: part.reshape(values.shape) for (name, values), part in pairs}

    def influence(self, rows: Rows) -> Influence:
        n_levels = self.model.parameterization.n_levels
        share, probability, overall, ratio, exclusivity = (
            v[..., None] for v in self.figures.values()
        )
        has, is_known = indicators(rows.codes, n_levels).T, (rows.codes >= 0).T.repeat(n_levels, 0)
        of_members = (has - probability * is_known) / self.at_risk[..., None]
        of_overall = (has - overall * is_known) / self.at_risk.sum(axis=0)[:, None]
        of_cases = has / np.maximum(self.cases.sum(axis=0), _TINY)[:, None]

        def parts(resp: np.ndarray) -> np.ndarray:
            of_probability = of_members * resp[:, None]
            each = (
                np.broadcast_to((resp - share) / self.sizes.sum(), (len(share), len(rows))),
                of_probability,
                of_overall,
                (of_probability - ratio * of_overall) / overall,
                of_cases * (resp[:, None] - exclusivity),
            )
            return np.concatenate([part.reshape(-1, len(rows)) for part in each])

        return parts


def member_profiles(model: RowEvaluator) -> Task[Profiles]:
    logits = model.parameterization.expand(model.params)
    total = model.weight_factor / model.subset.normalizer
    sizes = yield from mean_responsibilities(model.subset, logits)
    cases = yield from ask(MemberCounts(model.subset, logits))
    return Profiles(model, total * sizes, total * cases.reshape(-1, model.rank).T)
