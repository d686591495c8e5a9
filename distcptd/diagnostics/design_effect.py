"""How much more the estimates vary under the sampling design than in a simple sample."""

from dataclasses import dataclass

import numpy as np

from distcptd.inference.covariance import OuterProducts
from distcptd.inference.evaluator import AtRows, RowEvaluator
from distcptd.inference.sampling_variance import SamplingDesign, sampling_variance
from distcptd.model.directions import Directions
from distcptd.rows.people import first_rows
from distcptd.rows.tasks import Task


@dataclass(frozen=True)
class _Whitened:
    """Gives each row's scores, turned by ``root`` (K, k) and less their ``mean``."""

    directions: Directions
    root: np.ndarray
    mean: np.ndarray

    def __call__(self, at: AtRows) -> np.ndarray:
        scores = self.directions.chained(at.z, at.score) @ self.root
        return np.asarray(scores - np.outer(first_rows(at.rows), self.mean))


def mean_design_effect(
    model: RowEvaluator, directions: Directions, sampling: SamplingDesign
) -> Task[float]:
    """Return the mean eigenvalue of the scores' design-based variance over their simple one."""
    products, totals, weight = yield from OuterProducts(model, directions).totals()
    values, axes = np.linalg.eigh(products - np.outer(totals, totals) / weight)
    # A direction that has less information than one row says nothing of the design.
    if not (usable := values > np.maximum(1, 1e-6 * values.max(initial=0))).any():
        return 1.0
    root = axes[:, usable] / np.sqrt(values[usable])
    vectors = _Whitened(directions, root, totals @ root / weight)
    variances = yield from sampling_variance(sampling, model, vectors, root.shape[1], diagonal=True)
    return float(variances.mean())
