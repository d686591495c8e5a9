"""A worker's part in the survey, which comes before the encoding is fixed."""

from distcptd.data.encoding.survey import Survey, survey_span
from distcptd.data.sources.row_filter import RowFilter
from distcptd.data.sources.source import Span
from distcptd.engine.shards.shard import Shard


def check_readable(_: Shard, span: Span) -> None:
    """Refuse a file that this worker cannot see, or sees with other content."""
    span.check_readable()


def survey_on_worker(shard: Shard, span: Span, columns: list[str], row_filter: RowFilter) -> Survey:
    """Count the rows of ``span``, and find out what its ``columns`` hold."""

    def count_batch() -> None:
        shard.work_done += 1

    return survey_span(span, columns, row_filter, count_batch)
