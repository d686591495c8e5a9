"""The free parameters of a model: no two of them describe the same change.

They come in *panels*: each of some terms has a coefficient along each of some directions. A
direction is a change of the R·(L + 1) *logits*. For each component in turn, those are the logits of
its L levels that are not a response's first, and then its logit in the gate.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import scipy.sparse

from distcptd.errors import InputError, byte_size
from distcptd.inference.terms import Terms
from distcptd.model.levels import level_starts
from distcptd.solver.problem import Design, Problem

MOST_PARAMETERS = 5000
# An eigendecomposition and a sandwich hold about this many square matrices.
_MATRICES = 8


@dataclass(frozen=True)
class Panel:
    """Some ``terms`` by some ``directions`` (logits, d). A term's parameters are side by side."""

    terms: np.ndarray
    directions: scipy.sparse.csr_array

    @property
    def size(self) -> int:
        return len(self.terms) * int(self.directions.shape[1])


def later_levels(n_levels: np.ndarray) -> np.ndarray:
    """Return the L entries of the C axis that are not a response's first."""
    return np.delete(np.arange(n_levels.sum()), level_starts(n_levels))


@dataclass(frozen=True)
class Parameters:
    """The K parameters, panel after panel."""

    panels: list[Panel]

    @cached_property
    def slices(self) -> list[slice]:
        edges = accumulate((panel.size for panel in self.panels), initial=0)
        return [slice(*ends) for ends in pairwise(edges)]

    def __len__(self) -> int:
        return sum(panel.size for panel in self.panels)

    def chained(self, z: np.ndarray, by_logit: np.ndarray, room: int = 0) -> np.ndarray:
        """Turn derivatives (logits, n) into (n, K) ones by the parameters, at terms z (T, n).

        The result has ``room`` more columns, for the caller to fill.
        """
        n_rows = z.shape[1]
        result = np.empty((n_rows, len(self) + room), z.dtype)
        for panel, place in zip(self.panels, self.slices, strict=True):
            along = np.ascontiguousarray((panel.directions.T @ by_logit).T, z.dtype)
            out = result[:, place].reshape(n_rows, len(panel.terms), -1)
            np.multiply(z[panel.terms].T[:, :, None], along[:, None], out=out)
        return result

    def on_logits(self, logits: slice) -> tuple["Parameters", np.ndarray]:
        """Return the parameters that move these ``logits``, and their indices among all."""
        panels = []
        indices = [np.empty(0, int)]
        for panel, place in zip(self.panels, self.slices, strict=True):
            directions = panel.directions[logits]
            if len(moving := np.unique(directions.indices)):
                panels.append(Panel(panel.terms, directions[:, moving]))
                grid = np.arange(place.start, place.stop).reshape(len(panel.terms), -1)
                indices.append(grid[:, moving].ravel())
        return Parameters(panels), np.concatenate(indices)

    def cells(self, n_terms: int, n_logits: int) -> scipy.sparse.csr_array:
        """Return (T·logits, K): what each parameter adds to each term's part in each logit."""
        identity = scipy.sparse.eye_array(n_terms, format="csr")
        parts = [scipy.sparse.kron(identity[:, p.terms], p.directions, "csr") for p in self.panels]
        none = scipy.sparse.csr_array((n_terms * n_logits, 0))
        return scipy.sparse.csr_array(scipy.sparse.hstack([none, *parts]))


def _slope_directions(design: Design) -> scipy.sparse.csr_array:
    """Return (L, slopes): one for each later level, but only one for an ordinal response."""
    blocks = []
    for m, (start, count) in enumerate(
        zip(level_starts(design.n_levels), design.n_levels, strict=True)
    ):
        scores = design.ordinal_scores[start : start + count]
        if m in design.ordinal_responses:
            steps = np.rint((scores[1:] - scores[0]) * (count - 1) / np.ptp(scores))
            blocks.append(scipy.sparse.csr_array(steps[:, None]))
        else:
            blocks.append(scipy.sparse.csr_array(np.eye(count - 1)))
    return scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))


def parameters_of(problem: Problem, terms: Terms, rank: int) -> Parameters:
    """Return the intercepts and δ, and the slopes of ``terms`` as far as ``problem`` frees them."""
    design = problem.design
    n_later = int((design.n_levels - 1).sum())
    effects = np.array([term.effect for term in terms.terms[1:]], int)
    of_slopes = 1 + np.arange(len(effects))
    acting = ~design.gate_only[effects]
    is_shared = design.shared[effects]
    each = np.eye(rank)
    levels = scipy.sparse.eye_array(n_later + 1, n_later)
    slopes = levels @ _slope_directions(design)
    gate = np.eye(n_later + 1)[:, -1:]
    intercept = np.zeros(1, int)
    kinds = [
        (intercept[: problem.has_intercept], each, levels),
        (of_slopes[acting & ~is_shared], each, slopes),
        (of_slopes[acting & is_shared], np.ones((rank, 1)), slopes),
        (np.append(0, of_slopes) if problem.settings.gating else intercept, each[:, 1:], gate),
    ]
    return Parameters(
        [
            Panel(own, scipy.sparse.csr_array(scipy.sparse.kron(components, within, "csr")))
            for own, components, within in kinds
            if len(own) * components.shape[1] * within.shape[1]
        ]
    )


def refuse_too_many(parameters: Parameters, terms: Terms) -> None:
    """Refuse a covariance matrix that is too large for the driver, and say what would do."""
    if (count := len(parameters)) > MOST_PARAMETERS:
        raise InputError(
            f"The model has {count:,} free parameters, for {len(terms.terms) - 1:,} terms. Their "
            f"covariance would need about {byte_size(8 * _MATRICES * count**2)}, and the limit is "
            f"{MOST_PARAMETERS:,} parameters. Fit a smaller model: a larger lam or fewer "
            "predictors, a lower rank, or shared, gate_only or ordinal effects. Or use bootstrap "
            "with refit, which has no such limit."
        )
