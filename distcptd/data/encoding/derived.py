"""The effects whose columns are computed from those of predictors: curves and interactions.

Each is given the columns of its ``sources``, with NaN where a value is missing. It treats such a
value as an average one, so its own columns are never NaN.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from distcptd.data.encoding.histogram import Histogram

if TYPE_CHECKING:
    from distcptd.data.encoding.variables import Variable


def _natural_splines(knots: np.ndarray, values: np.ndarray) -> Any:
    """Return the natural cubic splines through (knots, splines) ``values``."""
    from scipy.interpolate import CubicSpline  # slow to import, and seldom needed

    return CubicSpline(knots, values, bc_type="natural")


def _continued(splines: Any, x: np.ndarray) -> np.ndarray:
    """Evaluate ``splines``, which go on as straight lines beyond their outer knots."""
    inside = np.clip(x, splines.x[0], splines.x[-1])
    values = splines(inside)
    (beyond,) = np.nonzero(x != inside)
    values[beyond] += (x - inside)[beyond, None] * splines(inside[beyond], 1)
    return np.asarray(values)


@dataclass(frozen=True, eq=False)
class Curve:
    """What a natural cubic spline of one predictor adds to a straight line.

    Over the training rows, its columns have mean zero and the predictor's own variance, and are
    uncorrelated with each other and with the predictor.

    Attributes
    ----------
    knots : (K,)
    values : (K, K - 2)
        The value of each column at each knot, which fixes it everywhere.
    """

    sources: tuple["Variable"]
    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, variable: "Variable", histogram: Histogram, knots: np.ndarray) -> "Curve":
        x = histogram.middle
        share = histogram.share
        mean = share @ x
        deviation = np.sqrt(share @ (x - mean) ** 2)
        line = [np.ones(len(knots)), (knots - mean) / deviation]
        at_knots = np.column_stack([*line, np.eye(len(knots))[:, 1:-1]])
        basis = _continued(_natural_splines(knots, at_knots), x)
        triangle = np.linalg.qr(basis * np.sqrt(share)[:, None]).R
        triangle *= np.sign(triangle.diagonal())[:, None]
        orthonormal = np.linalg.solve(triangle.T, at_knots.T).T
        return cls((variable,), knots, deviation * orthonormal[:, 2:])

    @property
    def name(self) -> str:
        return f"spline({self.sources[0].name})"

    @property
    def width(self) -> int:
        return len(self.knots) - 2

    @property
    def degrees_of_freedom(self) -> int:
        return self.width

    @property
    def column_names(self) -> list[str]:
        return [f"{self.name}[{k}]" for k in range(1, self.width + 1)]

    @cached_property
    def _splines(self) -> Any:
        return _natural_splines(self.knots, self.values)

    def columns(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return (n, width), given the (n, 1) column of its source."""
        x = parts[0][:, 0]
        return np.where(np.isnan(x)[:, None], 0, _continued(self._splines, x))

    def derivatives(self, parts: Sequence[np.ndarray], source: int) -> np.ndarray:
        """Return the derivative of :meth:`columns` by its source."""
        return np.asarray(self._splines(np.clip(parts[0][:, 0], *self.knots[[0, -1]]), 1))


@dataclass(frozen=True, eq=False)
class Interaction:
    """The product of each column of one predictor with each column of another.

    Attributes
    ----------
    means
        The means of both predictors' columns over the training rows.
    is_centred
        Whether the means are taken off before multiplying. The penalty then does not depend on
        where a predictor's zero is, and the product cannot stand in for a main effect.
    """

    sources: tuple["Variable", "Variable"]
    means: tuple[np.ndarray, np.ndarray]
    is_centred: bool

    @property
    def name(self) -> str:
        return ":".join(source.name for source in self.sources)

    @property
    def width(self) -> int:
        return len(self.means[0]) * len(self.means[1])

    @property
    def degrees_of_freedom(self) -> int:
        first, second = (max(len(means) - 1, 1) for means in self.means)
        return first * second

    @property
    def column_names(self) -> list[str]:
        first, second = (source.column_names for source in self.sources)
        return [f"{a}:{b}" for a in first for b in second]

    def _factors(self, parts: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [
            np.where(np.isnan(part), means, part) - means * self.is_centred
            for part, means in zip(parts, self.means, strict=True)
        ]

    def columns(self, parts: Sequence[np.ndarray]) -> np.ndarray:
        """Return (n, width), given the columns of both sources."""
        first, second = self._factors(parts)
        return np.asarray((first[:, :, None] * second[:, None]).reshape(len(first), self.width))

    def derivatives(self, parts: Sequence[np.ndarray], source: int) -> np.ndarray:
        """Return the derivative of :meth:`columns` by the first or second source, a number."""
        return self._factors(parts)[1 - source]


Derived: TypeAlias = Curve | Interaction
