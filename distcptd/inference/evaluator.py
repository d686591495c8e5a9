"""The model at loaded rows, a chunk at a time, and the base of the sums that analyses ask for.

The formulas are those of ``model/e_step.py``. Here rows are on the last axis of each array, so that
NumPy's inner loops run over them.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import scipy.sparse

from distcptd import responses
from distcptd.inference.terms import Terms
from distcptd.kernels.requests import LOSS_ONLY, EStep
from distcptd.model import alike, e_step
from distcptd.model.directions import Directions
from distcptd.model.distribution import Distribution
from distcptd.model.levels import has_many_levels, later_levels, levels_of
from distcptd.model.ordinal import Ordinal
from distcptd.model.parameterization import Parameterization
from distcptd.model.params import Params
from distcptd.model.people import MarkovChains, People
from distcptd.rows.block import Block, Rows
from distcptd.rows.people import in_whole_units
from distcptd.rows.subset import Subset
from distcptd.rows.tasks import Task, ask
from distcptd.solver.problem import Problem

CHUNK_ROWS = 1024
_CELLS_IN_A_CHUNK = 2**22


def rows_last(values: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(values, 0, -1))


@dataclass(frozen=True)
class AtRows:
    """The E-step at n rows.

    Attributes
    ----------
    z : (T, n)
        The terms, on the solver's scale.
    weight : (n,)
        Over the subset, weights add up to the number of rows.
    p, errors : (R, L, n)
        P and Y - P, for the later levels. Both are zero where the response is missing.
    delta, resp, gate_score : (R, n)
    transition_score : (K·R·S, n)
        A person's score is the sum over the person's rows.
    """

    rows: Rows
    z: np.ndarray
    weight: np.ndarray
    p: np.ndarray
    errors: np.ndarray
    delta: np.ndarray
    resp: np.ndarray
    gate_score: np.ndarray
    transition_score: np.ndarray | None = None

    def where(self, chosen: np.ndarray) -> "AtRows":
        """Return the model at only the ``chosen`` rows."""
        if chosen.all():
            return self
        arrays = (self.z, self.weight, self.p, self.errors, self.delta, self.resp, self.gate_score)
        return AtRows(self.rows[chosen], *(values.compress(chosen, axis=-1) for values in arrays))

    @property
    def most_likely(self) -> np.ndarray:
        """(R, n): zeros and ones, which mark each row's most likely component."""
        return np.asarray(self.resp.argmax(axis=0) == np.c_[: len(self.resp)], np.float64)

    def _scores(self, of_responses: np.ndarray, of_gate: np.ndarray) -> np.ndarray:
        errors = np.moveaxis(self.errors, -1, 0)
        return rows_last(e_step.scores(errors, of_responses.T, of_gate.T))

    @cached_property
    def score(self) -> np.ndarray:
        """(logits, n): the derivative of a row's log-likelihood."""
        score = self._scores(self.resp, self.gate_score).reshape(-1, len(self.weight))
        return score if self.transition_score is None else np.vstack([score, self.transition_score])

    @cached_property
    def within(self) -> np.ndarray:
        """(R, L + 1, n): the derivative of log δ_r f_r by the logits of r, but for δ's own part."""
        ones = np.ones_like(self.resp)
        return self._scores(ones, ones)

    def mixed(self, factors: np.ndarray) -> np.ndarray:
        """Return (logits, n): :attr:`within`, each component's times its ``factors`` (R, n)."""
        return (self.within * factors[:, None]).reshape(-1, factors.shape[1])


