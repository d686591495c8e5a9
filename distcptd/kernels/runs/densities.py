"""The first and the third step of the E-step, for rows that come as runs of equal x.

With logits η against the first levels,

    log f_r(y | x) = Σ over the row's later levels of η_r(x)  -  Σ over all m of log Z_mr(x)

where Z is a response's normalizer. The first sum costs a row its entries. The second is the same
throughout a run, and a row gets back the part of its missing responses. The gradient splits in the
same way. A table without predictors is one run, and each row of any table may be a run by itself.
"""

from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import in_line, inlined, method
from distcptd.compiled.simd import filled, larger, load, n_lanes, store
from distcptd.compiled.vecmath import exp, log
from distcptd.kernels.loop import Tiles
from distcptd.kernels.runs import gate as gating
from distcptd.kernels.runs import odds
from distcptd.kernels.runs.gate import GateSums
from distcptd.kernels.runs.odds import N_TERMS, SHIFT, Coefficients, Point, clear
from distcptd.kernels.runs.reading import (
    Columns,
    Entries,
    TileKeys,
    end_of_run,
    keys_among,
    read_keys,
    read_terms,
)
from distcptd.kernels.runs.sums import (
    ALIKE,
    APART,
    Counts,
    ResponseSums,
    add_row_to_totals,
    add_run,
)
from distcptd.kernels.totals import LOSS_SLOTS, Sums

# The places in ``Runs.state``: the run that each of the two steps is in, how many runs the first
# has ever entered, and how many the third has added since the totals were brought up to date.
_AHEAD, _BEHIND, _N_ENTERED, _N_ADDED = range(4)
# Sums in single precision would lose too much over more runs than this.
_MOST_RUNS_IN_A_SUM = 512


class Table(NamedTuple):
    """What each key of an entry adds to the log-densities of one run. It is filled in on demand.

    Attributes
    ----------
    values : (keys + 1, R)
        The logit of a slot or the log Z of a gap, and last the log-density of a row without any.
    stamps : (keys,)
        The number of runs that had been entered when each was filled in.
    """

    values: np.ndarray
    stamps: np.ndarray


@in_line
def _look_up_slot(table: Table, stamp: int, slot: Any, at: Point, coef: Coefficients) -> None:
    table.stamps[slot] = stamp
    for r in range(len(at.deviates)):
        own = at.logits[r, slot] if at.deviates[r] else coef.own[r, slot]
        table.values[slot, r] = own + at.rows[SHIFT, slot]


@inlined
def _look_up_gap(
    table: Table, stamp: int, key: Any, y: Entries, at: Point, coef: Coefficients
) -> None:
    values, slots, gap = table.values, coef.slots, y.gaps[key - at.rows.shape[1]]
    table.stamps[key] = stamp
    clear(values, key)
    for m in range(gap[0], gap[0] - gap[1]):
        later = range(slots.first[m] + 1, slots.first[m] + slots.n_levels[m])
        for slot in later:
            if table.stamps[slot] != stamp:
                _look_up_slot(table, stamp, slot, at, coef)
        for r in range(0, values.shape[1], n_lanes(values)):
            top = filled(values, 0)
            for slot in later:
                top = larger(load(values, slot, r), top)
            normalizer = exp(0 - top)
            for slot in later:
                normalizer += exp(load(values, slot, r) - top)
            store(values, key, r, load(values, key, r) + top + log(normalizer))


