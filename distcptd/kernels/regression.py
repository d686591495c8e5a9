"""The log-densities and the gradient where predictors act: dense products on each tile."""

import threading
from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled import exact
from distcptd.compiled.jit import method, read_only
from distcptd.compiled.simd import aligned_zeros, whole_vectors
from distcptd.kernels import gather, softmax
from distcptd.kernels.gather import CONSTANT, VARYING, Gathered
from distcptd.kernels.loop import Tiles
from distcptd.kernels.products import PADDING, dense_gradient, dense_logits
from distcptd.kernels.totals import LOSS_SLOTS, Sums, add_sums
from distcptd.model.parameterization import Logits
from distcptd.rows.predictors import Predictors

# Dense columns that have a gradient but no coefficients are taken this many at a time.
_COLUMNS_AT_ONCE = 24
_of_thread = threading.local()


def _aligned_rows(n_rows: int, size: int, dtype: Any) -> np.ndarray:
    """Return this thread's workspace: rows of ``size`` numbers, which begin on cache lines.

    Each row has one vector to spare, since rows a power of two apart would evict each other. The
    next call for this ``dtype`` returns the same memory.
    """
    width = whole_vectors(size + 1, dtype)
    memory = vars(_of_thread).get(dtype)
    if memory is None or len(memory) < n_rows * width:
        memory = vars(_of_thread)[dtype] = aligned_zeros(n_rows, width, dtype).ravel()
    return memory[: n_rows * width].reshape(n_rows, width)


class RegressionModel(NamedTuple):
    """What all threads have in common.

    Attributes
    ----------
    coef : (1 + q + 1, whole vectors of logits)
        The slopes, the intercepts and a row of zeros, which is row -1.
    coef_rows, gradient_rows : (p,)
        Each column's row of ``coef`` and of the gradient, or -1.
    with_coef, without_coef
        The dense columns that are needed, by their places among the dense ones.
    n_other_columns
        The number of columns that are needed but not dense.
    """

    n_levels: np.ndarray
    coef: np.ndarray
    n_logits: int
    n_of_responses: int
    coef_rows: np.ndarray
    gradient_rows: np.ndarray
    with_coef: np.ndarray
    without_coef: np.ndarray
    n_other_columns: int
    fill: np.ndarray

    @classmethod
    def of(
        cls, logits: Logits, n_gradients: int, fill: np.ndarray, like: Predictors
    ) -> "RegressionModel":
        dtype = like.dense.dtype.type
        columns, n_logits = logits.params.columns, logits.n_varying
        coef = np.zeros((len(columns) + 2, whole_vectors(n_logits, dtype)), dtype)
        coef[:-2, :n_logits] = logits.params.theta[1:, :n_logits]
        coef[-2, :n_logits] = logits.params.theta[0, :n_logits]
        coef_rows = np.full(like.n_columns, -1)
        coef_rows[columns] = np.arange(len(columns))
        everywhere = n_gradients > len(columns)
        has_coef = coef_rows[like.dense_columns] >= 0
        with_coef = has_coef.nonzero()[0]
        without_coef = (~has_coef).nonzero()[0] if everywhere else with_coef[:0]
        return cls(
            read_only(logits.n_levels),
            coef,
            n_logits,
            logits.n_of_responses,
            coef_rows,
            np.arange(like.n_columns) if everywhere else coef_rows,
            with_coef,
            without_coef,
            max(n_gradients, len(columns)) - len(with_coef) - len(without_coef),
            fill.astype(dtype),
        )

    def capacity_for(self, rows: Tiles) -> int:
        """Return the most columns that a tile of these ``rows`` can need at once."""
        if rows.entries is None:
            return len(self.with_coef)
        size = rows.weight.shape[1]
        starts = rows.entries[2][::size]
        most_entries = int((starts[1:] - starts[:-1]).max())
        n_frequent = most_entries * gather.ROWS_FOR_AN_ENTRY // size
        return len(self.with_coef) + min(self.n_other_columns, n_frequent)

    def kernel(self, logits: Logits, size: int, capacity: int) -> "Regression":
        """Return this thread's kernel, for tiles of ``size`` rows."""
        dtype = self.coef.dtype.type
        n_taken = max(capacity, _COLUMNS_AT_ONCE) + PADDING
        logits_end = n_taken + self.n_logits + PADDING
        rows = _aligned_rows(logits_end + 2 * logits.params.rank + 2, size, dtype)
        varying, constant = np.empty(n_taken, np.intp), np.empty(n_taken, np.intp)
        (states,) = _aligned_rows(1, len(self.coef_rows), np.int32)
        values, counts = np.empty(n_taken, dtype), np.zeros(3, np.intp)
        work = softmax.Workspace.of(rows[logits_end:])
        return Regression(
            model=self,
            gathered=Gathered(rows[:n_taken], varying, values, constant, states, counts, self.fill),
            logits=rows[n_taken:logits_end],
            gate_logits=rows[n_taken + self.n_of_responses : n_taken + self.n_logits],
            by_component=work.log_density,
            work=work,
            places=np.empty(n_taken, np.intp),
            scratch=aligned_zeros(3, max(size, self.coef.shape[1]), dtype),
            sums=Sums.of(np.zeros(Sums.size(logits), dtype), logits),
        )


