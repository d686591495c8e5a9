"""The posterior step for people: the forward-backward algorithm, on a vector of people at a time.

Each person has a lane. A tile holds whole people, whose rows are copied to the links of their
chains and back. Without transitions a chain is one link, which has all of the person's rows.
``model/people.py`` states the algorithm.
"""

from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import in_line, inlined, method, read_only
from distcptd.compiled.simd import (
    aligned_zeros,
    broadcast,
    filled,
    larger,
    load,
    magnitude,
    multiply_add,
    n_lanes,
    store,
    total,
    where,
    whole_vectors,
)
from distcptd.compiled.vecmath import exp, log
from distcptd.kernels.loop import Tiles
from distcptd.kernels.totals import PeopleTotals, Sums
from distcptd.model.parameterization import Logits
from distcptd.model.people import People, transition_matrices
from distcptd.rows.block import Block
from distcptd.visits import ABSORBED, PRESENT, is_first

# The log-density of a state that a row's status rules out.
_RULED_OUT = -1e30
# The rows of ``of_lanes``: a person's weight, rows, links, and link of entry if that is conditioned
# on; one over the chance to be present there; and a row's part of the log-likelihood.
_WEIGHT, _N_ROWS, _LENGTH, _ENTRY, _ENTRY_FACTOR, _LOG_LIKELIHOOD = range(6)


