"""A model at single rows: responsibilities, residuals and scores, a chunk of rows at a time.

Rows are on the last axis of each array here, but for the scores.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distcptd.inference.parameters import later_levels
from distcptd.inference.terms import Terms
from distcptd.kernels.block import Block, Rows
from distcptd.kernels.subset import Subset
from distcptd.model.levels import level_starts
from distcptd.solver.params import Params
from distcptd.solver.problem import Problem

CHUNK_ROWS = 1024


@dataclass(frozen=True)
class AtRows:
    """The model at n rows.

    Attributes
    ----------
    z : (T, n)
        The terms, on the solver's scale.
    weight : (n,)
        Over the subset, weights add up to the number of rows.
    p : (R, L, n)
        The probability of each later level. It is zero where the response is missing.
    residual : (R, L, n)
        Whether the row has the level, less ``p``.
    delta, resp : (R, n)
        The mixing weights and the responsibilities.
    """

    rows: Rows
    z: np.ndarray
    weight: np.ndarray
    p: np.ndarray
    residual: np.ndarray
    delta: np.ndarray
    resp: np.ndarray

    def where(self, chosen: np.ndarray) -> "AtRows":
        """Return the model at only the ``chosen`` rows."""
        if chosen.all():
            return self
        arrays = (self.z, self.weight, self.p, self.residual, self.delta, self.resp)
        return AtRows(self.rows[chosen], *(values.compress(chosen, axis=-1) for values in arrays))

    @cached_property
    def within(self) -> np.ndarray:
        """(R, L + 1, n): the derivative of log δ_r f_r by the logits of r, but for δ's own part."""
        return np.concatenate([self.residual, np.ones_like(self.resp)[:, None]], axis=1)

    def mixed(self, shares: np.ndarray) -> np.ndarray:
        """Return (logits, n): :attr:`within`, each component's times its ``shares`` (R, n)."""
        return (self.within * shares[:, None]).reshape(-1, shares.shape[1])

    @cached_property
    def score(self) -> np.ndarray:
        """(logits, n): the derivative of a row's log-likelihood."""
        score = self.within * self.resp[:, None]
        score[:, -1] -= self.delta
        return score.reshape(-1, score.shape[2])


