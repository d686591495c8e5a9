"""The log-densities and the gradient where all components have the same slopes.

The logits are then η_r = a_r + s(x), so exp η_r = exp a_r · exp s(x). A row needs its products with
the slopes, and its exponentials, once and not R times. Both factors are scaled to be at most 1.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distcptd.compiled.jit import in_line, method
from distcptd.compiled.simd import (
    aligned_zeros,
    filled,
    larger,
    load,
    load_codes,
    magnitude,
    multiply_add,
    n_lanes,
    store,
    total,
    where,
)
from distcptd.compiled.vecmath import exp, log
from distcptd.kernels.loop import Tiles
from distcptd.kernels.regression import Regression, RegressionModel
from distcptd.kernels.totals import LOSS_SLOTS, Sums, add_sums
from distcptd.model.parameterization import Logits
from distcptd.model.params import Params

# Where two components' intercepts are further apart, a factor could round to zero.
_WIDEST_SPREAD = 45.0
# Normalizers are multiplied until the log of their product could be this far from zero.
_LARGEST_LOG = 80.0


def has_shared_slopes(logits: Logits, columns: np.ndarray) -> bool:
    """Whether this kernel can serve ``logits``, with a gradient on ``columns``."""
    if logits.params.rank == 1 or not len(logits.shared) + len(logits.gate_only):
        return False
    are_alike = np.isin(columns, np.append(logits.shared, logits.gate_only)).all()
    spread = np.ptp(logits.params.intercepts, axis=0).max(initial=0)
    return bool(are_alike and spread <= _WIDEST_SPREAD)


def common_part(logits: Logits) -> Logits:
    """Return the logits s(x), as those of one component, and the gate's."""
    params = logits.params
    theta = np.hstack([params.coef[:, 0], params.gate])
    n_later = theta.shape[1] - params.rank
    theta[0, :n_later] = 0
    return replace(
        logits,
        params=Params(params.columns, theta, params.rank),
        n_of_responses=n_later,
        n_varying=n_later + params.rank * logits.gating,
    )


class SharedSlopes(NamedTuple):
    """One thread's kernel.

    Attributes
    ----------
    common
        The kernel of the :func:`common_part`, for its products with the predictors.
    coefficients, intercepts
        All of that kernel's and then the ``intercepts`` (R, L), flat; and a view of those.
    top, below, factors : (C,), (R, C) and (R, C)
        Each level's largest intercept, the components' less that, and exp of those.
    odds, observed : (C, T)
        exp(s(x) + ``top``), scaled in each response; and which levels the rows have. A response
        that is missing has the odds of a certain first level, and no level observed.
    takes_log : (M,)
        After which responses the product of the normalizers is begun anew.
    """

    common: Regression
    coefficients: np.ndarray
    intercepts: np.ndarray
    top: np.ndarray
    below: np.ndarray
    factors: np.ndarray
    odds: np.ndarray
    observed: np.ndarray
    takes_log: np.ndarray
    scratch: np.ndarray
    by_component: np.ndarray
    gate_logits: np.ndarray
    sums: Sums

    @classmethod
    def of(cls, logits: Logits, model: RegressionModel, size: int, capacity: int) -> "SharedSlopes":
        """Build on the ``model`` of the :func:`common_part`, for tiles of ``size`` rows."""
        dtype, n_levels, intercepts = model.coef.dtype, logits.n_levels, logits.params.intercepts
        n_common = model.coef.size
        (flat,) = aligned_zeros(1, n_common + intercepts.size, dtype)
        flat[:n_common] = model.coef.ravel()
        own = flat[n_common : n_common + intercepts.size].reshape(intercepts.shape)
        own[:] = intercepts
        model = model._replace(coef=flat[:n_common].reshape(model.coef.shape))
        common = model.kernel(common_part(logits), size, capacity)
        below, factors = np.zeros((2, len(own), n_levels.sum()), dtype)
        odds, observed = (aligned_zeros(n_levels.sum(), size + 1, dtype) for _ in range(2))
        return cls(
            common,
            flat,
            own,
            np.zeros(n_levels.sum(), dtype),
            below,
            factors,
            odds,
            observed,
            np.zeros(len(n_levels), bool),
            aligned_zeros(1, size, dtype),
            common.by_component,
            common.gate_logits,
            Sums.of(np.zeros(Sums.size(logits), dtype), logits),
        )

    @method
    def start(self) -> None:
        n_levels, intercepts, first, bound = self.common.model.n_levels, self.intercepts, 0, 0.0
        for m in range(len(n_levels)):
            spread = np.log(n_levels[m])
            for r in range(len(intercepts)):
                self.factors[r, first] = 1
            for c in range(first + 1, first + n_levels[m]):
                self.top[c] = intercepts[0, c - m - 1]
                for r in range(len(intercepts)):
                    self.top[c] = max(self.top[c], intercepts[r, c - m - 1])
                for r in range(len(intercepts)):
                    self.below[r, c] = intercepts[r, c - m - 1] - self.top[c]
                    self.factors[r, c] = np.exp(self.below[r, c])
                    spread = max(spread, -self.below[r, c])
            if m:
                self.takes_log[m - 1] = bound + spread > _LARGEST_LOG
            bound = spread + (bound if bound + spread <= _LARGEST_LOG else 0.0)
            first += n_levels[m]
        self.takes_log[len(n_levels) - 1] = True

    @method
    def log_densities(self, rows: Tiles, t: int) -> None:
        n_levels, odds, factors = self.common.model.n_levels, self.odds, self.factors
        self.common.make_logits(rows, t)
        for i in range(0, rows.weight.shape[1], n_lanes(odds)):
            _scale_odds(self, rows.y[t], i)
            for r in range(len(factors)):
                log_density, product, first = load(self.scratch, 0, i), filled(odds, 1), 0
                for m in range(len(n_levels)):
                    normalizer = load(odds, first, i)
                    for c in range(first + 1, first + n_levels[m]):
                        normalizer = multiply_add(load(odds, c, i), factors[r, c], normalizer)
                        is_observed = load(self.observed, c, i)
                        log_density = multiply_add(is_observed, self.below[r, c], log_density)
                    product *= normalizer
                    if self.takes_log[m]:
                        log_density -= log(product)
                        product = filled(odds, 1)
                    first += n_levels[m]
                store(self.by_component, r, i, log_density)

    @method
    def add_gradient(self, rows: Tiles, t: int, totals: np.ndarray) -> None:
        common, sums, size = self.common, self.sums, rows.weight.shape[1]
        n_levels, n_later = common.model.n_levels, common.model.n_of_responses
        zero, step = filled(self.odds, 0), n_lanes(self.odds)
        for k in range(n_later):
            common.sums.residuals[k] = 0
            for i in range(0, size, step):
                store(common.logits, k, i, zero)
        first = 0
        for m in range(len(n_levels)):
            for r in range(len(self.factors)):
                _add_residuals(self, r, m, first, size)
            first += n_levels[m]
        for r in range(len(self.factors)):
            resp = zero
            for i in range(0, size, step):
                resp += load(self.by_component, r, i)
            sums.resp[r] = total(resp)
        for r in range(len(self.gate_logits)):
            common.sums.residuals[n_later + r] = sums.residuals[self.intercepts.size + r]
        add_sums(sums, rows.normalizer, totals)
        common.add_gradient_of_slopes(rows, t, totals[LOSS_SLOTS + len(sums.flat) :])

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        """Each tile has added all its sums."""


