"""Opening a ``Dataset``: listing its files and reading their headers, but no rows."""

from concurrent.futures import ThreadPoolExecutor

from distcptd import storage
from distcptd.data.dataset import Dataset
from distcptd.data.formats import memory
from distcptd.data.formats.detection import open_fragment
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment
from distcptd.data.sources.listing import find_files
from distcptd.data.sources.source import Source
from distcptd.data.sources.span import TO_THE_END, Span, cannot_read
from distcptd.data.values.reading import Reading
from distcptd.errors import InputError


def _fragment(file: File, dataset: Dataset) -> Fragment:
    try:
        return storage.retried(file.filesystem, lambda: open_fragment(file, dataset))
    except Exception as error:
        raise cannot_read(file.name, error, dataset.storage_options) from None


def open_source(dataset: Dataset) -> Source:
    """List the files of ``dataset`` and read their headers."""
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
    found = {file.name: file for address in addresses for file in find_files(address, options)}
    with ThreadPoolExecutor(16) as pool:
        remote = not all(file.is_local for file in found.values())
        run = pool.map if remote else map
        fragments = list(run(lambda file: _fragment(file, dataset), found.values()))
    spans = [
        Span(fragment, file.partition, Reading(), 0, TO_THE_END, options=options, file=file)
        for fragment, file in zip(fragments, found.values(), strict=True)
    ]
    name = ", ".join(map(storage.shown, addresses)) or "The list of files"
    source = Source(name, tuple(spans)).counted([f.metadata.n_rows for f in fragments])
    return source.spelled_as(source.spans[0].kinds)
