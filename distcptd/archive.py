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

from distcptd.errors import InputError
from distcptd.version import __version__

_DOCUMENT = "contents.json"
_ARRAY = "$array"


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


@contextmanager
def unpacking(raw: bytes, name: str, kind: str, newest: int) -> Iterator[Any]:
    """Yield the contents of a file of this ``kind``, whose format is at most version ``newest``.

    An error in the ``with`` block, which interprets them, is reported as damage to ``name``.
    """

    def resolve(item: dict[str, Any]) -> Any:
        if item.keys() != {_ARRAY}:
            return item
        return np.load(io.BytesIO(archive.read(item[_ARRAY])), allow_pickle=False)

    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        text = archive.read(_DOCUMENT)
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
