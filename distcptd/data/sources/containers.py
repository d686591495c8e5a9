"""Opening a file that may hold several tables: an archive or a workbook."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import TypeAlias

from distcptd.data.dataset import Dataset
from distcptd.data.formats.detection import open_fragment
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment
from distcptd.data.formats.workbook import OLD_EXCEL_SIGNATURE, Workbook, is_workbook
from distcptd.data.sources.file_names import has_table_suffix
from distcptd.data.sources.listing import members_of
from distcptd.errors import InputError, MissingLibrary, holding_warnings, listing, warn
from distcptd.settings.names import Spellings

_MOST_NESTED_ARCHIVES = 3

Opened: TypeAlias = list[tuple[File, Fragment]]


def _lacking(opened: Opened, wanted: Collection[str]) -> list[str]:
    """Return the names and globs that match no column of a table."""
    names = [n for file, fragment in opened for n in (*fragment.metadata.kinds, *file.partition)]
    spellings = Spellings(names)
    owner = opened[0][1].metadata.name
    # A multi-valued column stands for the columns of its labels.
    lists = tuple(f"{name}." for name in names)
    return [w for w in wanted if not (spellings.matching(w, owner) or w.startswith(lists))]


def _the_one(
    tables: Mapping[str, Callable[[], Opened]], wanted: Collection[str], owner: str, way_out: str
) -> Opened:
    """Open the one of several ``tables`` that has the ``wanted`` columns, or list them all."""
    if len(tables) == 1:
        return next(iter(tables.values()))()
    readable = {}
    lacking = {}
    unread = {}
    for name, opener in tables.items():
        with holding_warnings() as warnings:
            try:
                readable[name] = opener(), warnings
                lacking[name] = _lacking(readable[name][0], wanted)
            except MissingLibrary:
                unread[name] = "needs an extra to be installed"
            except (OSError, MemoryError):
                raise
            except Exception:  # each reader has errors of its own
                unread[name] = "is no table that can be read"
    fitting = [name for name in lacking if not lacking[name]]
    if not wanted:
        fitting = list(filter(has_table_suffix, fitting)) or fitting
    if len(fitting) == 1 or (len(readable) == 1 and not any(map(has_table_suffix, unread))):
        opened, warnings = readable[(fitting or list(readable))[0]]
        for warning in warnings:
            warn(*warning)
        return opened
    if len(likely := list(filter(has_table_suffix, unread))) == 1 and not fitting:
        return tables[likely[0]]()  # its own error says most
    notes = unread | {name: f"lacks {absent[0]!r}" for name, absent in lacking.items() if absent}
    described = (f"{name} ({notes[name]})" if name in notes else name for name in tables)
    how_many = "several have" if fitting else "none has"
    asked = f", and {how_many} the columns asked for" * bool(wanted)
    raise InputError(f"{owner} holds several tables{asked}: {listing(described, 30)}. {way_out}.")


def _open_workbook(file: File, dataset: Dataset, wanted: Collection[str]) -> Opened:
    workbook = Workbook(file, dataset)

    def open_sheets(*names: str) -> Opened:
        return [(file, workbook.table(name)) for name in names]

    if dataset.sheet is not None:
        return open_sheets(*workbook.named(dataset.sheet))
    sheets = {name: partial(open_sheets, name) for name in workbook.visible}
    return _the_one(sheets, wanted, file.name, "Set sheet to the name of one, or to a glob")


def open_tables(file: File, dataset: Dataset, wanted: Collection[str]) -> Opened:
    """Read the header of a file. Of several tables in it, take that with the ``wanted`` columns."""
    file = file.sniffed()
    head = file.head()
    contents = file.contents(head)
    if head.startswith(OLD_EXCEL_SIGNATURE) or (contents and is_workbook(contents)):
        return _open_workbook(file, dataset, wanted)
    if contents is None:
        return [(file, open_fragment(file, head, dataset))]
    if len(file.members) >= _MOST_NESTED_ARCHIVES:
        raise InputError(f"{file.name} is an archive within too many others. Unpack it first.")
    if not (members := members_of(file, contents)):
        raise InputError(f"There are no data files in {file.name}.")
    tables = {m.members[-1].name: partial(open_tables, m, dataset, wanted) for m in members}
    protocol = "zip" if members[0].members[-1].in_zip else "tar"
    way_out = f"Name one, or several by a glob, as {protocol}://MEMBER::{file.name}"
    return _the_one(tables, wanted, file.name, way_out)