@in_line
def _scale_odds(kernel: SharedSlopes, y: np.ndarray, i: int) -> None:
    """Fill in one vector of ``odds`` and ``observed``, and in ``scratch`` the observed log odds."""
    logits, n_levels, top = kernel.common.logits, kernel.common.model.n_levels, kernel.top
    zero = log_odds = filled(logits, 0)
    first = 0
    for m in range(len(n_levels)):
        label, largest = load_codes(y, m, i, logits), zero
        for c in range(first + 1, first + n_levels[m]):
            largest = larger(load(logits, c - m - 1, i) + top[c], largest)
        for c in range(first, first + n_levels[m]):
            logit = (load(logits, c - m - 1, i) + top[c] if c > first else zero) - largest
            root = exp(logit * 0.5)  # whose square reaches far lower than ``exp`` does
            store(kernel.odds, c, i, where(label >= zero, root * root, 1.0 * (c == first)))
            store(kernel.observed, c, i, where(label == c - first, filled(logits, 1), 0))
            log_odds += where(label == c - first, logit, 0)
        first += n_levels[m]
    store(kernel.scratch, 0, i, log_odds)


@in_line
def _add_residuals(kernel: SharedSlopes, r: int, m: int, first: int, size: int) -> None:
    """Sum component ``r``'s part in response ``m``, and add its residuals to the common ones."""
    odds, factors, common, sums = kernel.odds, kernel.factors, kernel.common, kernel.sums
    count, step = common.model.n_levels[m], n_lanes(odds)
    for i in range(0, size, step):
        normalizer = load(odds, first, i)
        for c in range(first + 1, first + count):
            normalizer = multiply_add(load(odds, c, i), factors[r, c], normalizer)
        store(kernel.scratch, 0, i, 1 / normalizer)
    for c in range(first + (count == 2), first + count):
        gradient = curvature = filled(odds, 0)
        for i in range(0, size, step):
            p = load(odds, c, i) * load(kernel.scratch, 0, i) * factors[r, c]
            resp = load(kernel.by_component, r, i)
            curvature = multiply_add(resp * p, magnitude(1 - p), curvature)
            if c > first:
                residual = resp * (p - load(kernel.observed, c, i))
                gradient += residual
                store(common.logits, c - m - 1, i, load(common.logits, c - m - 1, i) + residual)
        sums.curvature[r * len(odds) + c] = total(curvature)
        if c > first:
            sums.residuals[r * kernel.intercepts.shape[1] + c - m - 1] = total(gradient)
            common.sums.residuals[c - m - 1] += total(gradient)
    if count == 2:
        sums.curvature[r * len(odds) + first] = sums.curvature[r * len(odds) + first + 1]
