"""Asking one question of every span of a table: on the workers, or here if it is in memory."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

from distcptd.data.sources.span import Span
from distcptd.engine.scheduling.worker_group import Call, WorkerGroup
from distcptd.solver.tasks import Progress


def ask_each_span(
    workers: WorkerGroup,
    subject: str,
    spans: Sequence[Span],
    question: Call,
    cut: Callable[[Span], Iterable[Span]] = lambda span: [span],
) -> Iterator[tuple[int, Any]]:
    """Yield the answers in the rows' order, each with the place of its span among ``spans``.

    ``question`` is a function of a shard or None and of a span, followed by its other arguments.
    A span of a file gives one answer for each piece that ``cut`` makes of it. ``subject`` is shown
    with the progress.
    """
    function, *arguments = question
    places: deque[int] = deque()

    def calls(run: Iterable[tuple[int, Span]]) -> Iterator[Call]:
        for place, span in run:
            for piece in cut(span):
                places.append(place)
                yield function, piece, *arguments

    if spans:
        workers.on_progress(Progress("Surveying", subject, 0, len(spans)))
    for in_memory, run in groupby(enumerate(spans), lambda at: at[1].fragment.metadata.in_memory):
        if in_memory:
            answers = ((place, function(None, span, *arguments)) for place, span in run)
        else:
            answers = ((places.popleft(), answer) for answer in workers.map(calls(run)))
        for place, answer in answers:
            workers.on_progress(Progress("Surveying", subject, place + 1, len(spans)))
            yield place, answer
