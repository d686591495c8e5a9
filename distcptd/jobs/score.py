"""How well a model predicts a table."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from distcptd.data.encoding.matching import MISSING
from distcptd.data.inputs.input_table import InputTable
from distcptd.diagnostics.association import Association, association_sums
from distcptd.diagnostics.calibration import Calibration, Targets
from distcptd.jobs.arguments.events import named_events
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import added_up, sum_chunks
from distcptd.jobs.running.execution import Execution
from distcptd.model.mode import most_probable
from distcptd.pickles import exported
from distcptd.responses import has_any
from distcptd.results.analyses.calibration import calibration_table
from distcptd.results.enrichment import responses_to_compare
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import levels_to_show
from distcptd.results.table import Table


@exported
@dataclass(frozen=True)
class Scores:
    """How well a model predicts some rows, as ``evaluate`` returns it.

    Sums and means are weighted if the rows are. Missing responses do not count, and nor do rows
    that have no other.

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


def _observed_and_wrong(chunk: Chunk) -> list[np.ndarray]:
    observed = chunk.y != MISSING
    wrong = observed & (most_probable(chunk.distribution).codes[:, 0] != chunk.y)
    return [np.count_nonzero(observed, axis=1), np.count_nonzero(wrong, axis=1)]


def _sums(chunk: Chunk) -> list[float]:
    n_observed, n_wrong = chunk.by_parts(_observed_and_wrong)
    answered = n_observed > 0
    log_likelihood = chunk.posterior().log_likelihood
    terms = [log_likelihood, answered, answered & (n_wrong == 0), n_observed, n_wrong]
    return [float(chunk.count @ answered), *(np.array(terms) @ chunk.weight).tolist()]


def _scores(totals: Sequence[float]) -> Scores:
    n_rows, log_likelihood, answered, right, observed, wrong = totals
    return Scores(
        n_rows=int(n_rows),
        log_likelihood=log_likelihood,
        deviance=-2 * log_likelihood,
        loss=-log_likelihood / answered if answered else np.nan,
        subset_accuracy=right / answered if answered else np.nan,
        hamming_loss=wrong / observed if observed else np.nan,
    )


def score(model: FittedModel, data: InputTable, execution: Execution) -> Scores:
    """Read ``data`` once, and score the model on it."""
    return _scores(sum_chunks(model, data, _sums, execution))


def _loss_sums(chunk: Chunk) -> list[float]:
    return [
        chunk.weight @ chunk.posterior().log_likelihood,
        chunk.weight @ has_any(chunk.responses),
    ]


def mean_log_likelihood(model: FittedModel, data: InputTable, execution: Execution) -> float:
    """Return minus the ``loss`` of :func:`score`, without its search for the modes."""
    total, weight = sum_chunks(model, data, _loss_sums, execution)
    return float(total / weight) if weight else np.nan


def _calibration_sums(targets: Targets, with_scores: bool, chunk: Chunk) -> list[Any]:
    sums = list(map(np.zeros, targets.shapes))
    for _, part in chunk.parts():
        targets.add(part.distribution, part.y, part.weight, sums)
    return [*sums, *_sums(chunk)] if with_scores else sums


def calibration(
    model: FittedModel,
    data: InputTable,
    targets: Targets,
    execution: Execution,
    with_scores: bool = False,
) -> tuple[Table, Scores | None]:
    """Read ``data`` once, and check the probabilities of the ``targets``."""
    ask = partial(_calibration_sums, targets, with_scores)
    bins, squares, *totals = sum_chunks(model, data, ask, execution)
    table = calibration_table(model, targets, Calibration(bins, squares), data.rows.described())
    return table, _scores(totals) if totals else None


def targets_of(model: FittedModel, events: Any) -> Targets:
    """Return the ``events`` that the user gave, and each level but the first of two."""
    return Targets(named_events(model, events), levels_to_show(model))


def _association_sums(responses: list[int] | None, chunk: Chunk) -> list[np.ndarray]:
    if responses is None:
        return association_sums(chunk.distribution, chunk.y, chunk.weight)
    parts = (part for _, part in chunk.parts(len(chunk.model.mixture.delta) * 2 * len(responses)))
    return added_up(
        association_sums(p.distribution.of(responses), p.y[:, responses], p.weight) for p in parts
    )


def association(model: FittedModel, data: InputTable, execution: Execution) -> Association:
    """Read ``data`` once, and compare its associations with the model's."""
    responses = responses_to_compare(model)
    sums = sum_chunks(model, data, partial(_association_sums, responses), execution)
    return Association.of(sums, model.mixture.n_levels, responses, data.rows.described())
