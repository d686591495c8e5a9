"""The errors and warnings that users see."""

import difflib
import importlib
import inspect
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType


class InputError(ValueError):
    """Data, a file or a setting cannot be used. The message names the cause."""

    def __str__(self) -> str:
        return without_controls(super().__str__())


class MissingLibrary(InputError, ImportError):
    """An optional dependency is not installed."""


class DiskFull(InputError):
    """There is no room for a file. That is the machine's failure, and no mistake of the user's."""


class ClusterError(RuntimeError):
    """The cluster could not be reached, or could not run the work."""


class DataWarning(UserWarning):
    """The data was used, but treated in a way that the user should know of."""


class ConvergenceWarning(UserWarning):
    """A fit or a search stopped before it had reached its goal."""


class GridWarning(UserWarning):
    """A sweep's best point is on the edge of its grid, so a better one may lie beyond."""


# What a terminal acts on, what reorders the text around it, and halves of characters.
_CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_recorded: ContextVar[list[str] | None] = ContextVar("recorded", default=None)
_subject = ContextVar("subject", default="")
_held: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


def printable(text: str) -> str:
    """Escape control characters, which text from the data may hold."""
    return (
        text
        if text.isprintable()
        else "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    )


def without_controls(text: str) -> str:
    """As :func:`printable`, for whole lines: their ends stay, as do the spaces of any script."""
    return _CONTROL.sub(lambda found: printable(found[0]), text)


def optional_import(module: str, needed_by: str, extra: str, package: str) -> ModuleType:
    """Import a module of an ``extra``, or say in one line how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise MissingLibrary(
            f"{needed_by} needs: pip install {package} (the extra distcptd[{extra}])"
        ) from None


@contextmanager
def holding_warnings() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect the arguments of this thread's calls of :func:`warn`, and show none of them."""
    held: list[tuple[str, type[Warning]]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect the messages of :func:`warn`, each once, whether or not they are shown.

    Within another recording, this is that same one.
    """
    outer = _recorded.get()
    recorded = [] if outer is None else outer
    token = _recorded.set(recorded)
    try:
        yield recorded
    finally:
        _recorded.reset(token)


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Begin each message of :func:`warn` with what it is about, and record it only within."""
    tokens = _subject.set(f"{subject}: "), _recorded.set(list(recorded_so_far()))
    try:
        yield
    finally:
        _subject.reset(tokens[0])
        _recorded.reset(tokens[1])


def recorded_so_far() -> tuple[str, ...]:
    return tuple(_recorded.get() or ())


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the line outside this package that led here."""
    if (held := _held.get()) is not None:
        held.append((message, category))
        return
    message = without_controls(_subject.get() + message).replace("\n", "\\n")
    if (recorded := _recorded.get()) is not None and message not in recorded:
        recorded.append(message)
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("distcptd.", "contextlib")):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=level)


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest of ``known``, or "" if none is near."""
    by_lower_case = {other.lower(): other for other in known}
    nearest = difflib.get_close_matches(name.lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """Join the first ``most`` items with commas and count the others."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str, ending: str = "s") -> str:
    """Return a count with its noun, such as "1 file" or "2 files"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}{ending}"


def counted_rows(n_rows: int, n_people: int | None) -> str:
    return f"{n_rows:,} rows" + (f" of {n_people:,} people" if n_people else "")


def byte_size(n_bytes: float) -> str:
    """Format a number of bytes, such as ``1.5 GB``."""
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if n_bytes < 999.5:
            return f"{n_bytes:.3g} {unit}"
        n_bytes /= 1000
    return f"{n_bytes:.3g} PB"