@dataclass(frozen=True)
class RowModel:
    """A model in the form that a worker applies to its rows.

    Attributes
    ----------
    columns, centre, scale : (q,)
    theta : (1 + q, R·C + R)
        As in ``Params``.
    own_rows : (T,)
        Which of the 1 + q stand for the terms.
    weight_factor
        Makes the stored weights add up to the number of rows.
    """

    subset: Subset
    n_levels: np.ndarray
    rank: int
    columns: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    theta: np.ndarray
    own_rows: np.ndarray
    weight_factor: float

    @classmethod
    def of(cls, problem: Problem, params: Params, terms: Terms | None = None) -> "RowModel":
        """Without ``terms``, there is only the intercept's."""
        params = params.pruned() if terms is None else params.on(terms.columns)
        columns = params.columns
        return cls(
            problem.subset,
            problem.design.n_levels,
            params.rank,
            columns,
            problem.centre[columns],
            problem.scale[columns],
            params.theta,
            np.zeros(1, int) if terms is None else terms.own_rows,
            problem.n_rows * problem.subset.normalizer,
        )

    @cached_property
    def later(self) -> np.ndarray:
        return later_levels(self.n_levels)

    @cached_property
    def response_of_later(self) -> np.ndarray:
        """(L,): the response that each later level belongs to."""
        return np.arange(len(self.n_levels)).repeat(self.n_levels - 1)

    @cached_property
    def logits(self) -> np.ndarray:
        """(R, L + 1): the column of ``theta`` that each logit has."""
        n_all = int(self.n_levels.sum())
        components = np.arange(self.rank)[:, None]
        return np.hstack([components * n_all + self.later, self.rank * n_all + components])

    @cached_property
    def _alike(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The responses with the same number of levels, and their places on the C axis."""
        starts = level_starts(self.n_levels)
        groups = (np.flatnonzero(self.n_levels == count) for count in np.unique(self.n_levels))
        return [(g, starts[g, None] + np.arange(self.n_levels[g[0]])) for g in groups]

    def rows_of(self, block: Block, chosen: np.ndarray | None = None) -> Rows:
        """Return the rows of ``block`` that are in the subset, or the ``chosen`` ones of them."""
        if self.subset.fold is not None:
            inside = self.subset.weights(block).ravel()[: len(block.position)] > 0
            chosen = inside if chosen is None else chosen & inside
        return block.take(None if chosen is None else np.flatnonzero(chosen))

    def chunks(self, rows: Rows) -> Iterator[AtRows]:
        for start in range(0, len(rows), CHUNK_ROWS):
            yield self.at(rows[start : start + CHUNK_ROWS])

    def over(self, block: Block) -> Iterator[AtRows]:
        """Yield the model at the rows of ``block`` that are in the subset."""
        return self.chunks(self.rows_of(block))

    def _x(self, rows: Rows) -> np.ndarray:
        x = np.ones((1 + len(self.columns), len(rows)), rows.weight.dtype)
        if len(self.columns):
            as_tile = replace(rows.x, dense=rows.x.dense.T[None])
            x[1:] = as_tile.columns(self.columns, self.subset.fill)[0]
            x[1:] -= self.centre.astype(x.dtype)[:, None]
            x[1:] *= self.scale.astype(x.dtype)[:, None]
        return x

    def _log_probabilities(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        logits = self.theta.T.astype(x.dtype) @ x
        log_p = logits[: -self.rank].reshape(self.rank, -1, x.shape[1])
        for _, places in self._alike:
            log_p[:, places] = _log_softmax(log_p[:, places])
        return _log_softmax(logits[-self.rank :]), log_p

    def probabilities(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Return δ (R, n), and the probability (R, C, n) of each level."""
        log_delta, log_p = self._log_probabilities(self._x(rows))
        return np.exp(log_delta), np.exp(log_p)

    def at(self, rows: Rows) -> AtRows:
        x = self._x(rows)
        log_delta, log_p = self._log_probabilities(x)
        y = np.ascontiguousarray(rows.y.T)
        codes = np.arange(log_p.shape[1]) - level_starts(self.n_levels).repeat(self.n_levels)
        has_level = (y.repeat(self.n_levels, axis=0) == codes[:, None]).astype(x.dtype)
        resp = np.exp(_log_softmax(log_delta + np.einsum("rcn,cn->rn", log_p, has_level)))
        p = _flushed(np.exp(log_p[:, self.later]))
        p *= (y >= 0)[self.response_of_later]
        weight = rows.weight * x.dtype.type(self.weight_factor)
        residual = has_level[self.later] - p
        delta = _flushed(np.exp(log_delta))
        return AtRows(rows, x[self.own_rows], weight, p, residual, delta, _flushed(resp))

    def redrawn(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Return ``rows`` with responses drawn from the model. Missing ones stay missing."""
        y = np.empty_like(rows.y)
        for start in range(0, len(rows), CHUNK_ROWS):
            chunk = slice(start, start + CHUNK_ROWS)
            delta, p = self.probabilities(rows[chunk])
            own = np.take_along_axis(p, _draw(delta, rng)[None, None], axis=0)[0]
            for responses, places in self._alike:
                y[chunk, responses] = _draw(own[places], rng).T
        return replace(rows, y=np.where(rows.y < 0, rows.y, y))


@dataclass(frozen=True)
class ModelSum:
    """The base of a request for sums over the rows of a model's subset."""

    model: RowModel

    @property
    def subset(self) -> Subset:
        return self.model.subset


def _flushed(probabilities: np.ndarray) -> np.ndarray:
    """Zero what no sum notices. Products of such numbers are subnormal, and very slow."""
    least = np.finfo(probabilities.dtype).tiny ** (1 / 4)
    return np.asarray(probabilities * (probabilities > least))


def _log_softmax(logits: np.ndarray) -> np.ndarray:
    """Normalize the last axis but one."""
    shifted = logits - logits.max(axis=-2, keepdims=True)
    shifted -= np.log(np.exp(shifted).sum(axis=-2, keepdims=True))
    return np.asarray(shifted)


def _draw(p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw an index on the last axis but one."""
    below = p.cumsum(axis=-2)[..., :-1, :] < rng.random(p[..., :1, :].shape)
    return np.asarray(below.sum(axis=-2))
