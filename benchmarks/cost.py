"""The constants of the cost model in docs/sizing.md, checked on shapes that did not set them."""

import numpy as np
from scipy.optimize import nnls

from benchmarks.core import timed_passes
from benchmarks.measuring import case, medians, report
from distcptd import LocalBackend, RayBackend, simulate

# Rows, predictors, and passes of (rank, working columns q, gradient columns g).
CALIBRATION = (500_000, 100, [(r, *qg) for r in (1, 3, 8) for qg in ((5, 5), (5, 100), (100, 100))])
CHECK = (2_000_000, 40, [(2, 10, 10), (5, 10, 40), (5, 40, 40), (12, 20, 20)])


def terms(rank, q, g):
    n_logits = 12 * rank
    return [n_logits, n_logits * (q + g), g]


def measured(n_rows, p, shapes, backend, n_workers):
    X, Y, _ = simulate(n_rows, n_predictors=p, random_state=0)
    with timed_passes(X, Y, backend, n_workers) as one_pass:
        return np.array(medians(*(one_pass(*shape) for shape in shapes), repeats=7))


@case
def cost_model():
    n_rows, _, shapes = CALIBRATION
    each_row = measured(*CALIBRATION, LocalBackend(), 1) / n_rows
    design = np.array([terms(*shape) for shape in shapes]) / each_row[:, None]
    constants, _ = nnls(design, np.ones(len(shapes)))
    with RayBackend(threads=1) as ray:
        (latency,) = measured(600, 100, [(3, 5, 5)], ray, 2)
        seconds = measured(*CHECK, ray, 2)
    print("a, b, c in ns:", np.round(1e9 * constants, 3), f"; a round: {1e3 * latency:.1f} ms")
    for shape, taken in zip(CHECK[2], seconds, strict=True):
        predicted = CHECK[0] / 2 * (constants @ terms(*shape)) + latency
        detail = f"{taken:.3f} s, predicted {predicted:.3f} s"
        report(
            f"(rank, q, g) = {shape}: factor off the model",
            max(taken / predicted, predicted / taken),
            "<= 1.5",
            detail,
        )
