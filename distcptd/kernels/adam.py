"""Steps of Adam on mini-batches, compiled with the E-step that they take."""

from typing import Any, NamedTuple

import numpy as np

from distcptd.compiled.jit import compiled_as_written, inlined
from distcptd.kernels.loop import Tiles, e_step_on_tiles

# The share of the old in the running means of the gradient and of its square.
_OLD_GRADIENT, _OLD_SQUARE = np.float32(0.9), np.float32(0.99)
# A coefficient whose gradient is well below this all but rests, and so does not run off.
_LEAST_NOISE = np.float32(3e-5)


class LogitMap(NamedTuple):
    """A sparse linear map from the free coefficients to those of the logits, entry by entry.

    An entry adds ``factor`` times the one at ``free`` to the kernel's at ``in_coef``, whose
    gradient is ``in_totals``.
    """

    free: np.ndarray
    factor: np.ndarray
    in_coef: np.ndarray
    in_totals: np.ndarray


class Adam(NamedTuple):
    """For each free coefficient: its value, its ``rate``, the ``ridge`` on it, and Adam's means."""

    values: np.ndarray
    rate: np.ndarray
    ridge: np.ndarray
    gradient: np.ndarray
    mean: np.ndarray
    square: np.ndarray


@inlined
def _add_coupling(adam: Adam, rank: int, coupling: np.ndarray) -> None:
    """Add the gradient (A - mean A)·``coupling`` of the first ``rank`` rows A of the values.

    The last row of ``coupling`` is a workspace.
    """
    width, values, gradient = coupling.shape[1], adam.values, adam.gradient
    for j in range(width):
        mean = np.float32(0)
        for r in range(rank):
            mean += values[r * width + j]
        coupling[width, j] = mean / np.float32(rank)
    for r in range(rank):
        of_component = gradient[r * width : (r + 1) * width]
        for j in range(width):
            deviation = values[r * width + j] - coupling[width, j]
            for k in range(width):
                of_component[k] += deviation * coupling[j, k]


@inlined
def _update(adam: Adam, rate: np.float32, unbiasing: np.float32) -> None:
    """Take a step, and clear the gradient. The ridge is taken at the step's end."""
    values, gradient, mean, square = adam.values, adam.gradient, adam.mean, adam.square
    for k in range(len(values)):
        slope = gradient[k]
        gradient[k] = 0
        mean[k] = slope + _OLD_GRADIENT * (mean[k] - slope)
        square[k] = slope * slope + _OLD_SQUARE * (square[k] - slope * slope)
        step = rate * adam.rate[k] / (np.sqrt(square[k] * unbiasing) + _LEAST_NOISE)
        values[k] = (values[k] - step * mean[k]) / (np.float32(1) + step * adam.ridge[k])


@compiled_as_written
def take_steps(
    densities: Any,
    posterior: Any,
    rows: Tiles,
    coef: np.ndarray,
    of_posterior: np.ndarray,
    totals: np.ndarray,
    links: LogitMap,
    adam: Adam,
    coupling: np.ndarray,
    batches: np.ndarray,
    rates: np.ndarray,
    n_taken: int,
) -> None:
    """Take a step on each row of tiles in ``batches``, at its rate, after ``n_taken`` steps.

    ``coef`` is a flat view of the coefficients that the ``densities`` read, and the links' places
    go on in those ``of_posterior``. ``coupling`` is the Hessian of a penalty on each component's
    intercepts, and may be empty.
    """
    free, factor = links.free, links.factor
    for step in range(len(rates)):
        for k in range(len(coef)):
            coef[k] = 0
        for k in range(len(of_posterior)):
            of_posterior[k] = 0
        for k in range(len(totals)):
            totals[k] = 0
        for k in range(len(free)):
            place, value = links.in_coef[k], factor[k] * adam.values[free[k]]
            if place < len(coef):
                coef[place] += value
            else:
                of_posterior[place - len(coef)] += value
        e_step_on_tiles(densities, posterior, rows, batches[step], False, totals)
        for k in range(len(free)):
            adam.gradient[free[k]] += factor[k] * np.float32(totals[links.in_totals[k]])
        _add_coupling(adam, len(densities.by_component), coupling)
        unbiasing = 1 / (1 - _OLD_SQUARE ** np.float32(n_taken + step + 1))
        _update(adam, rates[step], np.float32(unbiasing))
