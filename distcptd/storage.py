"""Files at any fsspec address: finding them, writing them atomically, and explaining faults."""

import os
import re
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import IO, Any, TypeAlias, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from distcptd.errors import InputError, MissingLibrary

Address: TypeAlias = str | os.PathLike[str]
Options: TypeAlias = Mapping[str, Any] | None
Result = TypeVar("Result")

_RETRY_SECONDS = (0.2, 1.0, 5.0)
_LASTING_FAULTS = (ValueError, TypeError, MemoryError, Warning, FileNotFoundError, PermissionError)
_OBJECT_STORES = {"s3": "s3fs", "s3a": "s3fs", "gs": "gcsfs", "gcs": "gcsfs"}
_OBJECT_STORES |= {"az": "adlfs", "abfs": "adlfs"}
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


def cause(error: BaseException, options: Options) -> str:
    """Describe a fault of a file system in a few words, without any secret of ``options``."""
    if isinstance(error, FileNotFoundError):
        return "there is no such file, folder or bucket"
    text = (isinstance(error, OSError) and error.strerror) or str(error) or type(error).__name__
    for secret in _secrets(options):
        text = text.replace(secret, "***")
    return shown(text).strip().rstrip(".")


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
        raise InputError(f"Cannot {action} {shown(address)}: {cause(error, options)}.") from None


def pauses(filesystem: Any) -> Iterator[float]:
    """Yield the seconds to wait before each retry. A local fault is not retried."""
    return iter(() if filesystem is None or is_local(filesystem) else _RETRY_SECONDS)


def wait_to_retry(error: Exception, remaining: Iterator[float]) -> bool:
    """Wait and return True if ``error`` may be transient and a retry remains."""
    lasting = isinstance(error, _LASTING_FAULTS) or "Credentials" in type(error).__name__
    if lasting or (pause := next(remaining, None)) is None:
        return False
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


def locate(address: Address, options: Options) -> tuple[Any, str]:
    """Return the file system of ``address`` and the path within it."""
    text = os.fspath(address)
    if not text:
        raise InputError("A file name is empty.")
    if "://" not in text:
        return LocalFileSystem(), os.path.abspath(os.path.expanduser(text))
    with explained("open", text, options):
        try:
            filesystem, path = fsspec.core.url_to_fs(text, **(options or {}))
        except ImportError:
            if package := _OBJECT_STORES.get(text.partition("://")[0]):
                raise MissingLibrary(f"{shown(text)} needs: pip install {package}") from None
            raise
    return filesystem, path


def is_local(filesystem: Any) -> bool:
    return isinstance(filesystem, LocalFileSystem)


def inside(folder: Address, name: str) -> str:
    """Return the address of ``name`` in ``folder``."""
    return f"{os.fspath(folder).rstrip('/')}/{name}"


def _temporary(path: str) -> str:
    folder, _, name = path.rpartition("/")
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
    with tempfile.NamedTemporaryFile() as stream:
        yield stream
        stream.flush()
        protocols = filesystem.protocol
        if _OBJECT_STORES.keys() & ({protocols} if isinstance(protocols, str) else set(protocols)):
            # An object appears whole or not at all.
            retried(filesystem, lambda: filesystem.put_file(stream.name, path))
        else:
            temporary = _temporary(path)
            filesystem.put_file(stream.name, temporary)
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
        raise InputError(f"Cannot write {shown(address)}: {cause(error, options)}.") from None


def read_bytes(address: Address, options: Options = None, most: int | None = None) -> bytes:
    """Return the whole content of a file, or at ``most`` so many bytes of its start."""
    filesystem, path = locate(address, options)
    with explained("read", address, options):
        return bytes(retried(filesystem, lambda: filesystem.cat_file(path, end=most)))


def write_bytes(address: Address, content: bytes, options: Options = None) -> None:
    """Replace a file's content, atomically."""
    with replacing(address, options) as stream:
        stream.write(content)
