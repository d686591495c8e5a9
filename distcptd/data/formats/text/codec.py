"""A text file's character encoding."""

import codecs
from dataclasses import dataclass

from distcptd.errors import DataWarning, InputError, warn

WESTERN_FALLBACK = "distcptd-cp1252"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _as_western(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return bytes(error.object[error.start : error.end]).decode("cp1252"), error.end


codecs.register_error(WESTERN_FALLBACK, _as_western)


@dataclass(frozen=True)
class Codec:
    """A character encoding, with the name of the handler for bytes that it cannot decode."""

    name: str
    errors: str = "strict"

    def decoded(self, text: bytes) -> str:
        """Decode bytes that may end within a character."""
        return codecs.getincrementaldecoder(self.name)(self.errors).decode(text)

    def start_of(self, head: bytes) -> str:
        """Decode the first bytes of a file, which may end within a character."""
        return self.decoded(head).lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def find_codec(head: bytes, given: str | None, name: str) -> Codec:
    """Return the character encoding. Bytes that are not UTF-8 are read as Windows-1252."""
    if given is not None:
        try:
            "".encode(given)
        except (LookupError, ValueError):
            raise InputError(f"encoding {given!r} is not known. Try 'cp1252'.") from None
        return Codec(codecs.lookup(given).name)
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return Codec(encoding)
    even = head[:2000:2]
    odd = head[1:2000:2]
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and letters.count(0) < len(letters) / 20:
            return Codec(encoding)
    if b"\0" in head[:2000]:
        raise InputError(
            f"{name} is not a Parquet, Arrow, CSV, ARFF, SPSS, Stata, SAS or Excel file, "
            "or it is damaged."
        )
    try:
        Codec("utf-8").start_of(head)
    except UnicodeDecodeError:
        message = f"{name} is not UTF-8 and was read as Windows-1252. Set encoding if it is not."
        warn(message, DataWarning)
    return Codec("utf-8", WESTERN_FALLBACK)
