"""How well a model predicts a table."""

from dataclasses import dataclass

import numpy as np

from distcptd.data.encoding.matching import MISSING
from distcptd.data.inputs.input_table import InputTable
from distcptd.diagnostics.association import Association, association_sums
from distcptd.jobs.running.chunks import Chunk, sum_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.model.mode import most_probable
from distcptd.pickles import exported
from distcptd.results.fitted import FittedModel


@exported
@dataclass(frozen=True)
class Scores:
    """How well a model predicts some rows, as ``evaluate`` returns it.

    Sums and means are weighted if the rows are. Missing responses do not count.

    Attributes
    ----------
    n_rows
        The number of rows that were scored, with counts expanded.
    log_likelihood, deviance
        The log-likelihood summed over the rows, and -2 times that.
    loss
        The mean negative log-likelihood of a row.
    subset_accuracy
        The fraction of rows in which ``predict`` has every observed response right.
    hamming_loss
        The fraction of observed responses that ``predict`` has wrong.
    """

    n_rows: int
    log_likelihood: float
    deviance: float
    loss: float
    subset_accuracy: float
    hamming_loss: float


def _sums(chunk: Chunk) -> list[float]:
    y = chunk.y
    observed = chunk.y != MISSING
    n_wrong = (observed & (most_probable(chunk.distribution).codes[:, 0] != y)).sum(axis=1)
    answered = observed.any(axis=1)
    log_likelihood = chunk.distribution.log_likelihood(y)
    terms = [
        np.ones(len(y)),
        log_likelihood,
        answered,
        answered & (n_wrong == 0),
        observed.sum(axis=1),
        n_wrong,
    ]
    return [float(chunk.count.sum()), *(np.array(terms) @ chunk.weight).tolist()]


def score(model: FittedModel, data: InputTable, execution: Execution) -> Scores:
    """Read ``data`` once, and score the model on it."""
    totals = sum_chunks(model, data, _sums, execution)
    n_rows, weight, log_likelihood, answered, right, observed, wrong = totals
    return Scores(
        n_rows=int(n_rows),
        log_likelihood=log_likelihood,
        deviance=-2 * log_likelihood,
        loss=-log_likelihood / weight,
        subset_accuracy=right / answered if answered else np.nan,
        hamming_loss=wrong / observed if observed else np.nan,
    )


def _association_sums(chunk: Chunk) -> list[np.ndarray]:
    return association_sums(chunk.distribution, chunk.y, chunk.weight)


def association(model: FittedModel, data: InputTable, execution: Execution) -> Association:
    """Read ``data`` once, and compare its associations and frequencies with the model's."""
    sums = sum_chunks(model, data, _association_sums, execution)
    return Association.of(sums, model.mixture.n_levels, data.rows.described())
