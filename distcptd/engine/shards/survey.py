"""A worker's part in the survey, which comes before the encoding is fixed."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from distcptd.data.batch import Batch
from distcptd.data.encoding.histogram import Histogram
from distcptd.data.encoding.survey import Survey, SurveyPlan, survey_span
from distcptd.data.encoding.unseen import UnseenLevels
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.span import Span
from distcptd.engine.shards.scaling import LARGEST_VALUE
from distcptd.engine.shards.shard import Shard

ROWS_IN_A_SURVEY_CALL = 2**21


def check_readable(_: Shard, span: Span) -> None:
    """Refuse a file that this worker cannot see, or sees with other content."""
    span.check_readable()


def survey_rows(shard: Shard | None, span: Span, plan: SurveyPlan) -> Survey:
    """Count the rows of ``span``, and find out what the plan's columns hold."""

    def count_batch() -> None:
        if shard is not None:
            shard.work_done += 1

    return survey_span(span, plan, count_batch)


def _values(predictor: Variable, batch: Batch, kept: np.ndarray) -> np.ndarray:
    """Return a predictor's numbers, or the codes of its levels."""
    alone = Encoding((), (predictor,))
    if predictor.levels:
        return alone.x_codes(batch, kept, UnseenLevels())[:, 0].astype(np.float64)
    x = alone.x(batch, kept, UnseenLevels())
    values = (x.toarray() if scipy.sparse.issparse(x) else x)[:, 0]
    if (np.abs(values) >= LARGEST_VALUE).any():
        alone.refuse_huge(batch, kept, LARGEST_VALUE)
    return np.asarray(values)


def histograms(
    shard: Shard | None, span: Span, predictors: Sequence[Variable], row_filter: RowFilter
) -> list[Histogram]:
    """Return the histogram of each predictor over the rows of ``span`` that count."""
    found = [Histogram.empty() for _ in predictors]
    names = [*(predictor.name for predictor in predictors), *row_filter.columns]
    for batch in span.batches(list(dict.fromkeys(names))):
        kept, weight, count, _ = row_filter.apply(batch)
        for k, predictor in enumerate(predictors):
            found[k] += Histogram.of(_values(predictor, batch, kept), weight, count)
        if shard is not None:
            shard.work_done += 1
    return found
