"""Predictors whose values are far outside the range of the training rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.errors import DataWarning, listing, warn
from distcptd.results.fitted import FittedModel

# A value is far outside if it is beyond the range by this fraction of the range's width.
_MARGIN = 0.5


@dataclass
class FarValues:
    """For each column that has far values, their number and the farthest."""

    found: dict[int, tuple[int, float]] = field(default_factory=dict)

    @classmethod
    def of(cls, model: FittedModel, x: Any) -> "FarValues":
        columns, low, high = model.ranges
        values = x[:, columns]
        middle, reach = (low + high) / 2, (high - low) * (0.5 + _MARGIN)
        if scipy.sparse.issparse(values):
            entries = values.tocoo()
            places, numbers = entries.col, entries.data
            is_far = np.abs(numbers - middle[places]) > reach[places]
            places, numbers = places[is_far], numbers[is_far]
        else:
            is_far = np.abs(values - middle) > reach
            if not is_far.any():
                return cls()
            places, numbers = np.nonzero(is_far)[1], values[is_far]
        each = ((k, numbers[places == k]) for k in np.unique(places).tolist())
        return cls({k: (len(own), own[np.abs(own - middle[k]).argmax()]) for k, own in each})

    def merge(self, other: "FarValues") -> None:
        for k, (count, value) in other.found.items():
            before, example = self.found.get(k, (0, value))
            self.found[k] = before + count, max(value, example, key=abs)

    def warn(self, model: FittedModel) -> None:
        if not self.found:
            return
        columns, low, high = model.ranges
        encoding = model.encoding
        texts = []
        for k, (count, value) in sorted(self.found.items()):
            variable = encoding.predictors[encoding.effect_of_column[columns[k]]]
            numbers = value, low[k], high[k]
            if variable.kind == "date":
                shown, *ends = (str(np.datetime64(int(days), "D")) for days in numbers)
            else:
                shown, *ends = (f"{number:g}" for number in numbers)
            had = f"had {ends[0]} to {ends[1]}"
            if model.extremes is None:
                mean, deviation = model.mean[columns[k]], model.deviation[columns[k]]
                had = f"had a mean of {mean:.3g} and a deviation of {deviation:.3g}"
            rows = f"{count:,} rows, such as " if count > 1 else ""
            texts.append(f"{variable.name} ({rows}{shown}; they {had})")
        warn(
            f"Values are far outside the range of the training rows: {listing(texts, 5)}. Check "
            "them, since the predictions there are extrapolations.",
            DataWarning,
        )
