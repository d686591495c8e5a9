"""The posterior step for people who are seen many times, in plain NumPy.

A person keeps one component, or moves among them as a Markov chain. The chain has S *states*: the R
components, and then the absorbing state if there is one. It takes a step from each of the table's
times to the next, whether the person is seen then or not.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcptd.model.e_step import Posterior, normalized
from distcptd.model.levels import log_sum_exp
from distcptd.visits import ABSORBED, PRESENT, is_first, is_last

# No transition is less likely than this, so that no history is impossible.
_LEAST_CHANCE = 1e-80


def transition_matrices(logits: np.ndarray) -> np.ndarray:
    """Turn ``logits`` (..., R, S) into chances (..., S, S). Nobody leaves an absorbing state."""
    *outer, rank, n_states = logits.shape
    matrices = np.zeros((*outer, n_states, n_states))
    matrices[..., :rank, :] = np.maximum(np.exp(normalized(logits)), _LEAST_CHANCE)
    matrices[..., rank:, rank:] = 1
    return matrices


@dataclass(frozen=True)
class People(Posterior):
    """How a person's rows are tied together. As a function, it is Bayes' rule for one more row.

    Attributes
    ----------
    n_matrices
        The number K of transition matrices. Without any, a person keeps one component.
    by_step
        Whether each step has its own, so that every chain starts at the table's first time.
    columns
        The predictors' columns that act on the transitions.
    """

    n_matrices: int = 0
    by_step: bool = False
    absorbing: bool = False
    columns: tuple[int, ...] = ()

    @property
    def conditions_on_entry(self) -> bool:
        """Whether a chain may start before the first row, which it must then have lived to see."""
        return self.by_step and self.absorbing

    def places(self, visits: np.ndarray) -> np.ndarray:
        """Return the number of steps from the start of each row's chain to the row."""
        steps = visits["step"].astype(np.intp) * bool(self.n_matrices)
        if self.by_step:
            return steps
        firsts = is_first(visits)
        return np.asarray(steps - steps[firsts][firsts.cumsum() - 1])

    def sticky_logits(self, rank: int) -> np.ndarray:
        """Return (K, R, S): a start at which two in three stay, and few are absorbed."""
        logits = np.full((self.n_matrices, rank, rank + self.absorbing), -3.0)
        logits[..., :rank] = (np.eye(rank) - 1) * np.log(2 * max(rank - 1, 1))
        return logits


