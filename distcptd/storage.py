"""Files at any fsspec address: finding them, writing them atomically, and explaining faults."""

import errno
import os
import posixpath
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeAlias, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem, make_path_posix

from distcptd.errors import DiskFull, InputError, optional_import

Address: TypeAlias = str | os.PathLike[str]
Options: TypeAlias = Mapping[str, Any] | None
Result = TypeVar("Result")

_RETRY_SECONDS = (0.2, 1.0, 5.0)
_LASTING_FAULTS = (ValueError, TypeError, MemoryError, Warning, FileNotFoundError, PermissionError)
_MOST_SECONDS_ASKED_TO_WAIT = 30
_REMOTE_READS_AT_ONCE = 16
_PASSING_STATUSES = (408, 425, 429, *range(500, 600))
# The package and the extra of each protocol.
_OBJECT_STORES = {
    **dict.fromkeys(("s3", "s3a"), ("s3fs", "s3")),
    **dict.fromkeys(("gs", "gcs"), ("gcsfs", "gcs")),
    **dict.fromkeys(("az", "abfs", "abfss"), ("adlfs", "azure")),
}
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_SECRET_OPTION = re.compile("key|secret|token|pass|credential|connection|auth|sas", re.IGNORECASE)
_URL_SECRETS = re.compile(r"(?<=://)[^/@\s]*:[^/@\s]*@|\?[^\s'\"]*=[^\s'\"]*")


def shown(address: Address) -> str:
    """Return an address without its password or signed query."""
    text = os.fspath(address)
    return _URL_SECRETS.sub("", text) if "://" in text else text


def _secrets(options: Any, secret: bool = False) -> Iterator[str]:
    if isinstance(options, Mapping):
        for name, value in options.items():
            yield from _secrets(value, secret or bool(_SECRET_OPTION.search(str(name))))
    elif secret and isinstance(options, str) and options:
        yield options


def _http_status(error: BaseException) -> int | None:
    status = getattr(error, "status", None) if hasattr(error, "request_info") else None
    return status if isinstance(status, int) and status >= 400 else None


def cause(error: BaseException, options: Options) -> str:
    """Describe a fault of a file system in a few words, without any secret of ``options``."""
    if status := _http_status(error):
        answer = f"the server answered {status} {getattr(error, 'message', '')}".strip()
        return f"{answer}, so there is no such file" if status == 404 else answer
    if isinstance(error, FileNotFoundError):
        return "there is no such file, folder or bucket"
    text = (isinstance(error, OSError) and error.strerror) or str(error) or type(error).__name__
    for secret in _secrets(options):
        text = text.replace(secret, "***")
    return shown(text).strip().rstrip(".")


def failure(action: str, name: str, error: BaseException, options: Options) -> InputError:
    """Return the error that says what could not be done to a file, and why."""
    kind = DiskFull if getattr(error, "errno", None) in _NO_ROOM else InputError
    return kind(f"Cannot {action} {name}: {cause(error, options)}.")


@contextmanager
def explained(action: str, address: Address, options: Options) -> Iterator[None]:
    """Turn a fault into "Cannot <action> <address>: <cause>."

    Each storage library has errors of its own, so all are caught. The original is not chained,
    since it may quote a secret.
    """
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        raise failure(action, shown(address), error, options) from None


def pauses(filesystem: Any) -> Iterator[float]:
    """Yield the seconds to wait before each retry. A local fault is not retried."""
    return iter(() if filesystem is None or is_local(filesystem) else _RETRY_SECONDS)


def wait_to_retry(error: Exception, remaining: Iterator[float]) -> bool:
    """Wait and return True if ``error`` may be transient and a retry remains."""
    lasting = isinstance(error, _LASTING_FAULTS) or "Credentials" in type(error).__name__
    status = _http_status(error)
    lasting = status not in _PASSING_STATUSES if status else lasting
    if lasting or (pause := next(remaining, None)) is None:
        return False
    asked = (getattr(error, "headers", None) or {}).get("Retry-After", "") if status else ""
    if asked.isdecimal():
        pause = max(pause, min(int(asked), _MOST_SECONDS_ASKED_TO_WAIT))
    time.sleep(pause)
    return True


def retried(filesystem: Any, operation: Callable[[], Result]) -> Result:
    """Run ``operation``, and try it again after a transient fault of remote storage."""
    remaining = pauses(filesystem)
    while True:
        try:
            return operation()
        except Exception as error:
            if not wait_to_retry(error, remaining):
                raise


def side_by_side(read: Callable[[Any], Result], items: Iterable[Any], local: bool) -> list[Result]:
    """Return ``read(item)`` of each item. Small reads from afar mostly wait, so they overlap."""
    with ThreadPoolExecutor(_REMOTE_READS_AT_ONCE) as pool:
        return list((map if local else pool.map)(read, items))


def locate(address: Address, options: Options) -> tuple[Any, str]:
    """Return the file system of ``address`` and the path within it."""
    text = os.fspath(address)
    if not text:
        raise InputError("A file name is empty.")
    if "://" not in text:
        return LocalFileSystem(), make_path_posix(os.path.abspath(os.path.expanduser(text)))
    protocol = text.partition("://")[0].lower()
    with explained("open", text, options):
        if protocol in ("http", "https"):
            web = optional_import("distcptd.web", shown(text), "http", "aiohttp")
            given = dict(options or {})
            given |= given.pop(protocol, {})  # as fsspec takes them for a chain of addresses
            return web.WebFileSystem(**given), text.partition("#")[0]
        if protocol in _OBJECT_STORES and protocol not in fsspec.registry:
            package, extra = _OBJECT_STORES[protocol]
            optional_import(package, shown(text), extra, package)
        filesystem, path = fsspec.core.url_to_fs(text, **(options or {}))
    return filesystem, path