@dataclass(frozen=True)
class RowEvaluator:
    """Evaluates ``params`` on a worker's rows.

    Attributes
    ----------
    own_rows : (T,)
        Which rows of θ stand for the terms.
    weight_factor
        Makes the stored weights add up to the number of rows.
    chosen
        If it is not None, only these responses have errors and a distribution. The others still
        have their say in π, which a kernel then computes.
    """

    subset: Subset
    parameterization: Parameterization
    params: Params
    own_rows: np.ndarray
    weight_factor: float
    chosen: np.ndarray | None = None

    @classmethod
    def of(cls, problem: Problem, params: Params, terms: Terms | None = None) -> "RowEvaluator":
        """Without ``terms``, there is only the intercept's."""
        return cls(
            problem.subset,
            problem.parameterization,
            params.pruned() if terms is None else params.on(terms.columns),
            np.zeros(1, int) if terms is None else terms.own_rows,
            problem.n_rows * problem.subset.normalizer,
            np.arange(0) if problem.fixed_profiles else None,
        )

    def on(self, responses: Any) -> "RowEvaluator":
        """Return the evaluator of only these ``responses``, or of all for None."""
        return replace(self, chosen=None if responses is None else np.array(responses, np.intp))

    def for_components(self) -> "RowEvaluator":
        """Return the cheapest evaluator for sums that need nothing but δ and π."""
        return self.on([]) if has_many_levels(self.n_levels) else self

    @cached_property
    def n_levels(self) -> np.ndarray:
        n_levels = self.parameterization.n_levels
        return n_levels if self.chosen is None else n_levels[self.chosen]

    @property
    def responses(self) -> np.ndarray:
        """The chosen responses, or else all."""
        every = np.arange(len(self.parameterization.n_levels))
        return every if self.chosen is None else self.chosen

    @cached_property
    def levels(self) -> np.ndarray:
        """The entries of the C axis that belong to the chosen responses."""
        return levels_of(self.responses, self.parameterization.n_levels)

    def directions(self, terms: Terms | None) -> Directions:
        """Return those of the gate and of the chosen responses, for its ``terms``."""
        whole = self.parameterization
        ordinal = Ordinal(whole.ordinal.scores[self.levels], self.n_levels)
        effects = np.array([term.effect for term in terms.terms[1:]] if terms else [], int)
        return replace(whole, n_levels=self.n_levels, ordinal=ordinal).directions(
            effects, self.rank
        )

    @cached_property
    def _theta(self) -> np.ndarray:
        """θ of the chosen responses and of the gate."""
        coef = self.params.coef[:, :, self.levels]
        return np.hstack([coef.reshape(len(coef), -1), self.params.gate])

    @cached_property
    def _is_acting(self) -> np.ndarray:
        """Which of the terms have a slope on some response."""
        return np.append(False, self.params.flat_coef[1:].any(axis=1))

    @cached_property
    def _e_step(self) -> EStep:
        return EStep(self.subset, self.parameterization.expand(self.params), LOSS_ONLY)

    def codes(self, rows: Rows) -> np.ndarray:
        """Return the level codes of the chosen responses."""
        if self.chosen is None:
            return rows.codes
        if not len(self.chosen):
            return np.empty((len(rows), 0), np.int16)
        return rows.codes[:, self.chosen]

    def chunks(self, rows: Rows) -> Iterator[Rows]:
        # With chosen responses the kernel is called, which first goes over all coefficients.
        least, most = (16, CHUNK_ROWS) if self.chosen is None else (256, 4 * CHUNK_ROWS)
        width = self._theta.shape[1] + self.params.n_transitions
        return in_whole_units(rows, int(np.clip(_CELLS_IN_A_CHUNK // width, least, most)))

    @property
    def rank(self) -> int:
        return self.params.rank

    @cached_property
    def logits(self) -> np.ndarray:
        """(R, L + 1): the column of θ that each free logit has."""
        places = self.params.like(np.arange(self.params.theta.shape[1])[None])
        later = self.levels[later_levels(self.n_levels)]
        return np.column_stack([places.intercepts[:, later], places.gate[0]])

    def in_theta(self, directions: Directions) -> scipy.sparse.csr_array:
        """Return (θ's size, K): what each of the ``directions`` adds to the flattened θ."""
        theta = self.params.theta
        transitions = self.params.like(np.arange(theta.shape[1])[None]).flat_transitions
        logits = np.append(self.logits, transitions)
        matrix = directions.matrix(len(self.own_rows), len(logits)).tocoo()
        places = np.add.outer(theta.shape[1] * self.own_rows, logits).ravel()
        entries = matrix.data, (places[matrix.row], matrix.col)
        return scipy.sparse.csr_array(entries, (theta.size, matrix.shape[1]))

    def _inside(self, block: Block, chosen: np.ndarray | None) -> np.ndarray | None:
        """Mark the rows of ``block`` that are in the subset and ``chosen``, unless all are."""
        if self.subset.fold is None and block.visits is None:
            return chosen
        inside = ~block.is_filler
        if self.subset.fold is not None:
            inside &= self.subset.weights(block).ravel()[: len(inside)] > 0
        return inside if chosen is None else chosen & inside

    def rows_of(self, block: Block, chosen: np.ndarray | None = None) -> Rows:
        """Return the rows of ``block`` that are in the subset, or the ``chosen`` ones of them."""
        chosen = self._inside(block, chosen)
        if self.subset.is_reweighted:
            block = replace(block, weight=self.subset.weights(block))
        return block.take(None if chosen is None else np.flatnonzero(chosen))

    def terms_at(self, stored: np.ndarray) -> np.ndarray:
        """Return (1 + q, n): ones, and the ``stored`` columns (q, n) on the solver's scale."""
        columns = self.params.columns
        z = np.ones((1 + len(columns), stored.shape[1]), stored.dtype)
        np.subtract(stored, self.parameterization.centre[columns, None].astype(z.dtype), out=z[1:])
        z[1:] *= self.parameterization.scale[columns, None].astype(z.dtype)
        return z

    def stored(self, rows: Rows) -> np.ndarray:
        """Return the columns (q, n) of the parameters as they are stored, with none missing."""
        as_tile = replace(rows.x, dense=rows.x.dense.T[None].astype(rows.weight.dtype, copy=False))
        return np.asarray(as_tile.columns(self.params.columns, self.subset.fill)[0])

    def terms(self, rows: Rows) -> np.ndarray:
        """Return :meth:`terms_at` the rows."""
        return self.terms_at(self.stored(rows))

    def distribution_at(self, z: np.ndarray) -> Distribution:
        """If all rows agree in the terms that act on the responses, ``log_p`` is given once."""
        acting = z[self._is_acting]
        own = z[:, :1] if (acting == acting[:, :1]).all() else z
        logits = (self._theta.T.astype(z.dtype) @ own).T
        found = Distribution.of_logits(logits, self.n_levels, self.parameterization.posterior)
        if own is z:
            return found
        of_gate = (self.params.gate.T.astype(z.dtype) @ z).T
        return replace(found, log_delta=e_step.normalized(of_gate))

    def distribution(self, rows: Rows) -> Distribution:
        return self.distribution_at(self.terms(rows))

    def distributions(self, rows: Rows) -> Iterator[tuple[np.ndarray, Distribution]]:
        """Yield the places of some ``rows`` and their distribution, computed once for equal x."""
        z = self.terms(rows)
        groups = alike.groups_of(z[self._is_acting].T)
        for places, _ in alike.parts(groups, self._theta.shape[1], self.n_levels.sum()):
            yield places, self.distribution_at(z[:, places])

    def responsibilities(self, rows: Rows) -> np.ndarray:
        """Return π (n, R), from all responses, by the kernel."""
        return self._e_step.responsibilities(rows)[0]

    def row_by_row(self, delta: np.ndarray) -> "RowEvaluator":
        """Return that of the same components, of which each row draws its own by ``delta``."""
        return replace(
            self,
            parameterization=replace(self.parameterization, posterior=e_step.Posterior()),
            params=self.params.with_transitions(None).without_gate(delta).pruned(),
            chosen=None,
        )

    @cached_property
    def _of_densities(self) -> EStep:
        return self.row_by_row(np.full(self.rank, 1 / self.rank))._e_step

    def paths(self, rows: Rows, log_density: np.ndarray | None = None) -> MarkovChains:
        """Return the chains of whole people, at their own ``log_density`` or at another."""
        people, params, z = self.parameterization.posterior, self.params, self.terms(rows)
        assert isinstance(people, People)
        if log_density is None:
            resp, log_likelihood = self._of_densities.responsibilities(rows)
            log_density = np.log(resp * self.rank) + log_likelihood[:, None]
        terms = np.flatnonzero(np.append(True, np.isin(params.columns, people.columns)))
        log_delta = e_step.normalized(z.T @ params.gate)
        arrays = np.asarray(rows.visits), log_density, log_delta, params.transitions[terms]
        return MarkovChains(people, *arrays, z[terms[1:]].T)

    def at(self, rows: Rows) -> AtRows:
        z = self.terms(rows)
        distribution = self.distribution_at(z)
        has_level = e_step.indicators(self.codes(rows), self.n_levels)
        delta = e_step.probabilities(distribution.log_delta)
        p, errors = e_step.Errors.of(distribution.log_p, has_level, self.n_levels)
        weight = rows.weight * z.dtype.type(self.weight_factor)
        if isinstance(distribution.posterior, People):
            paths = self.paths(rows)
            of_chain = paths.gate_score, paths.transition_score.reshape(len(rows), -1)
            arrays: Any = p, errors, delta, paths.resp[:, : self.rank], *of_chain
            return AtRows(rows, z[self.own_rows], weight, *map(rows_last, arrays))
        if self.chosen is None:
            resp = e_step.probabilities(distribution.responsibilities(has_level).log_resp)
        else:
            resp = e_step.probabilities(np.log(self.responsibilities(rows)).astype(z.dtype))
        arrays = p, errors, delta, resp, distribution.posterior.gate_score(resp, delta)
        return AtRows(rows, z[self.own_rows], weight, *map(rows_last, arrays))

    def redrawn(self, rows: Rows, rng: np.random.Generator) -> Rows:
        """Return ``rows`` with responses drawn from the model. Missing ones stay missing."""
        if self.chosen is not None:
            return self.on(None).redrawn(rows, rng)
        if (has_many_levels(self.n_levels) or rows.visits is not None) and len(rows):
            return self._redrawn_in_parts(rows, rng)
        order = np.append(0, 1 + np.argsort(np.argsort(self.n_levels, kind="stable")))
        drawn = [rows.codes[:0]]
        for chunk in self.chunks(rows):
            uniform = rng.random((len(order), len(chunk)))[order].T
            drawn.append(self.distribution(chunk).sample(uniform))
        y = np.concatenate(drawn).astype(rows.codes.dtype)
        return replace(rows, y=np.where(rows.codes < 0, rows.codes, y))

    def _redrawn_in_parts(self, rows: Rows, rng: np.random.Generator) -> Rows:
        order, parts, states = [], [], None
        if rows.visits is not None:
            unseen = self.paths(rows, np.zeros((len(rows), self.rank)))
            states = unseen.drawn(lambda keys: rng.random(len(keys)))
        for places, whole in self.distributions(rows):
            distribution = whole if states is None else whole.in_components(states[places])
            uniform = rng.random((len(places), 1 + len(self.n_levels)))
            y = distribution.sample(uniform).astype(np.int16)
            y[responses.dense(rows.y[places]) < 0] = -1
            order.append(places)
            parts.append(responses.compact(y))
        return replace(rows, y=responses.joined(parts)[np.argsort(np.concatenate(order))])


@dataclass(frozen=True)
class ModelSum:
    """A request for arrays of some ``shapes``, each a sum over the rows of a model's subset."""

    model: RowEvaluator

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        raise NotImplementedError

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        """Add the contribution of some ``rows`` to each of the ``sums``."""
        raise NotImplementedError

    def rows_of(self, block: Block) -> Rows:
        return self.model.rows_of(block)

    def totals(self) -> Task[list[np.ndarray]]:
        """Make one pass over the rows, and return the sums."""
        return self._split((yield from ask(self)))

    @property
    def subset(self) -> Subset:
        return self.model.subset

    @property
    def size(self) -> int:
        return int(sum(map(math.prod, self.shapes)))

    def _split(self, totals: np.ndarray) -> list[np.ndarray]:
        edges = pairwise(accumulate(map(math.prod, self.shapes), initial=0))
        return [
            totals[a:b].reshape(shape) for (a, b), shape in zip(edges, self.shapes, strict=True)
        ]

    def add(self, block: Block, totals: np.ndarray) -> None:
        sums = self._split(totals)
        for rows in self.model.chunks(self.rows_of(block)):
            self.add_chunk(rows, sums)