@dataclass(frozen=True)
class MarkovChains:
    """The forward-backward algorithm on n rows, which are sorted by person and time.

    It runs over *links*, one for each time of each chain. A link at which the person was not seen
    has no evidence, and takes the predictors of the next row.

    Attributes
    ----------
    log_density, log_delta : (n, R)
        Of ``log_delta``, only a person's first row counts.
    coef, x : (1 + q, K, R, S) and (n, q)
        The transitions' intercepts and slopes, and the predictors that they apply to.
    """

    people: People
    visits: np.ndarray
    log_density: np.ndarray
    log_delta: np.ndarray
    coef: np.ndarray
    x: np.ndarray

    @cached_property
    def _is_first(self) -> np.ndarray:
        return is_first(self.visits)

    @cached_property
    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(self._is_first)

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each person's first link and number of links, and each row's own link."""
        places = self.people.places(self.visits)
        lengths = places[is_last(self.visits)] + 1
        starts = lengths.cumsum() - lengths
        return starts, lengths, starts[self._is_first.cumsum() - 1] + places

    def _steps(self, backward: bool = False) -> Iterator[tuple[int, np.ndarray]]:
        """Yield the number of each step, from 1, and the links that it leads to."""
        starts, lengths, _ = self._links
        order = np.argsort(-lengths, kind="stable")
        starts, negated = starts[order], -lengths[order]
        for step in range(1, lengths.max())[:: -1 if backward else 1]:
            yield step, starts[: np.searchsorted(negated, -step)] + step

    def _next_rows(self, links: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._links[2], links)

    def _matrices(self, step: int, links: np.ndarray) -> np.ndarray:
        """Return (links, S, S), or (1, S, S) if no predictor acts."""
        coef = self.coef[:, (step - 1) * self.people.by_step]
        if len(coef) == 1:
            return transition_matrices(coef)
        slopes = np.tensordot(self.x[self._next_rows(links)], coef[1:], 1)
        return transition_matrices(coef[0] + slopes)

    @cached_property
    def _log_evidence(self) -> np.ndarray:
        """(n, S): the log-density of each row in each state."""
        if not self.people.absorbing:
            return self.log_density.astype(float)
        status = self.visits["status"][:, None]
        present = np.where(status == ABSORBED, -np.inf, self.log_density.astype(float))
        return np.hstack([present, np.where(status == PRESENT, -np.inf, 0)])

    @cached_property
    def _forward(self) -> tuple[np.ndarray, np.ndarray]:
        """(links, S): P(state | the earlier links), and what the evidence multiplies that by."""
        starts, lengths, own = self._links
        logs = np.zeros((lengths.sum(), self._log_evidence.shape[1]))
        seen = np.flatnonzero(np.diff(own, prepend=-1))
        logs[own[seen]] = np.add.reduceat(self._log_evidence, seen)
        ratios, priors = np.exp(logs - logs.max(axis=1, keepdims=True)), np.zeros_like(logs)
        delta = np.exp(self.log_delta[self._firsts].astype(float))
        priors[starts] = _LEAST_CHANCE
        priors[starts, : delta.shape[1]] = np.maximum(delta, _LEAST_CHANCE)
        ratios[starts] /= (priors[starts] * ratios[starts]).sum(axis=1, keepdims=True)
        for step, links in self._steps():
            before = priors[links - 1] * ratios[links - 1]
            priors[links] = prior = (before[:, None] @ self._matrices(step, links))[:, 0]
            ratios[links] /= (prior * ratios[links]).sum(axis=1, keepdims=True)
        return priors, ratios

    @cached_property
    def _backward(self) -> np.ndarray:
        """(links, S): the derivative of a person's log-likelihood by each link's prior."""
        priors, ratios = self._forward
        derivatives = ratios.copy()
        entries = np.zeros_like(priors)
        if self.people.conditions_on_entry:
            own = self._links[2][self._firsts]
            entries[own, :-1] = 1 / priors[own, :-1].sum(axis=1, keepdims=True)
            entries[self._links[0]] = 0
        for step, links in self._steps(backward=True):
            derivatives[links] -= entries[links]
            later = self._matrices(step, links) @ derivatives[links, :, None]
            derivatives[links - 1] *= later[..., 0]
        return derivatives

    @cached_property
    def log_prior(self) -> np.ndarray:
        """(n, S): log P(state | the person's earlier rows). Nobody is absorbed at a first row."""
        if not self.people.n_matrices:
            person = self._is_first.cumsum() - 1
            # Only differences between components count, and they keep the running sum small.
            relative = self._log_evidence - self._log_evidence[:, :1]
            earlier = relative.cumsum(axis=0) - relative
            return normalized(earlier + (self.log_delta - earlier)[self._firsts][person])
        prior = np.maximum(self._forward[0][self._links[2]], 1e-300)
        prior[self._firsts, self.log_density.shape[1] :] = 1e-300
        return normalized(np.log(prior))

    @property
    def log_likelihood(self) -> np.ndarray:
        """(n,): that of each row, given the person's earlier rows."""
        found = log_sum_exp(self.log_prior + self._log_evidence)
        return np.where(self._is_first & (self.visits["status"] == ABSORBED), 0, found)

    @property
    def resp(self) -> np.ndarray:
        """(n, S): P(state | all of the person's rows)."""
        own = self._links[2]
        resp = self._forward[0][own] * self._backward[own]
        if self.people.conditions_on_entry:  # what that condition takes away is no part of π
            late = self._firsts[own[self._firsts] > self._links[0]]
            resp[late] = np.maximum(resp[late] + np.exp(self.log_prior[late]), 0)
            resp[self.visits["status"] == ABSORBED] = np.eye(resp.shape[1])[-1]
        return np.asarray(resp)

    @property
    def gate_score(self) -> np.ndarray:
        """(n, R): the derivative of a person's log-likelihood by δ's logits, in the first row."""
        starts, rank = self._links[0], self.log_density.shape[1]
        delta = self._forward[0][starts, :rank]
        resp = delta * self._backward[starts, :rank]
        score = np.zeros((len(self.visits), rank))
        score[self._firsts] = resp - delta * resp.sum(axis=1, keepdims=True)
        return score

    @property
    def transition_score(self) -> np.ndarray:
        """(n, K, R, S): the same by the logits of the steps that lead up to each row."""
        priors, ratios = self._forward
        rank = self.log_density.shape[1]
        score = np.zeros((len(self.visits), *self.coef.shape[1:]))
        for step, links in self._steps():
            matrices = self._matrices(step, links)[:, :rank]
            before = (priors[links - 1] * ratios[links - 1])[:, :rank, None]
            counts = before * matrices * self._backward[links, None]
            place = self._next_rows(links), (step - 1) * self.people.by_step
            score[place] += counts - counts.sum(axis=2, keepdims=True) * matrices
        return score

    def flow(self, weight: np.ndarray, n_steps: int) -> np.ndarray:
        """Return (n_steps, S, S): the total ``weight`` (n,) of those who make each move, by time.

        A person counts from the first row to the last.
        """
        priors, ratios = self._forward
        own, n_states = self._links[2], priors.shape[1]
        flow = np.zeros((n_steps, n_states, n_states))
        for step, links in self._steps():
            rows = self._next_rows(links)
            times = self.visits["step"][rows] - (own[rows] - links) - 1
            counts = (priors[links - 1] * ratios[links - 1] * weight[rows, None])[:, :, None]
            counts = counts * self._matrices(step, links) * self._backward[links, None]
            is_shown = (times < n_steps) & ~self._is_first[rows]
            np.add.at(flow, times[is_shown], counts[is_shown])
        return flow

    def drawn(self, uniform: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Return (n,): the states along one path of each person, drawn given all the rows.

        ``uniform`` turns integer keys into numbers in [0, 1).
        """
        starts, lengths, own = self._links
        places = np.arange(lengths.sum()) - starts.repeat(lengths)
        numbers = uniform(self.visits["person"][self._firsts].repeat(lengths) + places)
        filtered = np.multiply(*self._forward)

        def draw(links: np.ndarray, odds: np.ndarray) -> np.ndarray:
            edges = odds.cumsum(axis=1)
            return np.asarray((edges[:, :-1] <= numbers[links, None] * edges[:, -1:]).sum(axis=1))

        states, ends = np.zeros(len(places), np.intp), starts + lengths - 1
        states[ends] = draw(ends, filtered[ends])
        for step, links in self._steps(backward=True):
            matrices = self._matrices(step, links)
            into = matrices[np.arange(len(links)) % len(matrices), :, states[links]]
            states[links - 1] = draw(links - 1, filtered[links - 1] * into)
        return np.asarray(states[own])
