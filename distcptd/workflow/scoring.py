"""How well a model predicts a table."""

from dataclasses import dataclass

import numpy as np

from distcptd.data.encoding import MISSING
from distcptd.engine.backends import Where
from distcptd.engine.rounds import Watcher
from distcptd.model.mode import most_probable
from distcptd.workflow.applying import Chunk, scan
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input


@dataclass(frozen=True)
class Scores:
    """Sums and means over rows, weighted if the rows are. Missing responses do not count.

    Attributes
    ----------
    log_likelihood, deviance
        The sum, and -2 times it.
    loss
        The mean negative log-likelihood.
    subset_accuracy
        The share of rows in which the joint mode has every observed response right.
    hamming_loss
        The share of observed responses that the joint mode has wrong.
    """

    n_rows: int
    log_likelihood: float
    deviance: float
    loss: float
    subset_accuracy: float
    hamming_loss: float


def _sums(chunk: Chunk) -> np.ndarray:
    y, observed = chunk.y, chunk.y != MISSING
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
    return np.append(len(y), np.array(terms) @ chunk.weight)


def score(
    fitted: Fitted, data: Input, where: Where | None, watch: Watcher = lambda _: None
) -> Scores:
    totals = np.sum(list(scan(fitted, data, _sums, where, weighted=True, watch=watch)), axis=0)
    n_rows, weight, log_likelihood, answered, right, observed, wrong = totals.tolist()
    return Scores(
        n_rows=int(n_rows),
        log_likelihood=log_likelihood,
        deviance=-2 * log_likelihood,
        loss=-log_likelihood / weight,
        subset_accuracy=right / answered if answered else np.nan,
        hamming_loss=wrong / observed if observed else np.nan,
    )
