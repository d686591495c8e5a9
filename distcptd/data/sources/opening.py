"""Opening a ``Dataset``: listing its files and reading their headers, but no rows."""

from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import islice
from typing import Any

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.data.files.containers import Opened, open_tables
from distcptd.data.files.file_set import find_files
from distcptd.data.files.listing import Listed
from distcptd.data.formats import memory
from distcptd.data.formats.file import File
from distcptd.data.formats.lake.data_file import LakeFragment
from distcptd.data.formats.text.delimited import TextFragment
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import TO_THE_END, Span, cannot_read
from distcptd.data.values.rules import ParseRules
from distcptd.errors import InputError, holding_warnings, warn

# Text is cut into about this many parts at most, for the workers to share.
_MOST_PARTS = 1024


def _read_all(
    reads: Iterable[tuple[File, Callable[[], Any]]], options: storage.Options
) -> list[Any]:
    """Return the results of small reads of files. Remote ones run side by side, and are retried."""

    def run(file: File, read: Callable[[], Any]) -> tuple[Any, list[Any]]:
        try:
            with holding_warnings() as warnings:
                return storage.retried(file.filesystem, read), warnings
        except MemoryError:
            raise
        except Exception as error:
            raise cannot_read(file.name, error, options) from None

    pairs = list(reads)
    is_local = all(file.is_local for file, _ in pairs)
    answers = storage.side_by_side(lambda pair: run(*pair), pairs, is_local)
    for warning in (warning for _, warnings in answers for warning in warnings):
        warn(*warning)
    return [result for result, _ in answers]


def _opened(item: Listed, dataset: Dataset, wanted: Collection[str]) -> Opened:
    if item.entry is not None:
        return [(item.file, LakeFragment.of(item.file, item.entry))]
    return open_tables(item.file, dataset, wanted)


def _with_text_in_parts(opened: Opened, options: storage.Options) -> Opened:
    texts = {k: text for k, (_, text) in enumerate(opened) if isinstance(text, TextFragment)}
    size = sum(text.metadata.n_bytes for text in texts.values()) // _MOST_PARTS
    places = {k: text.places_to_cut(size) for k, text in texts.items()}
    reads = ((t.file, partial(t.row_start_after, p)) for k, t in texts.items() for p in places[k])
    starts = iter(_read_all(reads, options))
    parts = {
        k: t.cut_at(list(filter(None, islice(starts, len(places[k]))))) for k, t in texts.items()
    }
    return [
        (file, part) for k, (file, whole) in enumerate(opened) for part in parts.get(k, [whole])
    ]


def open_source(dataset: Dataset, wanted: Collection[str] = ()) -> Source:
    """List the files of ``dataset`` and read their headers.

    ``wanted`` has the names or globs of columns that will be read. They choose among the tables of
    an archive or a workbook.
    """
    addresses = dataset.addresses
    options = dataset.storage_options
    if addresses is None:
        if not memory.is_table(dataset.source):
            raise InputError(
                "A Dataset's source must be a path, a list of paths or a table with named "
                f"columns, not a {type(dataset.source).__name__}. Pass arrays straight to fit."
            )
        fragment = memory.MemoryFragment.of(
            memory.table_batch(dataset.source, "The table"), "the table"
        )
        return Source.of("The table", [fragment])
    found = find_files(dataset, wanted)
    headers = _read_all(((i.file, partial(_opened, i, dataset, wanted)) for i in found), options)
    # An archive's member may also have been named on its own.
    once = {tuple(file.identity for file, _ in opened): opened for opened in headers}
    tables = [table for opened in once.values() for table in opened]
    spans = [
        Span(fragment, file.partition, ParseRules(), 0, TO_THE_END, options=options, file=file)
        for file, fragment in _with_text_in_parts(tables, options)
    ]
    name = ", ".join(map(storage.shown, addresses))
    source = Source(name, tuple(spans)).counted([span.fragment.metadata.n_rows for span in spans])
    return source.spelled_as(source.spans[0].kinds)
