"""The coefficients that mini-batches move, each on its own, with no regard for any constraint."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import scipy.sparse

from distcptd.model.levels import later_levels, level_starts
from distcptd.solver.penalties.group_lasso import Penalty


@dataclass(frozen=True)
class Coordinates:
    """A binary response has one, and so have an ordinal one's slopes. The intercepts' come first.

    Each is a row of ``in_theta``, which gives the flat θ, and of ``in_logits``, which gives the
    kernel's terms by its logits. ``squares`` has the squares of the first, and ``sizes`` their
    sums. ``n_intercepts`` is the number of one component's.
    """

    in_theta: scipy.sparse.csr_array
    in_logits: scipy.sparse.coo_array
    squares: scipy.sparse.csr_array
    sizes: np.ndarray
    n_intercepts: int

    def in_groups(self, penalty: Penalty, width: int) -> scipy.sparse.csr_array:
        """Return the matrix that turns squared values into the squared norms of the groups.

        ``width`` is that of θ.
        """
        entries = self.squares.tocoo()
        is_slope = entries.col >= width
        term, column = np.divmod(entries.col[is_slope], width)
        predictor = np.searchsorted(penalty.term_edges, term, "right") - 1
        group = np.searchsorted(penalty.group_edges, column, "right") - 1
        n_groups = penalty.lasso.shape[1]
        places = predictor * n_groups + group, entries.row[is_slope]
        data = entries.data[is_slope] * (group < n_groups)  # without a gate, δ has no group
        places = np.minimum(places[0], penalty.lasso.size - 1), places[1]
        return scipy.sparse.csr_array((data, places), shape=(penalty.lasso.size, len(self.sizes)))


def _of_responses(n_levels: np.ndarray, scores: np.ndarray) -> scipy.sparse.csr_array:
    """Return one row for each response that has ``scores`` or two levels, and each other level."""
    starts = level_starts(n_levels)
    is_scored = np.add.reduceat(np.abs(scores), starts) > 0
    # With these factors, a coordinate moves a difference of two logits by about its own change.
    factors = np.where(is_scored.repeat(n_levels), scores, 0.7)
    factors[starts[n_levels == 2]], factors[starts[n_levels == 2] + 1] = -0.5, 0.5
    is_new = ~((n_levels == 2) | is_scored).repeat(n_levels)
    is_new[starts] = True
    return scipy.sparse.csr_array((factors, (is_new.cumsum() - 1, np.arange(len(factors)))))


@lru_cache(maxsize=8)
def coordinates_of(
    sizes: tuple[int, ...],
    scores: tuple[float, ...],
    rank: int,
    n_columns: int,
    sharing: bool,
    deviating: bool,
    n_transitions: int = 0,
) -> Coordinates:
    """Return those of a model whose responses have these ``sizes`` and ordinal ``scores``.

    Unless its components are ``deviating``, they have no slopes but the shared ones, and the kernel
    takes those from the first component.
    """
    n_levels, sparse = np.array(sizes), scipy.sparse
    each, later = sparse.eye_array(n_levels.sum(), format="csr"), later_levels(n_levels)
    contrasts = each[:, later] - each[:, level_starts(n_levels).repeat(n_levels - 1)]
    of_shared = np.ones(rank) if deviating else np.eye(1, rank)
    to_components = np.vstack([np.eye(rank), *[of_shared] * sharing])
    gate = sparse.eye_array(n_transitions + rank)  # the logits of any transitions come before it
    to_logits = sparse.block_diag([sparse.kron(to_components, contrasts, "csr"), gate], "csr")

    def of_a_term(scores: np.ndarray, parts: slice) -> scipy.sparse.csr_array:
        chosen = sparse.eye_array(rank + sharing, format="csr")[parts]
        own = sparse.kron(chosen, _of_responses(n_levels, scores), "csr")
        return sparse.csr_array(sparse.block_diag([own, gate]))

    def of_all(
        first: scipy.sparse.csr_array, other: scipy.sparse.csr_array
    ) -> scipy.sparse.coo_array:
        return sparse.block_diag([first, sparse.kron(sparse.eye_array(n_columns), other, "csr")])

    intercepts = of_a_term(np.zeros(len(scores)), slice(rank))
    slopes = of_a_term(np.array(scores), slice(0 if deviating else rank, None))
    in_theta = sparse.csr_array(of_all(intercepts, slopes))
    in_logits = sparse.coo_array(of_all(intercepts @ to_logits, slopes @ to_logits))
    squares = in_theta * in_theta
    n_intercepts = (intercepts.shape[0] - n_transitions) // rank - 1
    return Coordinates(in_theta, in_logits, squares, squares.sum(axis=1), n_intercepts)
