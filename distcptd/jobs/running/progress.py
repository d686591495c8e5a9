"""Progress on stderr: a live line on a terminal or in a notebook, plain lines in a job's log."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import rich.progress
from rich.console import Console
from rich.table import Column

from distcptd.compiled.jit import announcing_compilation
from distcptd.errors import printable
from distcptd.rows.tasks import Progress, ProgressCallback, ignore_progress

_SECONDS_BETWEEN_LINES = 5.0


def _is_live(console: Console) -> bool:
    return console.is_terminal or console.is_jupyter


class _Printer(logging.Handler):
    def __init__(self, console: Console) -> None:
        super().__init__()
        self._console = console

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        if _is_live(self._console):
            self._console.print(text, markup=False, highlight=False, soft_wrap=True)
        else:
            with suppress(OSError):  # a log that no one reads any more must not end the job
                print(time.strftime("%Y-%m-%d %H:%M:%S"), text, file=sys.stderr, flush=True)


@contextmanager
def _plain(log: logging.Logger) -> Iterator[ProgressCallback]:
    stage = ""
    due = 0.0

    def on_progress(progress: Progress) -> None:
        nonlocal stage, due
        if not progress.is_iteration and (progress.stage != stage or time.monotonic() >= due):
            count = f" ({progress.done} of {progress.total})" if progress.total else ""
            log.info("%s%s%s", progress.stage, count, progress.detail and f": {progress.detail}")
            stage = progress.stage
            due = time.monotonic() + _SECONDS_BETWEEN_LINES

    yield on_progress


@contextmanager
def _live(console: Console) -> Iterator[ProgressCallback]:
    detail = Column(no_wrap=True, overflow="ellipsis", ratio=1)
    columns = (
        rich.progress.SpinnerColumn(),
        rich.progress.TextColumn("[bold]{task.description}"),
        rich.progress.BarColumn(bar_width=16),
        rich.progress.TimeElapsedColumn(),
        rich.progress.TextColumn("{task.fields[detail]}", markup=False, table_column=detail),
    )
    with rich.progress.Progress(*columns, console=console, transient=True, expand=True) as bar:
        task = bar.add_task("Opening", total=None, detail="")

        def on_progress(progress: Progress) -> None:
            bar.tasks[0].total = progress.total or None
            bar.tasks[0].finished_time = None
            bar.update(
                task,
                description=progress.stage,
                completed=progress.done or 0,
                detail=printable(progress.detail),
            )

        yield on_progress


@contextmanager
def showing_progress(shown: bool) -> Iterator[ProgressCallback]:
    """Yield the callback for a job's progress, which does nothing unless it is ``shown``."""
    if not shown:
        yield ignore_progress
        return
    console = Console(stderr=True)
    log = logging.getLogger("distcptd")
    live = _is_live(console)
    printer = _Printer(console)
    before = (log.level, log.propagate)
    log.addHandler(printer)
    log.setLevel(logging.INFO if live else logging.DEBUG)
    log.propagate = False
    try:
        with _live(console) if live else _plain(log) as on_progress, announcing_compilation():
            yield on_progress
    finally:
        log.removeHandler(printer)
        log.setLevel(before[0])
        log.propagate = before[1]
