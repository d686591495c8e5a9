"""Probabilities that are a mixture of the components' own, with their derivatives by the logits."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from distcptd.model.events import Event
from distcptd.model.levels import later_levels, level_starts


class Quantity(Protocol):
    """Some Q probabilities, which depend on the levels of only some ``responses``.

    Within a component, P derivatives are not zero. ``places`` has the probability and the level
    that each belongs to.
    """

    @property
    def responses(self) -> tuple[int, ...]: ...

    @property
    def size(self) -> int: ...

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]: ...

    def within(self, p: np.ndarray) -> np.ndarray:
        """Return (n, R, Q), given the probabilities (n, R, C) of the responses' levels."""

    def derivatives(self, p: np.ndarray) -> np.ndarray:
        """Return (n, R, P)."""


@dataclass(frozen=True)
class OfLevels:
    """The probability of each level."""

    responses: tuple[int, ...]
    n_levels: np.ndarray

    @property
    def size(self) -> int:
        return int(self.n_levels.sum())

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        each = zip(level_starts(self.n_levels), self.n_levels, strict=True)
        pairs = [(s + a, s + b) for s, count in each for a in range(count) for b in range(1, count)]
        first, second = np.array(pairs, int).reshape(-1, 2).T
        return first, second

    def within(self, p: np.ndarray) -> np.ndarray:
        return p

    def derivatives(self, p: np.ndarray) -> np.ndarray:
        a, b = self.places
        return np.asarray(p[:, :, a] * ((a == b) - p[:, :, b]))


@dataclass(frozen=True)
class OfComponents:
    """The probability δ of each component."""

    size: int
    responses: tuple[int, ...] = ()

    @property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        return np.arange(0), np.arange(0)

    def within(self, p: np.ndarray) -> np.ndarray:
        return np.eye(self.size)[None]

    def derivatives(self, p: np.ndarray) -> np.ndarray:
        return p[:1]


@dataclass(frozen=True)
class OfEvent:
    """The probability of an event, whose responses have ``n_levels``."""

    event: Event
    n_levels: np.ndarray
    size: int = 1

    @property
    def responses(self) -> tuple[int, ...]:
        return self.event.responses

    @cached_property
    def places(self) -> tuple[np.ndarray, np.ndarray]:
        later = later_levels(self.n_levels)
        return np.zeros_like(later), later

    def within(self, p: np.ndarray) -> np.ndarray:
        return self.event.within(p)[:, :, None]

    def derivatives(self, p: np.ndarray) -> np.ndarray:
        by_level = self.event.derivatives(p)
        means = np.add.reduceat(p * by_level, level_starts(self.n_levels), axis=2)
        return np.asarray(
            (p * (by_level - means.repeat(self.n_levels, axis=2)))[:, :, self.places[1]]
        )
