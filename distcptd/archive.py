"""The container of models and checkpoints: a ZIP file of one JSON document and NumPy arrays.

Nothing in it is pickled, so opening one runs no code. ZIP's checksums reveal damage.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from distcptd import storage
from distcptd.errors import InputError, byte_size
from distcptd.version import __version__

_DOCUMENT = "contents.json"
_ARRAY = "$array"
_SIGNATURE = b"PK"
# Our own files inflate by a factor of up to about 60, and deflate can reach 1,000.
_MOST_INFLATION = 200
_ALWAYS_INFLATED_BYTES = 100_000_000
_MOST_DOCUMENT_BYTES = 1_000_000_000


def pack(kind: str, version: int, contents: Any) -> bytes:
    """Return a file of this ``kind`` that holds nested dictionaries, lists, scalars and arrays."""
    arrays: list[np.ndarray] = []

    def refer(value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value.item()
        arrays.append(value)
        return {_ARRAY: f"arrays/{len(arrays) - 1}.npy"}

    header = {"format": f"distcptd {kind}", "format_version": version, "written_by": __version__}
    document = json.dumps({**header, "contents": contents}, default=refer, indent=1)
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)
        for k, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"arrays/{k}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return stream.getvalue()


def read(address: storage.Address, options: storage.Options) -> bytes:
    """Return a file's content, or only its start if that shows it to be of no kind of ours."""
    start = storage.read_bytes(address, options, len(_SIGNATURE))
    return storage.read_bytes(address, options) if start == _SIGNATURE else start


def _check_sizes(archive: zipfile.ZipFile, n_bytes: int, name: str) -> None:
    """Refuse an archive that would inflate beyond reason, before any of it is inflated."""
    limit = max(_ALWAYS_INFLATED_BYTES, _MOST_INFLATION * n_bytes)
    for size, most in (
        (sum(member.file_size for member in archive.infolist()), limit),
        (archive.getinfo(_DOCUMENT).file_size, _MOST_DOCUMENT_BYTES),
    ):
        if size > most:
            raise InputError(
                f"{name} would inflate to {byte_size(size)}, beyond the limit of "
                f"{byte_size(most)} for a file of its size. distcptd did not write it."
            )


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    """Inflate no more of a member than it declares, which zipfile ensures for deflate alone."""
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError("it has an unknown compression")
    with archive.open(member) as stream:
        return stream.read(member.file_size + 1)


@contextmanager
def unpacking(raw: bytes, name: str, kind: str, newest: int) -> Iterator[Any]:
    """Yield the contents of a file of this ``kind``, whose format is at most version ``newest``.

    An error in the ``with`` block, which interprets them, is reported as damage to ``name``.
    """
    arrays: dict[str, np.ndarray] = {}

    def resolve(item: dict[str, Any]) -> Any:
        if item.keys() != {_ARRAY}:
            return item
        if (member := item[_ARRAY]) not in arrays:
            arrays[member] = np.load(io.BytesIO(_member(archive, member)), allow_pickle=False)
        return arrays[member]

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _check_sizes(archive, len(raw), name)
        text = _member(archive, _DOCUMENT)
        header = json.loads(text)
        if header["format"] != f"distcptd {kind}":
            raise InputError(f"{name} is a {header['format']}, not a {kind}.")
        if header["format_version"] > newest:
            raise InputError(
                f"{name} has the newer {kind} format {header['format_version']}, from distcptd "
                f"{header['written_by']}. This is {__version__}, which reads up to format "
                f"{newest}. Upgrade distcptd."
            )
        yield json.loads(text, object_hook=resolve)["contents"]
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have several
        raise InputError(f"{name} is damaged, or is not a distcptd {kind} ({error}).") from None
