"""The responses' joint distribution at some rows, and what can be asked of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distcptd.errors import InputError, byte_size
from distcptd.model import e_step
from distcptd.model.levels import by_size, level_starts, levels_of, log_sum_exp, n_outcomes

LARGEST_TENSOR_BYTES = 4 * 10**9
_MOST_TENSOR_AXES = 63  # NumPy's limit, less the row axis
# The log of a probability that is zero. Being finite, it adds and subtracts without NaN.
_IMPOSSIBLE = -1e300
# Log odds beyond this are taken as this, so that sums of odds stay finite.
_CERTAIN = 600.0


def check_tensor_size(n_levels: np.ndarray, n_rows: int) -> None:
    """Refuse a full tensor for ``n_rows`` rows if it cannot be held."""
    cells = n_outcomes(n_levels)
    if 8 * cells * n_rows <= LARGEST_TENSOR_BYTES and len(n_levels) <= _MOST_TENSOR_AXES:
        return
    if cells > 10**15:
        need = f"about 10^{math.log10(cells):.0f} cells a row"
    else:
        need = f"{cells:,} cells a row, {byte_size(8 * cells * n_rows)} for {n_rows:,} rows"
    raise InputError(
        f"The full tensor of {len(n_levels)} responses is too large to hold: {need}. "
        f"The limits are {byte_size(LARGEST_TENSOR_BYTES)} and {_MOST_TENSOR_AXES} responses. "
        "Pass fewer rows or responses, or use predict, predict_proba or log_likelihood, "
        "which never build it."
    )


@dataclass(frozen=True)
class Distribution:
    """The distribution of the responses at each of n rows: a mixture of R independent ones.

    Methods take outcomes ``y`` as (n, M) level codes, which are negative where missing.

    Attributes
    ----------
    log_delta : (n, R)
    log_p : (n, R, C)
        log P(level | component). If all rows have the same, it may be given once, as (1, R, C).
    """

    log_delta: np.ndarray
    log_p: np.ndarray
    n_levels: np.ndarray
    posterior: e_step.Posterior = field(default_factory=e_step.Posterior)

    @classmethod
    def of_logits(
        cls, logits: np.ndarray, n_levels: np.ndarray, posterior: e_step.Posterior
    ) -> "Distribution":
        """Normalize the products (n, R·C + R) of the rows' terms and θ."""
        width = int(n_levels.sum())
        rank = logits.shape[1] // (width + 1)
        of_levels, of_gate = np.split(logits, [rank * width], axis=1)
        log_p = e_step.log_probabilities(of_levels.reshape(len(logits), rank, width), n_levels)
        return cls(e_step.normalized(of_gate), log_p, n_levels, posterior)

    def responsibilities(self, has_level: np.ndarray) -> e_step.Responsibilities:
        """Take the E-step's first two steps, at outcomes that are given as indicators (n, C)."""
        return self.posterior(e_step.log_densities(self.log_p, has_level), self.log_delta)

    def log_likelihood(self, y: np.ndarray) -> np.ndarray:
        """Return log P(y), of shape (n,)."""
        found = self.responsibilities(e_step.indicators(y, self.n_levels))
        return np.where((y >= 0).any(axis=1), found.log_likelihood, 0.0)

    def given(self, y: np.ndarray) -> "Distribution":
        """Condition on the observed part of ``y``. Then δ becomes the responsibilities π."""
        found = self.responsibilities(e_step.indicators(y, self.n_levels))
        return replace(self.certain_of(y), log_delta=found.log_resp)

    def certain_of(self, y: np.ndarray) -> "Distribution":
        """Make the observed part of ``y`` certain in every component."""
        observed = (y >= 0).repeat(self.n_levels, axis=1)
        certain = np.where(e_step.indicators(y, self.n_levels), 0.0, _IMPOSSIBLE)
        return replace(self, log_p=np.where(observed[:, None], certain[:, None], self.log_p))

    def in_components(self, components: np.ndarray) -> "Distribution":
        """Make each row's component certain. A row whose is none of the R stays as it is."""
        marks = components[:, None] == np.arange(self.log_delta.shape[1])
        certain = np.where(marks, 0.0, _IMPOSSIBLE)
        return replace(
            self, log_delta=np.where(marks.any(axis=1)[:, None], certain, self.log_delta)
        )

    def of(self, responses: Sequence[int]) -> "Distribution":
        """Return the distribution of some responses, in the order given."""
        levels = levels_of(responses, self.n_levels)
        return replace(
            self, log_p=self.log_p[:, :, levels], n_levels=self.n_levels[list(responses)]
        )

    def mixed(self, values: np.ndarray) -> np.ndarray:
        """Return (n, k): the mean over the components of ``values``, shaped as ``log_p``."""
        delta = np.exp(self.log_delta)
        return np.asarray(
            delta @ values[0] if len(values) == 1 else np.einsum("nr,nrc->nc", delta, values)
        )

    def marginals(self) -> np.ndarray:
        """Return P(level), of shape (n, C)."""
        return self.mixed(np.exp(self.log_p))

    def pairs(self, weight: np.ndarray, observed: np.ndarray) -> np.ndarray:
        """Return (C, C): Σ weight·P(two levels), over rows with both responses ``observed``."""
        scale = np.sqrt(weight)[:, None] * observed.repeat(self.n_levels, axis=1)
        factors = np.exp(self.log_p) * np.exp(self.log_delta / 2)[:, :, None]
        factors *= scale[:, None]
        flat = factors.reshape(-1, factors.shape[2])
        return np.asarray(flat.T @ flat)

    def log_odds_ratios(self, references: Sequence[int] = (0, 0)) -> np.ndarray:
        """Return (n, c_1 - 1, c_2 - 1) for the first two responses.

        Each pair of their other levels is compared with the two ``references``.
        """
        a, b = (
            self.of([m]).log_p.transpose(0, 2, 1)[:, [k, *np.delete(range(self.n_levels[m]), k)]]
            for m, k in enumerate(references)
        )
        table = log_sum_exp(a[:, :, None] + b[:, None] + self.log_delta[:, None, None])
        return np.asarray(table[:, 1:, 1:] - table[:, 1:, :1] - table[:, :1, 1:] + table[:, :1, :1])

    def joint(self) -> np.ndarray:
        """Return each row's probability tensor, flattened: (n, c_1 · ... · c_M)."""
        n_rows, rank = self.log_delta.shape
        total = np.zeros((n_rows, n_outcomes(self.n_levels)))
        for r in range(rank):
            outer = np.exp(self.log_delta[:, [r]])
            for factor in np.split(
                np.exp(self.log_p[:, r]), level_starts(self.n_levels)[1:], axis=1
            ):
                outer = (outer[:, :, None] * factor[:, None, :]).reshape(n_rows, -1)
            total += outer
        return total

    def sample(self, uniform: np.ndarray) -> np.ndarray:
        """Turn (n, 1 + M) uniform numbers into one outcome a row."""

        def edges(log_p: np.ndarray) -> np.ndarray:
            return np.exp(log_p[..., :-1]).cumsum(axis=-1)

        components = (edges(self.log_delta) <= uniform[:, :1]).sum(axis=1)
        rows = np.arange(len(uniform))
        is_shared = len(self.log_p) == 1
        log_p = self.log_p[0] if is_shared else self.log_p[rows, components]
        y = np.empty((len(uniform), len(self.n_levels)), int)
        for responses, places in by_size(self.n_levels):
            own = edges(log_p[:, places])
            own = own[components] if is_shared else own
            y[:, responses] = (own <= uniform[:, 1 + responses, None]).sum(axis=2)
        return y

    def chances_of_labels(self, y: np.ndarray) -> np.ndarray:
        """Return (n, M): for binary responses, P(second level | all the other responses).

        δ must be the responsibilities at ``y``. The result is -1 where ``y`` has the second level.
        Taking a first level's factor out of π gives the odds Σ_r π_r·P_r / (1 - P_r).
        """
        odds = self.mixed(
            np.exp(np.minimum(self.log_p[:, :, 1::2] - self.log_p[:, :, ::2], _CERTAIN))
        )
        chances = odds / (1 + odds)
        if (is_missing := y < 0).any():
            chances[is_missing] = self.mixed(np.exp(self.log_p[:, :, 1::2]))[is_missing]
        chances[y > 0] = -1
        return np.asarray(chances)
