"""Assigning rows to components, so that the errors of assignment are alike for all predictors.

A row's responsibilities carry what its predictors say of its component, and with that what they say
of any outcome. So the assignment takes the mean δ in place of the gate, and nothing of a person's
other rows. Its matrix of errors,
E[π | component], still differs between rows if predictors act on the responses or if some responses
are missing. Then each row's own matrix is undone. It is the mean over responses drawn for that row.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from distcptd.compiled.jit import compiled_with_arrays
from distcptd.inference.evaluator import RowEvaluator
from distcptd.model import alike
from distcptd.model.levels import level_starts
from distcptd.responses import SparseCodes
from distcptd.rows.block import Block, Rows
from distcptd.visits import ABSORBED

# The draws from each component for one row; and for each of several equal rows, up to a limit.
_LEAST_DRAWS, _MOST_DRAWS = 24, 200
_DRAWS_FOR_AN_EQUAL_ROW, _MOST_DRAWS_FOR_EQUAL_ROWS = 4, 2**16
_DRAWS_IN_ALL = 10**7
# Where a row's responses explain less than this share of the variance of its component, undoing
# its errors in full would add more noise than it removes bias.
_LEAST_EXPLAINED = 0.05
_LEAST_LOG_PROBABILITY = -50.0


@compiled_with_arrays
def _mean_products(
    log_p: np.ndarray,
    is_known: np.ndarray,
    edges: np.ndarray,
    delta: np.ndarray,
    n_draws: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Return E[π π'] (n, R, R) for rows with the log-probabilities ``log_p`` (n, C, R).

    A draw jumps from one response that is not at its first level to the next, by their cumulative
    hazard. So among thousands of rare labels it costs only those that it has.
    """
    np.random.seed(seed)  # noqa: NPY002
    rank, n_responses = len(delta), len(edges) - 1
    products = np.zeros((len(log_p), rank, rank))
    hazard, at_firsts, joint = np.zeros((rank, n_responses + 1)), np.empty(rank), np.empty(rank)
    for i in range(len(log_p)):
        for r in range(rank):
            for m in range(n_responses):
                hazard[r, m + 1] = hazard[r, m] - is_known[i, m] * log_p[i, edges[m], r]
            at_firsts[r] = np.log(delta[r]) - hazard[r, -1]
        for draw in range(rank * n_draws[i]):
            s = draw // n_draws[i]
            for r in range(rank):
                joint[r] = at_firsts[r]
            reached = np.random.standard_exponential()  # noqa: NPY002
            while reached < hazard[s, -1]:
                m = int(np.searchsorted(hazard[s], reached, side="right")) - 1
                first, level = edges[m], edges[m + 1] - 1
                if level > first + 1:
                    left = -np.random.random() * np.expm1(log_p[i, first, s])  # noqa: NPY002
                    while level > first + 1 and left > np.exp(log_p[i, level, s]):
                        left -= np.exp(log_p[i, level, s])
                        level -= 1
                for r in range(rank):
                    joint[r] += log_p[i, level, r] - log_p[i, first, r]
                reached = hazard[s, m + 1] + np.random.standard_exponential()  # noqa: NPY002
            largest = joint.max()
            for r in range(rank):
                joint[r] = np.exp(joint[r] - largest)
            factor = delta[s] / (n_draws[i] * joint.sum() ** 2)
            for r in range(rank):
                if joint[r] > 1e-9:
                    for t in range(rank):
                        products[i, r, t] += factor * joint[r] * joint[t]
    return products


def _undoing(products: np.ndarray) -> np.ndarray:
    """Return the matrices A for which E[A π | component r] marks r, given E[π π']."""
    root = np.sqrt(np.maximum(products.sum(axis=2), 1e-300))
    explained, axes = np.linalg.eigh(products / (root[:, :, None] * root[:, None]))
    inverse = (axes / np.maximum(explained, _LEAST_EXPLAINED)[:, None]) @ axes.transpose(0, 2, 1)
    return np.asarray(inverse * root[:, :, None] / root[:, None])