class ChainLayout(NamedTuple):
    """Where a block's people are.

    Attributes
    ----------
    longest
        The most links of a chain.
    people : (people, 4)
        Each one's first row in its tile, number of rows, link of the first row and number of links.
    of_tiles : (tiles + 1,)
        The first person of each tile.
    cells, status : (tiles, T)
        A row's *cell* is its link times the number of lanes, plus its person's lane.
    """

    longest: int
    people: np.ndarray
    of_tiles: np.ndarray
    cells: np.ndarray
    status: np.ndarray

    @classmethod
    def of(cls, block: Block, people: People) -> "ChainLayout":
        width = whole_vectors(1, block.weight.dtype)
        key = f"chains {bool(people.n_matrices)} {people.by_step} {width}"
        if (found := block.cache.get(key)) is None:
            assert block.visits is not None
            firsts, places = is_first(block.visits), people.places(block.visits)
            edges = np.flatnonzero(np.append(firsts, True))
            is_real = ~block.is_filler[edges[:-1]]
            starts, stops = edges[:-1][is_real], edges[1:][is_real]
            n_tiles, size = block.weight.shape
            of_tiles = np.searchsorted(starts, size * np.arange(n_tiles + 1))
            each = starts % size, stops - starts, places[starts], places[stops - 1] + 1
            numbers = (firsts & ~block.is_filler).cumsum() - 1
            lanes = (numbers - of_tiles[np.arange(len(places)) // size]) % width
            of_rows = (places * width + lanes).astype(np.uint32), block.visits["status"]
            tiled = (np.resize(values, (n_tiles, size)) for values in of_rows)
            arrays = np.column_stack(each).astype(np.uint16), of_tiles, *tiled
            found = block.cache[key] = cls(int(each[-1].max()), *map(read_only, arrays))
        return found


class ForwardBackward(NamedTuple):
    """The kernel. Each row of a workspace is one vector, or one for each link.

    Attributes
    ----------
    log_delta, gate_logits
        The first serves if the second is empty, which else receives the gate's residuals.
    coef, x : (1 + q, K·R·S) and (tiles·q, T)
        The transitions' coefficients, and the columns that they apply to.
    stride
        1 if each step has coefficients of its own, and else 0.
    matrices : (K·S·S, 1), or with predictors (links·S·S,)
    evidence, chances : (S, cells)
        Each link's densities, in the end over their mean; and P(state | the links so far), and in
        the end weight·π.
    linked_x : (q, cells)
    delta, later, derivative : (S,)
        δ, and then the gate's residuals; weight·β; and the derivative by one link's prior.
    totals
        Those of ``PeopleTotals``, lane by lane.
    """

    chains: ChainLayout
    log_delta: np.ndarray
    gate_logits: np.ndarray
    sums: Sums
    coef: np.ndarray
    x: np.ndarray
    stride: int
    conditions_on_entry: bool
    matrices: np.ndarray
    evidence: np.ndarray
    chances: np.ndarray
    linked_x: np.ndarray
    delta: np.ndarray
    later: np.ndarray
    derivative: np.ndarray
    of_lanes: np.ndarray
    totals: np.ndarray

    @classmethod
    def of(
        cls,
        people: People,
        logits: Logits,
        gate_logits: np.ndarray,
        sums: Sums,
        block: Block,
        fill: np.ndarray,
    ) -> "ForwardBackward":
        dtype, chains, q = block.weight.dtype, ChainLayout.of(block, people), len(people.columns)
        n_states = logits.params.rank + people.absorbing
        n_matrices = chains.longest if q else 0
        counts = [n_matrices * n_states**2, chains.longest * (2 * n_states + q)]
        counts += n_states, n_states, n_states, _LOG_LIKELIHOOD + 1, PeopleTotals.size(logits)
        memory, edges = aligned_zeros(sum(counts), 1, dtype), accumulate(counts, initial=0)
        matrices, linked, *workspaces = (memory[a:b] for a, b in pairwise(edges))
        linked = linked.reshape(2 * n_states + q, -1)
        coef = logits.transitions
        if q:
            matrices.reshape(n_matrices, n_states**2, -1)[:, -1] = people.absorbing
        elif people.n_matrices:  # products of smaller chances would be subnormal, and slow
            least = np.finfo(dtype).tiny ** (1 / 4)
            matrices = np.maximum(transition_matrices(coef[0]), least).reshape(-1, 1).astype(dtype)
        return cls(
            chains,
            logits.params.gate[0].astype(dtype),
            gate_logits,
            sums,
            coef.reshape(1 + q, -1).astype(dtype),
            _columns(block, people.columns, fill),
            int(people.by_step),
            people.conditions_on_entry,
            matrices,
            linked[:n_states],
            linked[n_states : 2 * n_states],
            linked[2 * n_states :],
            *workspaces,
        )

    @method
    def responsibilities(self, log_density: np.ndarray, rows: Tiles, t: int) -> None:
        """Each of a person's rows gets an equal part of the person's log-likelihood."""
        chains, size, rank = self.chains, rows.weight.shape[1], len(log_density)
        end, high = chains.of_tiles[t + 1], 0
        for r in range(len(self.gate_logits)):
            self.sums.residuals[len(self.sums.residuals) - rank + r] = 0
        for first in range(chains.of_tiles[t], end, n_lanes(log_density)):
            stop = min(first + n_lanes(log_density), end)
            low, high = high, np.intp(chains.people[stop - 1, 0]) + chains.people[stop - 1, 1]
            n_links = _to_lanes(self, rows, t, first, stop)
            _to_links(self, log_density, t, low, high, n_links)
            _forward(self, n_links)
            _backward(self, n_links)
            _to_rows(self, log_density, rows, t, low, high)
            _to_gate(self, first, stop)
        for i in range(high, size):
            for r in range(rank):
                log_density[r, i] = 0
            for r in range(len(self.gate_logits)):
                self.gate_logits[r, i] = 0

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        first = len(totals) - len(self.totals)
        for k in range(len(self.totals)):
            amount = np.float64(total(load(self.totals, k, 0)))
            exact.add(totals, first + k, amount * rows.normalizer)
            store(self.totals, k, 0, filled(self.totals, 0))


def _columns(block: Block, columns: tuple[int, ...], fill: np.ndarray) -> np.ndarray:
    """Return the stored ``columns`` as (tiles·q, T). The copy is kept."""
    wanted = columns, fill.tobytes()
    key, found = block.cache.get("transition columns", (None, None))
    if key != wanted:
        tiles = block.x.columns(np.array(columns, np.intp), fill).astype(block.weight.dtype)
        found = read_only(tiles.reshape(-1, block.weight.shape[1]))
        block.cache["transition columns"] = wanted, found
    return np.asarray(found)


@in_line
def _to_lanes(kernel: ForwardBackward, rows: Tiles, t: int, first: int, stop: int) -> int:
    """Give the people from ``first`` to ``stop`` their lanes. Return the longest chain's links."""
    chains, of_lanes, n_links = kernel.chains, kernel.of_lanes, 0
    for k in range(len(of_lanes)):
        store(of_lanes, k, 0, filled(of_lanes, k == _N_ROWS))
    for r in range(len(kernel.log_delta)):
        store(kernel.delta, r, 0, filled(of_lanes, kernel.log_delta[r]))
    for lane in range(np.uintp(stop - first)):
        i, n_rows, entry, length = chains.people[np.uintp(first) + lane]
        of_lanes[_WEIGHT, lane], of_lanes[_N_ROWS, lane] = rows.weight[t, i], n_rows
        of_lanes[_ENTRY, lane], of_lanes[_LENGTH, lane] = entry * kernel.conditions_on_entry, length
        n_links = max(n_links, int(length))
        for r in range(len(kernel.gate_logits)):
            kernel.delta[r, lane] = kernel.gate_logits[r, i]
    return n_links


@in_line
def _to_links(
    kernel: ForwardBackward, log_density: np.ndarray, t: int, low: int, high: int, n_links: int
) -> None:
    """Copy the rows of tile ``t`` from ``low`` to ``high`` to their cells."""
    evidence, cells, status = kernel.evidence, kernel.chains.cells[t], kernel.chains.status[t]
    rank, q, width = len(log_density), len(kernel.coef) - 1, n_lanes(log_density)
    own = range(np.uintp(low), np.uintp(high))
    for s in range(len(evidence)):
        for here in range(0, n_links * width, width):
            store(evidence, s, here, filled(evidence, 0))
    for r in range(rank):
        for i in own:
            evidence[r, cells[i]] += log_density[r, i]
    if len(evidence) > rank:
        for i in own:
            if status[i] == PRESENT:
                evidence[rank, cells[i]] = _RULED_OUT
            for r in range(rank if status[i] == ABSORBED else 0):
                evidence[r, cells[i]] = _RULED_OUT
    for j in range(q):
        for i in own:  # the links that were missed before a row take its predictors too
            is_new = i == low or (cells[i] - cells[np.intp(i) - 1]) % width != 0
            after = cells[i] % width if is_new else cells[np.intp(i) - 1]
            for cell in range(after + width, cells[i] + 1, width):
                kernel.linked_x[j, cell] = kernel.x[t * q + j, i]


@in_line
def _softmax(values: np.ndarray, first: int, count: int) -> None:
    top = filled(values, -np.inf)
    for k in range(first, first + count):
        top = larger(load(values, k, 0), top)
    normalizer = filled(values, 0)
    for k in range(first, first + count):
        odds = exp(load(values, k, 0) - top)
        normalizer += odds
        store(values, k, 0, odds)
    scale = 1 / normalizer
    for k in range(first, first + count):
        store(values, k, 0, load(values, k, 0) * scale)


@in_line
def _regress(kernel: ForwardBackward, link: int) -> None:
    """Fill in the matrices of the step to ``link``, from each lane's predictors."""
    rank, n_states, coef = len(kernel.log_delta), len(kernel.delta), kernel.coef
    q = len(coef) - 1
    for r in range(rank):
        first = ((link - 1) * n_states + r) * n_states
        for s in range(n_states):
            k = ((link - 1) * kernel.stride * rank + r) * n_states + s
            logit = broadcast(coef, 0, k)
            for j in range(q):
                x = load(kernel.linked_x, j, link * n_lanes(coef))
                logit = multiply_add(x, broadcast(coef, 1 + j, k), logit)
            store(kernel.matrices, first + s, 0, logit)
        _softmax(kernel.matrices, first, n_states)


@in_line
def _chance(matrices: np.ndarray, k: int) -> Any:
    return broadcast(matrices, k, 0) if matrices.shape[1] == 1 else load(matrices, k, 0)


@inlined
def _forward(kernel: ForwardBackward, n_links: int) -> None:
    """Scale each link's chances to add up to 1, so that no chain is too long."""
    evidence, chances, of_lanes = kernel.evidence, kernel.chances, kernel.of_lanes
    rank, n_states, is_regressed = len(kernel.log_delta), len(kernel.delta), len(kernel.coef) > 1
    zero = log_likelihood = filled(evidence, 0)
    present = filled(evidence, 1)
    _softmax(kernel.delta, 0, rank)
    for link in range(n_links):
        here = link * n_lanes(evidence)
        matrix = (link - 1) * (is_regressed or kernel.stride > 0) * n_states**2
        if link and is_regressed:
            _regress(kernel, link)
        top = filled(evidence, -np.inf)
        for s in range(n_states):
            top = larger(load(evidence, s, here), top)
        normalizer = of_components = zero
        for s in range(n_states):
            prior = zero if link else load(kernel.delta, s, 0)
            for r in range(n_states if link else 0):
                chance = _chance(kernel.matrices, matrix + r * n_states + s)
                prior = multiply_add(load(chances, r, here - n_lanes(chances)), chance, prior)
            if s < rank:
                of_components += prior
            relative = load(evidence, s, here) - top
            density = where(relative > _RULED_OUT / 2, exp(relative), 0)
            normalizer = multiply_add(prior, density, normalizer)
            store(evidence, s, here, density)
            store(chances, s, here, prior * density)
        scale = 1 / normalizer
        for s in range(n_states):
            store(evidence, s, here, load(evidence, s, here) * scale)
            store(chances, s, here, load(chances, s, here) * scale)
        log_likelihood += where(load(of_lanes, _LENGTH, 0) > link, top + log(normalizer), 0)
        if link:
            present = where(load(of_lanes, _ENTRY, 0) == link, of_components, present)
    store(of_lanes, _ENTRY_FACTOR, 0, 1 / present)
    if kernel.conditions_on_entry:
        log_likelihood -= log(present)
    store(of_lanes, _LOG_LIKELIHOOD, 0, log_likelihood / load(of_lanes, _N_ROWS, 0))


@in_line
def _add(totals: np.ndarray, k: int, amount: np.ndarray) -> None:
    store(totals, k, 0, load(totals, k, 0) + amount)


@in_line
def _step_back(kernel: ForwardBackward, link: int) -> None:
    """Count the transitions to ``link``, and take ``later`` to the link before it."""
    rank, n_states, q = len(kernel.log_delta), len(kernel.delta), len(kernel.coef) - 1
    matrices, derivative, totals = kernel.matrices, kernel.derivative, kernel.totals
    goes_on, width = load(kernel.of_lanes, _LENGTH, 0) > link, kernel.coef.shape[1]
    here = link * n_lanes(totals)
    for r in range(n_states):
        row = ((link - 1) * (q > 0 or kernel.stride > 0) * n_states + r) * n_states
        place = 3 * rank + ((link - 1) * kernel.stride * rank + r) * n_states
        before = where(goes_on, load(kernel.chances, r, here - n_lanes(totals)), 0)
        negated = 0 - before
        later = filled(matrices, 0)
        for s in range(n_states):
            term = _chance(matrices, row + s) * load(derivative, s, 0)
            later += term
            if r < rank:
                store(totals, place + s, 0, multiply_add(negated, term, load(totals, place + s, 0)))
        store(kernel.later, r, 0, later)
        for s in range(n_states if q and r < rank else 0):
            flow = before * load(matrices, row + s, 0)
            _add(totals, place + s, flow * later)
            _add(totals, place + (1 + q) * width + s, flow * later)
            residual = flow * (later - load(derivative, s, 0))
            for j in range(q):
                x = load(kernel.linked_x, j, here)
                _add(totals, place + (1 + j) * width + s, x * residual)


@inlined
def _backward(kernel: ForwardBackward, n_links: int) -> None:
    rank, n_states, of_lanes = len(kernel.log_delta), len(kernel.delta), kernel.of_lanes
    weight, later, derivative = load(of_lanes, _WEIGHT, 0), kernel.later, kernel.derivative
    for s in range(n_states):
        store(later, s, 0, weight)
    for link in range(n_links - 1, -1, -1):
        enters = load(of_lanes, _ENTRY, 0) == (link or -1)
        of_entry = where(enters, weight * load(of_lanes, _ENTRY_FACTOR, 0), 0)
        for s in range(n_states):
            here, beta = link * n_lanes(later), load(later, s, 0)
            store(kernel.chances, s, here, load(kernel.chances, s, here) * beta)
            own = load(kernel.evidence, s, here) * beta
            store(derivative, s, 0, own - of_entry if s < rank else own)
        if link:
            _step_back(kernel, link)
    mean = filled(later, 0)
    for r in range(rank):
        mean += load(kernel.chances, r, 0)
    for r in range(rank):
        delta = load(kernel.delta, r, 0)
        residual = delta * mean - load(kernel.chances, r, 0)
        _add(kernel.totals, r, weight * delta)
        _add(kernel.totals, rank + r, weight * delta * magnitude(1 - delta))
        _add(kernel.totals, 2 * rank + r, residual)
        store(kernel.delta, r, 0, residual)


@in_line
def _to_rows(
    kernel: ForwardBackward, resp: np.ndarray, rows: Tiles, t: int, low: int, high: int
) -> None:
    cells, own = kernel.chains.cells[t], range(np.uintp(low), np.uintp(high))
    for r in range(len(resp)):
        for i in own:
            resp[r, i] = kernel.chances[r, cells[i]]
    for i in own:
        lane = cells[i] % np.uint32(n_lanes(resp))
        rows.log_likelihood[t, i] = kernel.of_lanes[_LOG_LIKELIHOOD, lane]


@in_line
def _to_gate(kernel: ForwardBackward, first: int, stop: int) -> None:
    """Leave the gate's residuals in each person's first row."""
    gate, residuals = kernel.gate_logits, kernel.sums.residuals
    for r in range(len(gate)):
        residuals[len(residuals) - len(gate) + r] += total(load(kernel.delta, r, 0))
        for lane in range(stop - first):
            i, n_rows = kernel.chains.people[first + lane, :2]
            for later in range(i + 1, i + n_rows):
                gate[r, later] = 0
            gate[r, i] = kernel.delta[r, lane]