class Regression(NamedTuple):
    """One thread's kernel. After a tile's third step, its residuals are in ``logits``."""

    model: RegressionModel
    gathered: Gathered
    logits: np.ndarray
    gate_logits: np.ndarray
    by_component: np.ndarray
    work: softmax.Workspace
    places: np.ndarray
    scratch: np.ndarray
    sums: Sums

    @method
    def start(self) -> None:
        """The model holds all that the tiles have in common."""

    @method
    def log_densities(self, rows: Tiles, t: int) -> None:
        model = self.model
        self.make_logits(rows, t)
        softmax.softmax(self.logits, rows.y[t], model.n_levels, model.n_of_responses, self.work)

    @method
    def make_logits(self, rows: Tiles, t: int) -> None:
        model, gathered, intercept = self.model, self.gathered, self.scratch
        coef, size = model.coef, rows.weight.shape[1]
        gather.dense_columns(rows, t, model.with_coef, gathered)
        gather.frequent_entries(rows.entries, t, size, model.gradient_rows, gathered)
        for k in range(coef.shape[1]):
            intercept[0, k] = coef[len(coef) - 2, k]
        for j in range(gathered.counts[CONSTANT]):
            row = model.coef_rows[gathered.constant[j]] % len(coef)
            for k in range(model.n_logits):
                intercept[0, k] += gathered.values[j] * coef[row, k]
        n_varying = gathered.counts[VARYING]
        for j in range(n_varying):
            self.places[j] = model.coef_rows[gathered.varying[j]] % len(coef)
        dense_logits(
            gathered.x, self.places, n_varying, coef, intercept, model.n_logits, size, self.logits
        )
        gather.add_entries_to_logits(rows.entries, t, size, self)

    @method
    def add_gradient(self, rows: Tiles, t: int, totals: np.ndarray) -> None:
        model, sums, size = self.model, self.sums, rows.weight.shape[1]
        softmax.residuals(self.logits, self.by_component, model.n_levels, size, self.scratch, sums)
        add_sums(sums, rows.normalizer, totals)
        self.add_gradient_of_slopes(rows, t, totals[LOSS_SLOTS + len(sums.flat) :])

    @method
    def add_gradient_of_slopes(self, rows: Tiles, t: int, gradient: np.ndarray) -> None:
        model, size = self.model, rows.weight.shape[1]
        gather.add_gradient_of_entries(rows.entries, t, size, self, rows.normalizer, gradient)
        self.add_gradient_of_gathered(rows, gradient)
        for start in range(0, len(model.without_coef), _COLUMNS_AT_ONCE):
            more = model.without_coef[start : start + _COLUMNS_AT_ONCE]
            gather.dense_columns(rows, t, more, self.gathered)
            self.add_gradient_of_gathered(rows, gradient)

    @method
    def add_gradient_of_gathered(self, rows: Tiles, gradient: np.ndarray) -> None:
        gathered, gradient_rows, n_logits = (
            self.gathered,
            self.model.gradient_rows,
            self.model.n_logits,
        )
        n_varying, size, normalizer = (
            gathered.counts[VARYING],
            rows.weight.shape[1],
            rows.normalizer,
        )
        for j in range(n_varying):
            self.places[j] = gradient_rows[gathered.varying[j]] * n_logits
        dense_gradient(
            gathered.x,
            self.places,
            n_varying,
            self.logits,
            n_logits,
            size,
            normalizer,
            self.scratch,
            gradient,
        )
        for j in range(gathered.counts[CONSTANT]):
            place = gradient_rows[gathered.constant[j]] * n_logits
            for k in range(n_logits):
                term = self.sums.residuals[k] * normalizer * gathered.values[j]
                exact.add(gradient, place + k, term)

    @method
    def finish(self, rows: Tiles, totals: np.ndarray) -> None:
        """Each tile has added all its sums."""
