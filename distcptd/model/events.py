"""Events: conditions on the responses, and their exact probabilities.

Within a component the responses are independent. So parts of an event that share no response are
independent too, and the number of them that hold follows by convolution. Where parts do share a
response, the event is split by that response's levels. No joint table is ever made.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from distcptd.compiled.jit import compiled_with_arrays
from distcptd.errors import InputError
from distcptd.model.distribution import Distribution
from distcptd.model.levels import level_starts

_MOST_STEPS = 50_000
# A count whose chance is below this, in one component, is not followed.
_NEGLIGIBLE = 1e-30


@dataclass(frozen=True)
class Among:
    """A response has one of these level codes."""

    response: int
    codes: frozenset[int]

    @property
    def responses(self) -> frozenset[int]:
        return frozenset([self.response])


@dataclass(frozen=True)
class Count:
    """The number k of the ``parts`` that hold has ``accepted[k]``. And, or and not are such."""

    parts: tuple["Among | Count", ...]
    accepted: tuple[bool, ...]

    @cached_property
    def responses(self) -> frozenset[int]:
        return frozenset().union(*(part.responses for part in self.parts))


Formula: TypeAlias = bool | Among | Count


def count_of(parts: Sequence[Formula], accepted: Sequence[bool]) -> Formula:
    """Return a :class:`Count` without the parts that are decided, or its value if it has one."""
    undecided = tuple(part for part in parts if not isinstance(part, bool))
    n_true = sum(part is True for part in parts)
    left = tuple(map(bool, accepted[n_true : n_true + len(undecided) + 1]))
    if len(set(left)) == 1:
        return left[0]
    return undecided[0] if left == (False, True) else Count(undecided, left)


def _given(formula: Among | Count, response: int, code: int) -> Formula:
    if response not in formula.responses:
        return formula
    if isinstance(formula, Among):
        return code in formula.codes
    return count_of([_given(part, response, code) for part in formula.parts], formula.accepted)


def _connected(parts: Sequence[Among | Count]) -> list[list[Among | Count]]:
    """Divide ``parts`` into the most groups that share no response."""
    groups: list[tuple[frozenset[int], list[Among | Count]]] = []
    for part in parts:
        own, members = part.responses, [part]
        for group in [group for group in groups if not group[0].isdisjoint(own)]:
            groups.remove(group)
            own, members = own | group[0], group[1] + members
        groups.append((own, members))
    return [members for _, members in groups]


class _Sum(NamedTuple):
    """The total probability of some ``levels``, which are places on the C axis."""

    levels: list[int]


class _Split(NamedTuple):
    """Σ a·b over ``pairs`` of earlier steps. With None for b, it is 1."""

    pairs: list[tuple[int, int | None]]


class _Convolution(NamedTuple):
    """The chance that the count of some independent ``steps`` is ``accepted``.

    The last entry of ``accepted`` stands for all higher counts too. The count is that of the steps
    that hold, or with ``of_failures`` of those that do not.
    """

    steps: list[int]
    accepted: np.ndarray
    of_failures: bool

    @classmethod
    def of(cls, steps: list[int], accepted: Sequence[bool]) -> "_Convolution":
        changes = np.flatnonzero(np.diff(accepted))
        upward, downward = accepted[: changes[-1] + 2], accepted[changes[0] :][::-1]
        of_failures = len(downward) < len(upward)
        return cls(steps, np.array(downward if of_failures else upward, float), of_failures)

    def _chances(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance that a step adds to the count, and that it does not."""
        return (1 - value, value) if self.of_failures else (value, 1 - value)

    def distributions(self, values: Sequence[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the count's distribution before each step, and last after all of them."""
        counts = np.zeros((len(self.accepted), *values[self.steps[0]].shape))
        counts[0] = 1
        for step in self.steps:
            yield counts
            adds, stays = self._chances(values[step])
            before, counts = counts, counts * stays
            counts[-1] = before[-1]
            counts[1:] += before[:-1] * adds
        yield counts

    def derivatives(self, values: Sequence[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each step, with the derivative by its value."""
        *before, last = self.distributions(values)
        ahead = self.accepted[:, None, None] + 0 * last  # the chance to end well, from each count
        for step, counts in zip(self.steps[::-1], before[::-1], strict=True):
            gain = ahead[1:] - ahead[:-1]
            yield step, (counts[:-1] * gain).sum(axis=0) * (-1 if self.of_failures else 1)
            ahead[:-1] += gain * self._chances(values[step])[0]


@dataclass(frozen=True)
class Event:
    """A formula as a list of ``steps``, each of which uses earlier ones. The last is the event.

    Its levels are those of the distribution of its ``responses`` alone.
    """

    text: str
    responses: tuple[int, ...]
    steps: list[_Sum | _Split | _Convolution]

    @classmethod
    def of(cls, text: str, formula: Among | Count, n_levels: np.ndarray) -> "Event":
        responses = sorted(formula.responses)
        starts = dict(zip(responses, level_starts(n_levels[responses]).tolist(), strict=True))
        steps: list[_Sum | _Split | _Convolution] = []
        known: dict[Among | Count, int] = {}

        def step_of(formula: Among | Count) -> int:
            if formula not in known:
                if len(steps) > _MOST_STEPS:
                    raise RecursionError
                steps.append(new_step(formula))
                known[formula] = len(steps) - 1
            return known[formula]

        def new_step(formula: Among | Count) -> _Sum | _Split | _Convolution:
            if isinstance(formula, Among):
                return _Sum([starts[formula.response] + code for code in sorted(formula.codes)])
            parts, accepted = formula.parts, formula.accepted
            uses = Counter(m for part in parts for m in part.responses)
            (shared, n_uses), *_ = uses.most_common(1)
            if n_uses == 1:
                return _Convolution.of(list(map(step_of, parts)), accepted)
            is_or, is_and = len(set(accepted[1:])) == 1, len(set(accepted[:-1])) == 1
            if (is_or or is_and) and len(groups := _connected(parts)) > 1:

                def joining(count: int, low: bool, high: bool) -> list[bool]:
                    return [low, *[high if is_or else low] * (count - 1), high]

                each = (Count(tuple(g), tuple(joining(len(g), False, True))) for g in groups)
                ends = accepted[0], accepted[-1]
                return _Convolution.of(list(map(step_of, each)), joining(len(groups), *ends))
            cases: dict[Formula, set[int]] = {}
            for code in range(n_levels[shared]):
                cases.setdefault(_given(formula, shared, code), set()).add(code)
            return _Split(
                [
                    (
                        step_of(Among(shared, frozenset(codes))),
                        None if rest is True else step_of(rest),
                    )
                    for rest, codes in cases.items()
                    if rest is not False
                ]
            )

        try:
            step_of(formula)
        except RecursionError:
            raise InputError(
                f"The event {text!r:.100} names the same responses in too many of its parts for an "
                "exact probability. For a number of conditions, use n_present(...) >= k."
            ) from None
        return cls(text, tuple(responses), steps)

    def _values(self, p: np.ndarray) -> list[np.ndarray]:
        values: list[np.ndarray] = []
        for step in self.steps:
            if isinstance(step, _Sum):
                values.append(p[:, :, step.levels].sum(axis=2))
            elif isinstance(step, _Split):
                terms = (values[a] * (1 if b is None else values[b]) for a, b in step.pairs)
                values.append(sum(terms, np.zeros(p.shape[:2])))
            else:
                for counts in step.distributions(values):  # noqa: B007
                    pass
                values.append(np.tensordot(step.accepted, counts, 1))
        return values

    def within(self, p: np.ndarray) -> np.ndarray:
        """Return (n, R): its probability in each component, given those (n, R, C) of the levels."""
        return np.asarray(np.clip(self._values(p)[-1], 0, 1))

    def derivatives(self, p: np.ndarray) -> np.ndarray:
        """Return (n, R, C): the derivative of :meth:`within` by each of ``p``."""
        values = self._values(p)
        by_step = [np.zeros(p.shape[:2]) for _ in values]
        by_step[-1] += 1
        result = np.zeros(p.shape)
        for step, factor in zip(self.steps[::-1], by_step[::-1], strict=True):
            if isinstance(step, _Sum):
                result[:, :, step.levels] += factor[:, :, None]
            elif isinstance(step, _Split):
                for a, b in step.pairs:
                    by_step[a] += factor * (1 if b is None else values[b])
                    if b is not None:
                        by_step[b] += factor * values[a]
            else:
                for earlier, derivative in step.derivatives(values):
                    by_step[earlier] += factor * derivative
        return result

    def probability(self, distribution: Distribution) -> np.ndarray:
        """Return (n,), from the ``distribution`` of its responses."""
        within = self.within(np.exp(distribution.log_p))
        return np.asarray(np.minimum(distribution.mixed(within[:, :, None])[:, 0], 1))


@compiled_with_arrays
def _convolved(present: np.ndarray) -> np.ndarray:
    """Return the distribution (rows, K + 1) of the count of independent events (rows, K)."""
    counts = np.zeros((len(present), present.shape[1] + 1))
    for i in range(len(present)):
        own = counts[i]
        own[0] = 1
        highest = 0
        for p in present[i]:
            if own[highest] > _NEGLIGIBLE:
                highest += 1
            for k in range(highest, 0, -1):
                own[k] = own[k] * (1 - p) + own[k - 1] * p
            own[0] *= 1 - p
    return counts


def count_distribution(distribution: Distribution, is_present: np.ndarray) -> np.ndarray:
    """Return (n, M + 1): the chance that 0, 1, … M responses have a level that ``is_present``."""
    starts = level_starts(distribution.n_levels)
    present = np.add.reduceat(np.exp(distribution.log_p) * is_present, starts, axis=2)
    counts = _convolved(np.minimum(present, 1).reshape(-1, len(starts)))
    return distribution.mixed(counts.reshape(*present.shape[:2], -1))
