"""Telling a file's format by its content, since suffixes mislead."""

from distcptd.data.dataset import Dataset
from distcptd.data.formats import arff
from distcptd.data.formats.codec import find_codec
from distcptd.data.formats.columnar import ArrowFragment, ParquetFragment
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment
from distcptd.data.formats.text import TextFragment


def open_fragment(file: File, dataset: Dataset) -> Fragment:
    """Read the header of ``file`` with the adapter for its format."""
    with file.open() as stream:
        magic = stream.read(6)
    if magic.startswith(b"PAR1") or file.path.lower().endswith(".parquet"):
        return ParquetFragment.of(file)
    if magic.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return ArrowFragment.of(file)
    with file.stream() as stream:
        head = stream.read(2**16)
    codec = find_codec(head, dataset.encoding, file.name)
    if arff.is_arff(codec.start_of(head)) or file.path.lower().endswith(".arff"):
        return arff.read_arff(file, codec)
    return TextFragment.of(file, codec, dataset)