def is_web(filesystem: Any) -> bool:
    return hasattr(filesystem, "open_listed")


def is_local(filesystem: Any) -> bool:
    return isinstance(filesystem, LocalFileSystem)


def server(filesystem: Any) -> Hashable:
    """Return what tells a file system from others that may have the same paths."""
    options = getattr(filesystem, "storage_options", {})
    if hasattr(filesystem, "fs") and "fo" not in options:  # a cache, which holds nothing itself
        return server(filesystem.fs)
    account = getattr(filesystem, "account_name", None) or options.get("account_name")
    # Within a chain of addresses, "fo" is the file that the others are in.
    details = options.get("host"), options.get("port"), account, options.get("fo")
    return type(filesystem).__name__, *map(str, details)


def canonical(filesystem: Any, path: str) -> str:
    """Return a path without links, dots or doubled slashes."""
    if is_local(filesystem):
        return str(make_path_posix(os.path.realpath(path)))
    return path if is_web(filesystem) else posixpath.normpath(path)


def identity(filesystem: Any, path: str) -> Hashable:
    """Return what all names of one file have in common, and no two files do."""
    if is_local(filesystem) and os.path.exists(path) and (status := os.stat(path)).st_ino:
        return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns
    return server(filesystem), canonical(filesystem, path) if is_local(filesystem) else path


def exists(address: Address, options: Options) -> bool:
    filesystem, path = locate(address, options)
    with explained("read", address, options):
        filesystem.invalidate_cache()
        return bool(filesystem.exists(path))


def address_of(filesystem: Any, path: str) -> str:
    """Undo :func:`locate`."""
    is_whole = is_local(filesystem) or is_web(filesystem)
    return path if is_whole else str(filesystem.unstrip_protocol(path))


def inside(folder: Address, name: str) -> str:
    """Return the address of ``name`` in ``folder``."""
    return f"{os.fspath(folder).rstrip('/')}/{name}"


def _temporary(path: str) -> str:
    folder, name = os.path.split(path)
    return f"{folder}/.{name[:100]}.{uuid.uuid4().hex[:12]}.part"


def check_writable(address: Address, options: Options = None) -> None:
    """Refuse, before a long job, an output that could not be written after it."""
    filesystem, path = locate(address, options)
    with explained("write", address, options):
        if filesystem.isdir(path):
            raise InputError(f"Cannot write {shown(address)}: it is a folder. Name a file.")
        if is_local(filesystem):
            if os.path.exists(path) and not os.path.isfile(path):
                return
            os.makedirs(os.path.dirname(path), exist_ok=True)
        probe = _temporary(path)
        filesystem.pipe_file(probe, b"")
        with suppress(PermissionError):  # a bucket may allow writing but not deleting
            filesystem.rm_file(probe)


@contextmanager
def _replacing_local(path: str) -> Iterator[IO[bytes]]:
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or a device
        with open(path, "wb") as stream:
            yield stream
        return
    path = os.path.realpath(path)
    os.makedirs(os.path.dirname(path), exist_ok=True)
    temporary = _temporary(path)
    try:
        with open(temporary, "wb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if os.path.exists(path):
            os.chmod(temporary, os.stat(path).st_mode)
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)


@contextmanager
def _replacing_remote(filesystem: Any, path: str) -> Iterator[IO[bytes]]:
    with tempfile.TemporaryDirectory(prefix="distcptd-") as folder:
        # Windows lets no one else open a file that is open for writing.
        with open(local := os.path.join(folder, "upload"), "wb") as stream:
            yield stream
        protocols = filesystem.protocol
        if _OBJECT_STORES.keys() & ({protocols} if isinstance(protocols, str) else set(protocols)):
            # An object appears whole or not at all.
            retried(filesystem, lambda: filesystem.put_file(local, path))
        else:
            temporary = _temporary(path)
            filesystem.put_file(local, temporary)
            filesystem.mv(temporary, path)


@contextmanager
def replacing(address: Address, options: Options = None) -> Iterator[IO[bytes]]:
    """Yield a file whose content replaces ``address`` only if the block ends without error."""
    filesystem, path = locate(address, options)
    writer = _replacing_local(path) if is_local(filesystem) else _replacing_remote(filesystem, path)
    in_block = False
    try:
        with writer as stream:
            in_block = True
            yield stream
            in_block = False
    except Exception as error:
        if in_block and not isinstance(error, OSError):
            raise
        raise failure("write", shown(address), error, options) from None


def read_bytes(address: Address, options: Options = None, most: int | None = None) -> bytes:
    """Return the whole content of a file, or at ``most`` so many bytes of its start."""
    filesystem, path = locate(address, options)
    with explained("read", address, options):
        return bytes(retried(filesystem, lambda: filesystem.cat_file(path, end=most)))


def write_bytes(address: Address, content: bytes, options: Options = None) -> None:
    """Replace a file's content, atomically."""
    with replacing(address, options) as stream:
        stream.write(content)
