"""The labels of groups, such as sites or families, as numbers that any worker agrees on."""

import hashlib
from collections.abc import Iterable

import numpy as np
import pyarrow as pa

from distcptd.data.values.columns import distinct
from distcptd.data.values.labels import Label, by_value


def digests(labels: Iterable[Label]) -> np.ndarray:
    """Return 64 bits for each label. Folds depend on them, so they must not change."""
    each = (hashlib.blake2b(str(label).encode(), digest_size=8).digest() for label in labels)
    return np.frombuffer(b"".join(each), "<u8")


def of_labels(labels: Iterable[Label | None]) -> np.ndarray:
    """Return a number other than zero for each group."""
    values = (by_value("" if label is None else label) for label in labels)
    return np.asarray(digests(values).view(np.int64) | 1)


def hashes(column: pa.Array) -> np.ndarray:
    """Return the number of each row's group."""
    labels, indices = distinct(column)
    return np.asarray(of_labels(labels)[indices])
