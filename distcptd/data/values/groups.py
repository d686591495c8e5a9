"""The labels of groups, such as sites or families, as numbers that any worker agrees on."""

import hashlib
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from distcptd.data.values.columns import distinct
from distcptd.data.values.labels import Label, by_value


def digests(labels: Iterable[Label]) -> np.ndarray:
    """Return 64 bits for each label. Folds depend on them, so they must not change."""
    each = (hashlib.blake2b(str(label).encode(), digest_size=8).digest() for label in labels)
    return np.frombuffer(b"".join(each), "<u8")


def as_id(label: Label) -> Label:
    """Return the one form of 7, 7.0, "7" and "7.0". Other text stays: 1.10 is not 1.1."""
    value = by_value(label)
    if isinstance(value, str) or str(value) == label or not isinstance(label, str):
        return value
    return value if re.fullmatch(r"-?[0-9]+\.0", label) else label


def of_labels(labels: Iterable[Label | None]) -> np.ndarray:
    """Return a number other than zero for each group."""
    values = (as_id("" if label is None else label) for label in labels)
    return np.asarray(digests(values).view(np.int64) | 1)


def hashes(column: pa.Array) -> np.ndarray:
    """Return the number of each row's group."""
    labels, indices = distinct(column)
    return np.asarray(of_labels(labels)[indices])
