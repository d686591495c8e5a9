"""Setting up the kernel. A thread keeps its last few, since a fit's requests have one shape."""

import threading
from typing import Any

import numpy as np

from distcptd.compiled.jit import read_only
from distcptd.compiled.simd import aligned_zeros, whole_vectors
from distcptd.kernels.hessian import HessianLayout
from distcptd.kernels.runs.densities import Runs, Table
from distcptd.kernels.runs.gate import GateSums
from distcptd.kernels.runs.odds import Coefficients, Point
from distcptd.kernels.runs.reading import Columns, Entries, TileKeys
from distcptd.kernels.runs.slots import Slots
from distcptd.kernels.runs.sums import ALIKE, APART, NOT_AT_ALL, Counts, ResponseSums
from distcptd.kernels.totals import Sums
from distcptd.model.parameterization import Logits
from distcptd.rows.block import Block

_MOST_KEPT = 8
_MOST_KEPT_BYTES = 2**24
_of_thread = threading.local()


def _new_kernel(
    logits: Logits,
    columns: np.ndarray,
    layout: HessianLayout | None,
    block: Block,
    n_gaps: int,
    n_entries: int,
) -> Runs:
    x, rank, n_terms = block.x, logits.params.rank, 1 + len(columns)
    dtype, size = block.weight.dtype, block.weight.shape[1]
    terms = np.zeros(x.n_columns, np.intp)
    terms[columns] = np.arange(1, n_terms)
    theta_rows = np.full(n_terms, -1)
    theta_rows[np.append(0, terms[logits.params.columns])] = np.arange(len(logits.params.theta))
    roles = np.full(n_terms, APART)
    roles[terms[logits.shared]], roles[terms[logits.gate_only]], roles[0] = ALIKE, NOT_AT_ALL, APART
    coef = Coefficients.empty(Slots.of(logits.n_levels, dtype), n_terms, rank, dtype)
    n_keys = coef.own.shape[1] + n_gaps
    pairs = layout or HessianLayout((True,), (False,), 0, False, rank)
    in_gate = Columns.of(terms, x.dense_columns)
    of_gate = np.zeros(4 * rank, dtype)
    # Rows that are a large power of two apart would evict each other from the processor's cache.
    width = rank + (whole_vectors(rank, float) % 64 == 0)
    return Runs(
        theta=logits.params.theta,
        fill=np.empty(0),
        theta_rows=theta_rows,
        acting_rows=np.where(roles == NOT_AT_ALL, -1, theta_rows),
        columns=Columns.of(terms * (roles[terms] != NOT_AT_ALL), x.dense_columns),
        coef=coef,
        ahead=Point.empty(coef),
        behind=Point.empty(coef),
        tile=TileKeys.empty(n_entries, size, coef.slots, n_gaps),
        table=Table(aligned_zeros(n_keys + 1, width), np.zeros(n_keys, np.intp)),
        counts=Counts.empty(n_keys, width),
        of_responses=ResponseSums.empty(roles, pairs, coef.own),
        gate=GateSums.empty(in_gate, n_terms * logits.gating, rank, pairs.gate_rows),
        wants_hessian=layout is not None,
        state=np.zeros(4, np.intp),
        by_row=aligned_zeros(size, width),
        by_component=aligned_zeros(rank, size + 1, dtype),
        gate_logits=aligned_zeros(rank * logits.gating, size + 1, dtype),
        sums=Sums(of_gate, *np.split(of_gate, [rank, 2 * rank, 3 * rank, 3 * rank])),
    )


def kernel_for(
    logits: Logits,
    columns: np.ndarray,
    layout: HessianLayout | None,
    fill: np.ndarray,
    block: Block,
    y: Entries,
) -> Runs:
    """Return this thread's kernel for a gradient on ``columns``, which have all of the logits'."""
    capacities = (
        4 ** -(-len(y.gaps).bit_length() // 2),
        max(2**14, 1 << y.most_in_a_tile.bit_length()),
    )
    arrays = (
        logits.n_levels,
        logits.params.columns,
        logits.gate_only,
        logits.shared,
        block.x.dense_columns,
    )
    sizes = logits.params.rank, len(columns), block.x.n_columns, block.weight.shape[1], *capacities
    shape = (*(a.tobytes() for a in arrays), *sizes, logits.gating, layout, block.weight.dtype)
    kept: dict[Any, Runs] = vars(_of_thread).setdefault("kernels", {})
    if (kernel := kept.get(shape)) is None:
        n_bytes = sum(
            each.of_responses.hessian.nbytes + each.coef.own.nbytes for each in kept.values()
        )
        if len(kept) >= _MOST_KEPT or n_bytes > _MOST_KEPT_BYTES:
            kept.clear()
        kernel = kept[shape] = _new_kernel(logits, columns, layout, block, *capacities)
    return Runs(read_only(logits.params.theta), read_only(np.asarray(fill, float)), *kernel[2:])
