"""The kernels of the E-step's second step, which turns log-densities into weight·π.

Each has the method ``responsibilities``, which overwrites the log-densities (R, T) of one tile and
fills in its rows' log-likelihood. One that has a gate leaves the gate's residuals in its logits.
``finish`` adds any sums of its own to the end of the totals. The arrays may be padded beyond T,
which is ``rows.weight.shape[1]``.
"""

from functools import singledispatch
from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled.jit import inlined, method
from distcptd.compiled.simd import (
    filled,
    larger,
    load,
    magnitude,
    multiply_add,
    n_lanes,
    store,
    total,
)
from distcptd.compiled.vecmath import exp, log
from distcptd.kernels.loop import Tiles
from distcptd.kernels.people import ForwardBackward
from distcptd.kernels.totals import Sums
from distcptd.model.e_step import Posterior
from distcptd.model.parameterization import Logits
from distcptd.model.people import People
from distcptd.rows.block import Block


@inlined
def bayes_rule(
    log_density: np.ndarray,
    log_delta: np.ndarray,
    weight: np.ndarray,
    t: int,
    log_likelihood: np.ndarray,
) -> None:
    """Turn ``log_density`` (R, T) into weight·π (eq. 12), and write each row's log-likelihood.

    ``weight`` and ``log_likelihood`` have shape (tiles, T), and this is tile ``t``.
    """
    for i in range(0, weight.shape[1], n_lanes(weight)):
        top = filled(weight, -np.inf)
        for r in range(len(log_density)):
            top = larger(load(log_density, r, i) + log_delta[r], top)
        normalizer = filled(weight, 0)
        for r in range(len(log_density)):
            odds = exp(load(log_density, r, i) + log_delta[r] - top)
            normalizer += odds
            store(log_density, r, i, odds)
        store(log_likelihood, t, i, top + log(normalizer))
        scale = load(weight, t, i) / normalizer
        for r in range(len(log_density)):
            store(log_density, r, i, load(log_density, r, i) * scale)


class MixingWeights(NamedTuple):
    """The same δ in every row."""

    log_delta: np.ndarray

    @method
    def responsibilities(self, log_density: np.ndarray, rows: Tiles, t: int) -> None:
        bayes_rule(log_density, self.log_delta, rows.weight, t, rows.log_likelihood)

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        """It has no sums but those that the densities add."""


class Gate(NamedTuple):
    """δ(x), from the ``logits`` (R, T) that the densities compute beside their own."""

    logits: np.ndarray
    sums: Sums
    zeros: np.ndarray

    @method
    def responsibilities(self, log_density: np.ndarray, rows: Tiles, t: int) -> None:
        logits, sums, weight = self.logits, self.sums, rows.weight
        rank = len(log_density)
        for i in range(0, weight.shape[1], n_lanes(logits)):
            top = filled(logits, -np.inf)
            for r in range(rank):
                top = larger(load(logits, r, i), top)
            normalizer = filled(logits, 0)
            for r in range(rank):
                logit = load(logits, r, i) - top
                odds = exp(logit)
                normalizer += odds
                store(logits, r, i, odds)
                store(log_density, r, i, load(log_density, r, i) + logit)
            log_normalizer, scale = log(normalizer), 1 / normalizer
            for r in range(rank):
                store(logits, r, i, load(logits, r, i) * scale)
                store(log_density, r, i, load(log_density, r, i) - log_normalizer)
        bayes_rule(log_density, self.zeros, weight, t, rows.log_likelihood)
        for r in range(rank):
            prior = resp = curvature = filled(logits, 0)
            for i in range(0, weight.shape[1], n_lanes(logits)):
                delta = load(logits, r, i)
                weighted = load(weight, t, i) * delta
                prior += weighted
                resp += load(log_density, r, i)
                curvature = multiply_add(weighted, magnitude(1 - delta), curvature)
                store(logits, r, i, weighted - load(log_density, r, i))
            sums.delta[r] = total(prior)
            sums.gate_curvature[r] = total(curvature)
            sums.residuals[len(sums.residuals) - rank + r] = total(prior) - total(resp)

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        """It has no sums but those that the densities add."""


@singledispatch
def kernel_of(
    posterior: Posterior,
    logits: Logits,
    gate_logits: np.ndarray,
    sums: Sums,
    block: Block,
    fill: np.ndarray,
) -> Any:
    """Return the kernel of a posterior step. A subclass of ``Posterior`` registers its own."""
    if logits.gating:
        return Gate(gate_logits, sums, np.zeros(len(gate_logits), sums.flat.dtype))
    return MixingWeights(logits.params.gate[0].astype(sums.flat.dtype))


kernel_of.register(People, ForwardBackward.of)
