"""Opening a file that may hold several tables: an archive or a workbook."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

from distcptd.data.dataset import Dataset
from distcptd.data.files.file_names import has_table_suffix
from distcptd.data.files.listing import members_of
from distcptd.data.formats.detection import open_fragment
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment
from distcptd.data.formats.workbook import OLD_EXCEL_SIGNATURE, Workbook, is_workbook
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


@dataclass(frozen=True)
class _Attempt:
    """A try at one of several tables. ``fault`` says why it cannot be the one."""

    opened: Opened | None
    fault: str = ""
    warnings: Sequence[Any] = ()

    @classmethod
    def of(cls, opener: Callable[[], Opened], wanted: Collection[str]) -> "_Attempt":
        with holding_warnings() as warnings:
            try:
                opened = opener()
                absent = _lacking(opened, wanted)
            except MissingLibrary:
                return cls(None, "needs an extra to be installed")
            except (OSError, MemoryError):
                raise
            except Exception:  # each reader has errors of its own
                return cls(None, "is no table that can be read")
        return cls(opened, f"lacks {absent[0]!r}" if absent else "", warnings)


def _the_one(
    tables: Mapping[str, Callable[[], Opened]], wanted: Collection[str], owner: str, way_out: str
) -> Opened:
    """Open the one of several ``tables`` that has the ``wanted`` columns, or list them all."""
    if len(tables) == 1:
        return next(iter(tables.values()))()
    tried = {name: _Attempt.of(opener, wanted) for name, opener in tables.items()}
    fitting = [name for name in tried if not tried[name].fault]
    if not wanted:
        fitting = list(filter(has_table_suffix, fitting)) or fitting
    # If none fits, the only likely table is taken all the same: its own error says most.
    broken = [name for name in tried if not tried[name].opened and has_table_suffix(name)]
    choice = fitting or broken or [name for name in tried if tried[name].opened]
    if len(choice) == 1:
        chosen = tried[choice[0]]
        for warning in chosen.warnings:
            warn(*warning)
        return chosen.opened or tables[choice[0]]()
    described = (f"{name} ({t.fault})" if t.fault else name for name, t in tried.items())
    how_many = "several have" if fitting else "none has"
    asked = f", and {how_many} the columns asked for" if wanted else ""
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
    file, head = file.with_head()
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
