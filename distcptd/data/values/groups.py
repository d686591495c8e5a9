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


def hashes(column: pa.Array) -> np.ndarray:
    """Return a number for each row that only rows of its group share, and that is not zero."""
    labels, indices = distinct(column)
    of_labels = digests(by_value("" if label is None else label) for label in labels)
    return np.asarray(of_labels.view(np.int64)[indices] | 1)
