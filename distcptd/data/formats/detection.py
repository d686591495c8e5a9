"""Telling a file's format by its content, since suffixes mislead."""

import re

from distcptd.data.dataset import Dataset
from distcptd.data.formats import arff
from distcptd.data.formats.columnar import ArrowFragment, ParquetFragment
from distcptd.data.formats.file import File
from distcptd.data.formats.fragment import Fragment
from distcptd.data.formats.statistical import StatisticalFragment, statistical_format
from distcptd.data.formats.text.codec import find_codec
from distcptd.data.formats.text.delimited import TextFragment
from distcptd.errors import InputError

# Files that are taken for tables, with what they are.
_NO_TABLES = {
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)[\s>]": "a web page, such as one to log in",
    rb"\*\*COMPRESSED\*\*": "a SAS CPORT file, which only SAS reads. Save it as .sas7bdat or .xpt",
    rb"\x00{12}\xc2\xea\x81\x63": "a catalog of SAS formats. Name the .sas7bdat file beside it",
    rb"(RD[XA]\d\n)?[XA]\n\x00\x00\x00[\x02\x03]": "a file of R's. Save it as Parquet",
}


def open_fragment(file: File, head: bytes, dataset: Dataset) -> Fragment:
    """Read the header of a file that starts with ``head``, with the adapter for its format."""
    name = file.base_name.lower()
    if head.startswith(b"PAR1") or name.endswith(".parquet"):
        return ParquetFragment.of(file)
    if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return ArrowFragment.of(file)
    if kind := statistical_format(head):
        return StatisticalFragment.of(file, kind, dataset.encoding)
    for start, what in _NO_TABLES.items():
        if re.match(start, head):
            raise InputError(f"{file.name} is {what}.")
    codec = find_codec(head, dataset.encoding, file.name)
    if arff.is_arff(codec.start_of(head)) or name.endswith(".arff"):
        return arff.read_arff(file, codec)
    return TextFragment.of(file, codec, dataset)
