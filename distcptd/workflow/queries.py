"""Which responses a question is about, and which it takes as given."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from distcptd import checks
from distcptd.errors import ConvergenceWarning, InputError, listing, warn
from distcptd.model.distribution import Distribution
from distcptd.workflow.applying import Chunk
from distcptd.workflow.fitted import Fitted


def _indices(keys: Any, names: Sequence[str], what: str) -> tuple[int, ...]:
    """Return the places of names, globs or indices; all places for None."""
    if keys is None:
        return tuple(range(len(names)))
    keys = keys if isinstance(keys, Iterable) and not isinstance(keys, str) else [keys]
    indices = tuple(
        k for key in keys for k in checks.places(key, names, f"The model has no {what}")
    )
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"Name one or more {what}s, each of them once.")
    return indices


def response_indices(fitted: Fitted, keys: Any) -> tuple[int, ...]:
    return _indices(keys, fitted.encoding.response_names, "response")


def predictor_indices(fitted: Fitted, keys: Any) -> tuple[int, ...]:
    return _indices(keys, fitted.encoding.predictor_names, "predictor")


@dataclass(frozen=True)
class View:
    """The distribution of ``responses``, given the observed values among those ``given``."""

    responses: tuple[int, ...]
    given: tuple[int, ...] = ()

    def __call__(self, chunk: Chunk) -> Distribution:
        distribution, n_responses = chunk.distribution, len(chunk.distribution.n_levels)
        if self.given:
            distribution = distribution.given(
                np.where(np.isin(range(n_responses), self.given), chunk.y, -1)
            )
        whole = self.responses == tuple(range(n_responses))
        return distribution if whole else distribution.of(self.responses)


def warn_of_inexact(rows: Sequence[int]) -> None:
    if rows:
        warn(
            f"The search for the most probable outcome ran out of its budget in {len(rows):,} rows "
            f"(counting from 0: {listing(rows)}). They have the best outcome that it found.",
            ConvergenceWarning,
        )
