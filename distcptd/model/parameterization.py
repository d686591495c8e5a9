"""The parameterization: which parameters are free, and how they make the logits.

The kernels know only :class:`Logits`. Standardized columns, ordinal and shared slopes, and whether
there is a gate or an intercept, are all dealt with here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from distcptd.model.contrasts import against_first_level, gradient_for_all_levels
from distcptd.model.directions import DirectionBlock, Directions
from distcptd.model.e_step import Posterior
from distcptd.model.levels import level_starts
from distcptd.model.ordinal import Ordinal
from distcptd.model.params import Params, common_indices
from distcptd.model.people import People


@dataclass(frozen=True)
class Logits:
    """A model as the kernels take it.

    ``params`` apply to the predictors as they are stored. They lack each response's first level,
    whose logit is zero, and so have L = C - M levels.

    Attributes
    ----------
    n_of_responses, n_varying
        The number of the responses' logits, R·L, and of all that vary with x: those and any gate's.
    gate_only, shared
        The columns that do not act on the responses, and the others that act alike in all
        components. A kernel may leave out their gradient, or give one component that of all.
    transitions : (1 + q, K, R, S)
        Those of ``People``, on all of their q columns. ``params`` lack them.
    """

    params: Params
    n_levels: np.ndarray
    gating: bool
    posterior: Posterior
    n_of_responses: int
    n_varying: int
    gate_only: np.ndarray
    shared: np.ndarray
    transitions: np.ndarray = field(default_factory=lambda: np.empty((1, 0, 0, 0)))


@dataclass(frozen=True)
class Parameterization:
    """It expands θ to logits, pulls a gradient back, lists the free directions and counts them.

    Attributes
    ----------
    predictor_of_column, centre, scale : (p,)
        θ applies to ``(stored - centre) * scale``.
    gate_only, shared : (predictors,)
        Which predictors have no slopes on the responses, and which the same in all components.
    may_share : (predictors,) or None
        Which have a shared part. It is None if θ has no such block.
    fixed_profiles
        Whether only the gate, or δ, has a gradient.
    """

    n_levels: np.ndarray
    ordinal: Ordinal
    predictor_of_column: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    gate_only: np.ndarray
    shared: np.ndarray
    may_share: np.ndarray | None
    has_intercept: bool
    gating: bool
    posterior: Posterior = field(default_factory=Posterior)
    fixed_profiles: bool = False

    @cached_property
    def _n_later_levels(self) -> int:
        """L, the number of levels that are not a response's first."""
        return int((self.n_levels - 1).sum())

    @cached_property
    def _constrained(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of the gate alone, and those that have only a shared part."""
        shared = self.shared & ~self.gate_only & (self.may_share is not None)
        columns = self.predictor_of_column
        return np.flatnonzero(self.gate_only[columns]), np.flatnonzero(shared[columns])

    @property
    def chain(self) -> People | None:
        """The posterior step, if it has transitions."""
        people = self.posterior
        return people if isinstance(people, People) and people.n_matrices else None

    def _with_chain(self, params: Params) -> Params:
        """Give transitions to a start that lacks them."""
        if params.n_matrices or not (chain := self.chain):
            return params
        logits = chain.sticky_logits(params.rank)
        return params.with_transitions(
            np.pad(logits[None], [(0, len(params.columns))] + [(0, 0)] * 3)
        )

    def feasible(self, params: Params) -> Params:
        """Return ``params``, or the nearest that obey the constraints, with the blocks of EM."""
        params = self._with_chain(params)
        if params.n_shared:
            return params
        if len(self.ordinal.responses):
            params = params.like(params.theta.copy())
            self.ordinal.project(params.slopes)
        if self.may_share is None:
            return params
        predictors = self.predictor_of_column[params.columns]
        is_shared = self.shared[predictors]
        slopes = params.slopes
        # Any split will do: the first M-step finds the best. This one keeps equal slopes whole.
        common = np.median(slopes, axis=1) * self.may_share[predictors, None]
        if is_shared.any():
            first = slopes[is_shared, 0]
            common[is_shared] = first + params.delta @ (slopes[is_shared] - first[:, None])
        split = Params.zeros(params.columns, params.rank, slopes.shape[2], n_shared=slopes.shape[2])
        split.intercepts[:] = params.intercepts
        split.slopes[:] = (slopes - common[:, None]) * ~is_shared[:, None, None]
        split.shared[1:] = common
        split.gate[:] = params.gate
        return split.with_transitions(params.transitions)

    def project(self, params: Params) -> None:
        """Put the slopes of ordinal responses back on their scores, in place."""
        if len(self.ordinal.responses):
            self.ordinal.project(params.slopes)
            if params.n_shared:
                self.ordinal.project(params.shared[1:])

    def expand(self, params: Params) -> Logits:
        """Return the logits that ``params`` make."""
        params = self._with_chain(params).combined()
        columns, rank = params.columns, params.rank
        scale = np.concatenate([[1.0], self.scale[columns]])
        expanded = Params.zeros(columns, rank, self._n_later_levels)
        sizes = np.concatenate([self.n_levels] * rank)
        against_first_level(params.theta, scale, sizes, expanded.theta)
        if self.gating:
            expanded.gate[:] = params.gate * scale[:, None]
        else:
            expanded.gate[0] = params.log_delta
        n_of_responses = rank * self._n_later_levels
        n_varying = n_of_responses + rank * self.gating
        expanded.theta[0, :n_varying] -= self.centre[columns] @ expanded.theta[1:, :n_varying]
        counts = n_of_responses, n_varying
        logits = Logits(
            expanded, self.n_levels, self.gating, self.posterior, *counts, *self._constrained
        )
        if not (chain := self.chain):
            return logits
        own = np.array(chain.columns, np.intp)
        transitions = params.on(own).transitions
        transitions[1:] *= self.scale[own, None, None, None]
        transitions[0] -= np.tensordot(self.centre[own], transitions[1:], 1)
        return replace(logits, transitions=transitions)

    def pull_back(self, gradient: Params, like: Params) -> Params:
        """Turn a ``gradient`` for the logits, which is overwritten, into one for θ.

        This is the chain rule of :meth:`expand`. The result has the blocks that ``like`` has.
        """
        columns = gradient.columns
        scale = np.concatenate([[float(self.has_intercept)], self.scale[columns]])
        gradient.theta[1:] -= self.centre[columns, None] * gradient.theta[0]
        result = like.zeros_on(columns)
        sizes = np.concatenate([self.n_levels] * like.rank)
        if not self.fixed_profiles:
            gradient_for_all_levels(gradient.theta, scale, sizes, result.theta)
        self.project(result)
        if like.n_shared:
            result.shared[1:] = result.slopes.sum(axis=1)
        result.gate[0] = gradient.gate[0]
        if self.gating:
            result.gate[1:] = gradient.gate[1:] * scale[1:, None]
        return result

    def pull_back_transitions(self, gradient: np.ndarray, out: Params) -> None:
        """Do the same for a ``gradient`` in the shape of ``Logits.transitions``, into ``out``."""
        assert self.chain
        own = np.array(self.chain.columns, np.intp)
        flat = (gradient * (1 - np.eye(*gradient.shape[2:]))).reshape(len(gradient), -1)
        slopes = (flat[1:] - self.centre[own, None] * flat[0]) * self.scale[own, None]
        source, target = common_indices(own, out.columns)
        out.flat_transitions[0], out.flat_transitions[1 + target] = flat[0], slopes[source]

    def directions(self, predictors: np.ndarray, rank: int, gate_alone: bool = False) -> Directions:
        """List the free directions of the intercept, and of one term for each of ``predictors``.

        With ``gate_alone``, the responses have no logits.
        """
        n_later = 0 if gate_alone else self._n_later_levels
        intercept = np.zeros(1, int)
        terms = 1 + np.arange(len(predictors))
        acting = ~self.gate_only[predictors]
        is_shared = self.shared[predictors]
        each = np.eye(rank)
        levels = scipy.sparse.eye_array(n_later + 1, n_later)
        slopes = levels if gate_alone else levels @ self.ordinal.directions()
        gate = np.eye(n_later + 1, 1, -n_later)
        # Each is some terms, their directions among the components, and those within one.
        kinds = [
            (intercept if self.has_intercept else terms[:0], each, levels),
            (terms[acting & ~is_shared], each, slopes),
            (terms[acting & is_shared], np.ones((rank, 1)), slopes),
            (np.append(intercept, terms) if self.gating else intercept, each[:, 1:], gate),
        ]
        pairs = [
            (own, scipy.sparse.kron(among, within, "csr"))
            for own, among, within in kinds
            if len(own) * among.shape[1] * within.shape[1]
        ]
        if chain := self.chain:
            moves = np.tile(1 - np.eye(rank, rank + chain.absorbing).ravel(), chain.n_matrices)
            first = rank * (n_later + 1)
            for _, vectors in pairs:
                vectors.resize(first + len(moves), vectors.shape[1])
            identity = scipy.sparse.eye_array(first + len(moves), format="csr")
            acts = np.isin(predictors, self.predictor_of_column[list(chain.columns)])
            own = np.append(intercept, terms[acts])
            pairs += [(own, identity[:, first + np.flatnonzero(moves)])] if moves.any() else []
        return Directions([DirectionBlock(own, scipy.sparse.csr_array(v)) for own, v in pairs])

    def all_free(self, rank: int) -> Params:
        """Return parameters in which every slope that is free is other than zero."""
        predictors = self.predictor_of_column
        of_components = np.where(self.shared[predictors, None], 1, 1 + np.arange(rank))
        params = Params.zeros(np.arange(len(predictors)), rank, self.n_levels.sum())
        params.slopes[:] = (of_components * ~self.gate_only[predictors, None])[:, :, None]
        params.gate[1:] = self.gating
        if chain := self.chain:
            params = self._with_chain(params)
            params.transitions[1 + np.array(chain.columns, np.intp)] = 1
        return params

    def count(self, params: Params, n_independent: Callable[[np.ndarray, bool], int]) -> int:
        """Count the dimensions that the intercepts, δ and the slopes that are not zero span.

        A column's slopes on the c levels of a response span at most c - 1 dimensions, or one if it
        is ordinal. Slopes that components share count once. ``n_independent`` says how many
        dimensions some columns add to a linear predictor, which has an intercept or not.
        """
        rank = params.rank
        slopes = params.slopes
        count = rank * self._n_later_levels * self.has_intercept + rank - 1
        if params.n_matrices:
            moving = params.columns[params.flat_transitions[1:].any(axis=1)]
            n_moves = params.n_transitions - params.n_matrices * rank
            count += n_moves * (1 + n_independent(moving, True))
        if not len(slopes):
            return count
        starts = level_starts(self.n_levels)
        n_nonzero = np.add.reduceat(slopes != 0, starts, axis=2, dtype=int)
        if self.may_share is not None:
            differs = (slopes != slopes[:, :1]).any(axis=(1, 2))
            n_nonzero[~differs, 1:] = 0
            own = slopes[differs]
            for r in range(1, rank if len(own) else 0):
                is_equal = np.logical_and.reduceat(own[:, :r] == own[:, [r]], starts, axis=2)
                n_nonzero[differs, r] *= ~is_equal.any(axis=1)
        n_nonzero = n_nonzero.reshape(len(slopes), -1).T
        dimensions = np.tile(self.ordinal.n_slopes, rank)
        is_full = n_nonzero >= dimensions[:, None]
        count += int(n_nonzero[~is_full].sum())
        of_patterns: dict[bytes, int] = {}
        for pattern, size in zip(is_full, dimensions.tolist(), strict=True):
            if (key := pattern.tobytes()) not in of_patterns:
                of_patterns[key] = n_independent(params.columns[pattern], self.has_intercept)
            count += size * of_patterns[key]
        in_gate = params.columns[params.gate[1:].any(axis=1)]
        return count + (rank - 1) * n_independent(in_gate, True)
