"""The axis of length C, which has the levels of all responses, one response after another."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

# From so many levels on, besides first ones, arrays of all rows, components and levels are avoided.
MANY_LEVELS = 100
_MANY_LOGITS = 1000


def level_starts(n_levels: np.ndarray) -> np.ndarray:
    """Return where each response begins on the axis of all C levels."""
    return n_levels.cumsum() - n_levels


def later_levels(n_levels: np.ndarray) -> np.ndarray:
    """Return the L = C - M entries of the axis that are not a response's first."""
    return np.delete(np.arange(n_levels.sum()), level_starts(n_levels))


def has_many_levels(n_levels: np.ndarray) -> bool:
    return bool(n_levels.sum() - len(n_levels) >= MANY_LEVELS)


def levels_of(responses: Sequence[int] | np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Return the entries of the axis that belong to some ``responses``, in the order given."""
    chosen = np.asarray(responses, np.intp)
    sizes = n_levels[chosen]
    shifts = level_starts(n_levels)[chosen] - level_starts(sizes)
    return np.asarray(shifts.repeat(sizes) + np.arange(sizes.sum()))


def by_size(n_levels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the k responses that have c levels, and their places (k, c) on the axis, for each c."""
    starts = level_starts(n_levels)
    for count in sorted(set(n_levels.tolist())):
        (responses,) = np.nonzero(n_levels == count)
        yield responses, starts[responses, None] + np.arange(count)


def log_softmax(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Normalize the last axis, of length C, within each response."""
    if logits.size > _MANY_LOGITS and (n_levels == 2).mean() > 0.5:
        return _of_mostly_binary(logits, n_levels)
    starts = level_starts(n_levels)
    shifted = logits - np.maximum.reduceat(logits, starts, axis=-1).repeat(n_levels, axis=-1)
    totals = np.add.reduceat(np.exp(shifted), starts, axis=-1)
    return np.asarray(shifted - np.log(totals).repeat(n_levels, axis=-1))


def _of_mostly_binary(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """As :func:`log_softmax`, without ``reduceat``, which is slow on short pieces."""
    is_binary = n_levels == 2
    paired = is_binary.repeat(n_levels)
    pairs = logits if is_binary.all() else logits.compress(paired, axis=-1)
    odds = pairs[..., 1::2] - pairs[..., ::2]
    of_pairs = np.stack([np.minimum(-odds, 0), np.minimum(odds, 0)], axis=-1)
    of_pairs -= np.log1p(np.exp(-np.abs(odds)))[..., None]
    if is_binary.all():
        return of_pairs.reshape(logits.shape)
    others = log_softmax(logits.compress(~paired, axis=-1), n_levels[~is_binary])
    both = np.concatenate([of_pairs.reshape(pairs.shape), others], axis=-1)
    return both.take(np.argsort(np.argsort(~paired, kind="stable")), axis=-1)


def centred(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Shift the last axis, of length C, to sum to zero within each response."""
    means = np.add.reduceat(logits, level_starts(n_levels), axis=-1) / n_levels
    return np.asarray(logits - means.repeat(n_levels, axis=-1))


def logit_spans(logits: np.ndarray, n_levels: np.ndarray) -> np.ndarray:
    """Return the largest log odds within each response, along the last axis, of length C."""
    starts = level_starts(n_levels)
    highest = np.maximum.reduceat(logits, starts, axis=-1)
    return np.asarray(highest - np.minimum.reduceat(logits, starts, axis=-1))


def log_sum_exp(values: np.ndarray) -> np.ndarray:
    """Return log Σ exp over the last axis."""
    top = values.max(axis=-1, keepdims=True)
    return np.asarray(top[..., 0] + np.log(np.exp(values - top).sum(axis=-1)))


def n_outcomes(n_levels: np.ndarray) -> int:
    """Return the number of joint outcomes, c_1 · ... · c_M, which may exceed 64 bits."""
    return math.prod(map(int, n_levels))


def own_curvatures(n_levels: np.ndarray) -> np.ndarray:
    """Mark the levels (C,) but for the first of two, whose P(1 - P) is that of the second."""
    is_own = np.ones(n_levels.sum(), bool)
    is_own[level_starts(n_levels)[n_levels == 2]] = False
    return is_own
