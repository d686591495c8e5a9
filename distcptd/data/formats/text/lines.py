"""Reading text by the line, in bounded memory however long a line turns out to be."""

import io
from collections.abc import Iterator
from typing import IO

from distcptd.data.formats.text.codec import Codec
from distcptd.errors import InputError

MOST_LINE_CHARACTERS = 50_000_000
_MOST_LINES_IN_A_FIELD = 1000


class Lines:
    """The decoded text of the file ``name``. Any line end is read as a newline."""

    def __init__(self, stream: IO[bytes], codec: Codec, name: str) -> None:
        self._text = io.TextIOWrapper(stream, codec.name, codec.errors)
        self._name = name

    def _check_length(self, n_characters: int) -> None:
        if n_characters > MOST_LINE_CHARACTERS:
            raise InputError(
                f"{self._name} has a line longer than the limit of {MOST_LINE_CHARACTERS:,} "
                "characters. It is no table, or its lines do not end."
            )

    def line(self) -> str:
        """Return the rest of the current line, or "" at the end of the file."""
        line = self._text.readline(MOST_LINE_CHARACTERS + 1)
        self._check_length(len(line))
        return line

    def __iter__(self) -> Iterator[str]:
        return iter(self.line, "")

    def whole_lines(self, n_characters: int) -> str:
        """Return about this much text, up to the end of a line."""
        return self._text.read(n_characters) + self.line()

    def chunks(self, n_characters: int) -> Iterator[str]:
        """Yield pieces of about this size, cut at line ends that are outside quotes."""
        while chunk := self.whole_lines(n_characters):
            parts = [chunk]
            n_quotes = chunk.count('"')
            n_more = 0
            while n_quotes % 2 and parts[-1] and len(parts) < _MOST_LINES_IN_A_FIELD:
                if n_more > MOST_LINE_CHARACTERS:
                    break
                parts.append(self.line())
                n_quotes += parts[-1].count('"')
                n_more += len(parts[-1])
            yield "".join(parts)