@dataclass(frozen=True, kw_only=True)
class Assigning(RowEvaluator):
    """An evaluator whose rows have their assignment as R further ``outcomes``.

    Attributes
    ----------
    without_gate
        The model that assigns. It stays the same in replicates, whose ``params`` differ.
    is_modal
        Whether a row is assigned whole to its most likely component.
    n_draws
        The draws for each row's matrix of errors, or 0 if all rows have the same.
    """

    without_gate: RowEvaluator
    is_modal: bool
    n_draws: int

    @classmethod
    def around(
        cls, model: RowEvaluator, mean_delta: np.ndarray, n_rows: int, is_complete: bool
    ) -> "Assigning":
        """Choose the assignment for ``n_rows`` distinct rows, which may lack some responses."""
        errors_vary = not is_complete or bool(model.params.slopes.any())
        n_draws = np.clip(_DRAWS_IN_ALL // (n_rows * model.rank), _LEAST_DRAWS, _MOST_DRAWS)
        return cls(
            **{field.name: getattr(model, field.name) for field in fields(model)},
            without_gate=model.row_by_row(mean_delta),
            is_modal=is_complete and not model.params.theta[1:].any(),
            n_draws=int(n_draws) if errors_vary else 0,
        )

    def _groups(self, rows: Rows) -> np.ndarray:
        """Number the distinct rows of acting predictors and of missing responses."""
        model = self.without_gate
        n_levels = model.n_levels
        marks = np.random.default_rng(0).integers(2**36, size=len(n_levels)).astype(float)
        known = SparseCodes.of(rows.y).row_sums(marks.repeat(n_levels), level_starts(n_levels))
        return alike.groups_of(np.vstack([model.terms(rows)[1:], known]).T)

    def _corrected(self, rows: Rows) -> np.ndarray:
        model, groups = self.without_gate, self._groups(rows)
        _, firsts = np.unique(groups, return_index=True)
        wanted = _DRAWS_FOR_AN_EQUAL_ROW * np.bincount(groups, rows.count)
        # Few groups can afford as many draws as single rows would have had.
        wanted = np.maximum(wanted, self.n_draws * np.sqrt(np.bincount(groups)))
        n_draws = np.minimum(wanted, _MOST_DRAWS_FOR_EQUAL_ROWS).astype(np.int64)
        edges = np.append(0, model.n_levels.cumsum())
        assigned = model.responsibilities(rows).astype(np.float64)
        done = 0
        for chunk in model.chunks(rows[firsts]):
            log_p = np.maximum(model.distribution(chunk).log_p, _LEAST_LOG_PROBABILITY)
            log_p = np.broadcast_to(log_p, (len(chunk), *log_p.shape[1:])).transpose(0, 2, 1)
            products = _mean_products(
                np.array(log_p, np.float64, order="C"),
                np.ascontiguousarray(chunk.codes >= 0),
                edges,
                model.params.delta,
                n_draws[done : done + len(chunk)],
                int(chunk.position[0] % 2**32),
            )
            matrices = _undoing(products)
            (own,) = np.nonzero((groups >= done) & (groups < done + len(chunk)))
            for some in np.array_split(own, 1 + len(own) * self.rank**2 // 2**21):
                assigned[some] = (matrices[groups[some] - done] @ assigned[some, :, None])[..., 0]
            done += len(chunk)
        return assigned

    def rows_of(self, block: Block, chosen: np.ndarray | None = None) -> Rows:
        rows, chosen = super().rows_of(block, chosen), self._inside(block, chosen)
        if rows.visits is not None:  # the absorbed are members of no component
            rows.outcomes[rows.visits["status"] == ABSORBED] = np.nan
        if not len(rows):
            assigned = np.empty((0, self.rank))
        elif self.n_draws:  # a block is the same on any worker, and so are its draws
            if "assignment" not in block.cache:
                block.cache["assignment"] = self._corrected(block.take()).astype(np.float32)
            assigned = block.cache["assignment"][slice(None) if chosen is None else chosen]
        else:
            assigned = self.without_gate.responsibilities(rows)
            if self.is_modal:
                assigned = np.eye(self.rank)[assigned.argmax(axis=1)]
        return replace(rows, outcomes=np.hstack([rows.outcomes, assigned]))
