"""The penalty ``profile_lam``·‖A - mean(A)‖_*, on the components' intercepts A (R, C).

It is to singular values what the group lasso is to the norms of groups: it shrinks them, and sets
the small ones to zero. EM treats it as part of the smooth objective, with the subgradient that
comes nearest to cancelling the loss's gradient. A proximal step then mends each M-step.
"""

from dataclasses import dataclass

import numpy as np

from distcptd.model.levels import centred, level_starts, own_curvatures
from distcptd.model.spectrum import Spectrum

_ADMM_STEPS = 4
# ADMM's own weight, over lam. It is the norm's curvature at a singular value of about 3.
_RHO = 0.3


@dataclass(frozen=True)
class _OneColumnPerBinary:
    """Keeps one of a binary response's two opposite columns, times √2, which changes no norm."""

    kept: np.ndarray
    of_levels: np.ndarray
    factors: np.ndarray

    @classmethod
    def of(cls, n_levels: np.ndarray) -> "_OneColumnPerBinary":
        is_own = own_curvatures(n_levels)
        factors = np.where(n_levels == 2, 0.5**0.5, 1).repeat(n_levels)
        factors[level_starts(n_levels)[n_levels == 2]] *= -1
        return cls(np.flatnonzero(is_own), is_own.cumsum() - is_own, factors)

    def reduced(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(matrix.take(self.kept, axis=1) / self.factors[self.kept])

    def whole(self, matrix: np.ndarray) -> np.ndarray:
        return np.asarray(matrix.take(self.of_levels, axis=1) * self.factors)


@dataclass(frozen=True)
class NuclearNorm:
    """The penalty at one point.

    Attributes
    ----------
    subgradient : (R, C)
        The one that, added to the gradient of the rest of the objective, leaves the least.
    """

    lam: float
    n_levels: np.ndarray
    columns: _OneColumnPerBinary
    profiles: np.ndarray
    spectrum: Spectrum
    subgradient: np.ndarray

    @classmethod
    def at(
        cls, lam: float, n_levels: np.ndarray, intercepts: np.ndarray, gradient: np.ndarray
    ) -> "NuclearNorm":
        columns = _OneColumnPerBinary.of(n_levels)
        profiles = columns.reduced(centred(intercepts, n_levels))
        spectrum = Spectrum.of_profiles(profiles)
        # Where the profiles do not vary, it may be any matrix whose singular values are up to lam.
        across = spectrum.across(columns.reduced(gradient - gradient.mean(axis=0)))
        excess = Spectrum.of(across, above=lam)
        subgradient = spectrum.having(lam) - across + excess.having(excess.values - lam)
        return cls(lam, n_levels, columns, profiles, spectrum, columns.whole(subgradient))

    @property
    def value(self) -> float:
        return self.lam * float(self.spectrum.values.sum())

    def prox(self, target: np.ndarray, curvature: np.ndarray, damping: float) -> np.ndarray:
        """Return the intercepts that minimize the M-step's model with the penalty itself.

        With :attr:`subgradient` in its place, the model is least at ``target``, and has this
        diagonal ``curvature`` (R, C). The minimum is approached by a few steps of ADMM. They begin
        at that subgradient, so their error vanishes at an optimum.
        """
        columns = self.columns
        curvature = curvature.take(columns.kept, axis=1)
        target = columns.reduced(centred(target, self.n_levels))
        first = dual = columns.reduced(self.subgradient)
        rho = damping * _RHO * self.lam
        low_rank = self.profiles
        for _ in range(_ADMM_STEPS):
            free = (curvature * target + rho * low_rank + first - dual) / (curvature + rho)
            shifted = free + dual / rho
            large = Spectrum.of_profiles(shifted, above=self.lam / rho)
            low_rank = shifted.mean(axis=0) + large.having(large.values - self.lam / rho)
            dual = rho * (shifted - low_rank)
        return centred(columns.whole(low_rank), self.n_levels)

    def along(self, matrix: np.ndarray) -> np.ndarray:
        """Return the part of a change to the intercepts that adds no direction."""
        reduced = self.columns.reduced(centred(matrix, self.n_levels))
        return np.asarray(
            matrix - self.columns.whole(self.spectrum.across(reduced - reduced.mean(axis=0)))
        )

    def truncate(self, intercepts: np.ndarray, *like: np.ndarray) -> None:
        """Leave the ``intercepts`` no more directions than those ``like`` them have, in place.

        A step along a line leaves the set of low rank, and would add many tiny directions.
        """
        reduced, *others = (
            self.columns.reduced(centred(each, self.n_levels)) for each in (intercepts, *like)
        )
        count = max(len(Spectrum.of_profiles(other).values) for other in others)
        if count < min(len(reduced) - 1, reduced.shape[1]):
            spectrum = Spectrum.of_profiles(reduced)
            kept = spectrum.values * (np.arange(len(spectrum.values)) < count)
            intercepts[:] = self.columns.whole(reduced.mean(axis=0) + spectrum.having(kept))