class Runs(NamedTuple):
    """One thread's kernel.

    Attributes
    ----------
    theta, fill
        The logits' coefficients, and what stands in for NaN. The rest serves many requests.
    theta_rows, acting_rows : (T,)
        Each term's row of ``theta``, or -1. The second has -1 too for those of the gate alone.
    ahead, behind
        The x of the run that the first step is in, and of the one that the third is in.
    by_row : (T, R)
        ``by_component``, transposed.
    sums
        It receives the posterior's sums, for one tile.
    """

    theta: np.ndarray
    fill: np.ndarray
    theta_rows: np.ndarray
    acting_rows: np.ndarray
    columns: Columns
    coef: Coefficients
    ahead: Point
    behind: Point
    tile: TileKeys
    table: Table
    counts: Counts
    of_responses: ResponseSums
    gate: GateSums
    wants_hessian: bool
    state: np.ndarray
    by_row: np.ndarray
    by_component: np.ndarray
    gate_logits: np.ndarray
    sums: Sums

    @method
    def start(self) -> None:
        odds.take_coefficients(self.coef, self.theta, self.acting_rows)
        gating.take_gate(self.gate, self.theta, self.theta_rows, len(self.by_component))
        self.state[_AHEAD] = self.state[_BEHIND] = 0

    @method
    def move(self, at: Point, rows: Tiles, t: int, i: int) -> None:
        at.state[N_TERMS] = read_terms(rows, t, i, self.columns, self.fill, at.terms, at.values)
        odds.move_to(at, self.coef)

    @method
    def log_densities(self, rows: Tiles, t: int) -> None:
        y, table, state, at, coef = rows.y, self.table, self.state, self.ahead, self.coef
        values, by_row, size = table.values, self.by_row, rows.weight.shape[1]
        rank, without_entries = len(self.by_component), len(values) - 1
        keys, starts = self.tile
        read_keys(y, t, coef.slots, self.tile)
        first = 0
        while first < size:
            stop = end_of_run(y.runs, t, size, first)
            if y.runs[t * size + first] != state[_AHEAD]:
                state[_AHEAD] = y.runs[t * size + first]
                state[_N_ENTERED] += 1
                self.move(at, rows, t, first)
                for r in range(rank):
                    values[without_entries, r] = -odds.log_normalizer(r, at, coef)
            stamp = state[_N_ENTERED]
            low, high = keys_among(self.tile, first, stop, y, self.coef.slots)
            for key in keys[low:high]:
                if table.stamps[key] != stamp:
                    if key < at.rows.shape[1]:
                        _look_up_slot(table, stamp, np.intp(key), at, coef)
                    else:
                        _look_up_gap(table, stamp, np.intp(key), y, at, coef)
            for r in range(0, values.shape[1], n_lanes(values)):
                for i in y.order[t, first:stop]:
                    log_density = load(values, without_entries, r)
                    for entry in range(starts[i], starts[i + 1]):
                        log_density += load(values, keys[entry], r)
                    store(by_row, i, r, log_density)
            first = stop
        for r in range(rank):
            for i in range(size):
                self.by_component[r, i] = by_row[i, r]
        if len(self.gate.coef):
            gating.gate_logits(self.gate, rows, t, self.fill, self.gate_logits)

    @method
    def add_gradient(self, rows: Tiles, t: int, totals: np.ndarray) -> None:
        y, counts, state, by_row = rows.y, self.counts, self.state, self.by_row
        resp, size, of_keys = self.by_component, rows.weight.shape[1], counts.of_keys
        rank, all_rows = len(resp), len(of_keys) - 1
        keys, starts = self.tile
        for r in range(rank):
            for i in range(size):
                by_row[i, r] = resp[r, i]
        first = 0
        while first < size:
            stop = end_of_run(y.runs, t, size, first)
            if y.runs[t * size + first] != state[_BEHIND]:
                self.end_run(rows, totals, np.False_)
                state[_BEHIND] = y.runs[t * size + first]
                self.move(self.behind, rows, t, first)
            n_used = counts.n_used[0]
            low, high = keys_among(self.tile, first, stop, y, self.coef.slots)
            for key in keys[low:high]:
                counts.used[np.uintp(n_used)] = key
                n_used += not counts.is_used[key]
                counts.is_used[key] = True
            counts.n_used[0] = n_used
            for r in range(0, of_keys.shape[1], n_lanes(of_keys)):
                of_all = load(of_keys, all_rows, r)
                for i in y.order[t, first:stop]:
                    of_row = load(by_row, i, r)
                    of_all += of_row
                    for entry in range(starts[i], starts[i + 1]):
                        store(of_keys, keys[entry], r, load(of_keys, keys[entry], r) + of_row)
                store(of_keys, all_rows, r, of_all)
            first = stop
        if len(self.gate.coef):
            gating.add_gate_gradient(self.gate, rows, t, self.fill, self.gate_logits, resp)
            for k in range(rank, 3 * rank):
                exact.add(totals, LOSS_SLOTS + k, self.sums.flat[k] * rows.normalizer)

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        self.end_run(rows, totals, np.True_)

    @method
    def end_run(self, rows: Tiles, totals: np.ndarray, is_last: np.bool_) -> None:
        """Add the run that the third step is in, if any. At times, bring the totals up to date."""
        counts, state, sums = self.counts, self.state, self.of_responses
        if not state[_BEHIND]:
            return
        for r in range(len(self.by_component)):
            resp = counts.of_keys[len(counts.of_keys) - 1, r]
            exact.add(totals, LOSS_SLOTS + r, resp * rows.normalizer)
        add_run(sums, counts, self.behind, self.coef, rows.y, state[_BEHIND])
        state[_N_ADDED] += 1
        if is_last or state[_N_ADDED] > _MOST_RUNS_IN_A_SUM + len(sums.roles):
            state[_N_ADDED] = 0
            self.empty_into(totals, rows.normalizer)

    @method
    def empty_into(self, totals: np.ndarray, normalizer: float) -> None:
        """Move the sums to their places, which ``kernels/totals.py`` gives."""
        sums, slots, gate = self.of_responses, self.coef.slots, self.gate
        rank, n_levels, n_later = len(self.by_component), len(slots.of_levels), len(slots.of_logits)
        first = LOSS_SLOTS + 3 * rank
        for r in range(rank):
            add_row_to_totals(
                sums.hessian, r, slots.of_levels, normalizer, totals, first + r * n_levels
            )
        first += rank * n_levels
        n_varying = rank * (n_later + (len(gate.coef) > 0))
        gating.move_to_totals(
            gate.gradient, rank, normalizer, totals, first + rank * n_later, n_varying
        )
        for term in range(len(sums.roles)):
            for r in range(rank if sums.roles[term] == APART else sums.roles[term] == ALIKE):
                row = term * rank + r
                add_row_to_totals(
                    sums.gradient, row, slots.of_logits, normalizer, totals, first + r * n_later
                )
                clear(sums.gradient, row)
            first += n_varying
        for row in range(len(sums.hessian)):
            if self.wants_hessian:
                add_row_to_totals(sums.hessian, row, slots.of_curvatures, normalizer, totals, first)
                first += len(slots.of_curvatures)
            clear(sums.hessian, row)
        gating.move_to_totals(gate.hessian, rank, normalizer, totals, first, rank)
