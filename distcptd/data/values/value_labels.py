"""Codes and their value labels, as SPSS, Stata and SAS files have them."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from distcptd.data.values import columns
from distcptd.data.values.labels import by_value


def labelled(codes: pa.Array, value_labels: Mapping[Any, str]) -> tuple[pa.Array, pa.Array]:
    """Return the label of each value, and all labels in the order of their codes.

    A code without a label stands for itself. Codes that share a label stay apart.
    """
    found, indices = columns.distinct(codes)
    in_order = sorted({*value_labels, *(code for code in found if code is not None)})
    plain = {code: code if isinstance(code, str) else str(by_value(code)) for code in in_order}
    texts = {code: value_labels.get(code, plain[code]) for code in in_order}
    counts = Counter(texts.values())
    for code, text in value_labels.items():
        texts[code] = f"{text} ({plain[code]})" if counts[text] > 1 else text
    of_found = pa.array([texts.get(code) for code in found], pa.string())
    labels = of_found.take(pa.array(indices, mask=indices < 0))
    return labels, pa.array(texts.values(), pa.string())
