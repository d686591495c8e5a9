"""A worker's part in the survey, which comes before the encoding is fixed."""

from distcptd.data.encoding.survey import Survey, SurveyPlan, survey_span
from distcptd.data.sources.span import Span
from distcptd.engine.shards.shard import Shard


def check_readable(_: Shard, span: Span) -> None:
    """Refuse a file that this worker cannot see, or sees with other content."""
    span.check_readable()


def survey_on_worker(shard: Shard, span: Span, plan: SurveyPlan) -> Survey:
    """Count the rows of ``span``, and find out what the plan's columns hold."""

    def count_batch() -> None:
        shard.work_done += 1

    return survey_span(span, plan, count_batch)
