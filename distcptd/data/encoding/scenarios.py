"""The same rows with one predictor set to another value, in all the columns that it is part of."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import scipy.sparse

from distcptd.data.encoding.derived import Derived
from distcptd.data.encoding.variables import MISSING_LEVEL, Encoding, Variable


def derived_from(encoding: Encoding, variable: Variable) -> Iterator[tuple[Derived, int]]:
    """Yield each effect that is derived from ``variable``, and which of its sources that is."""
    for effect in encoding.derived:
        yield from ((effect, k) for k, v in enumerate(effect.sources) if v.name == variable.name)


def with_each(
    encoding: Encoding, x: Any, variable: Variable, values: Iterable[Any]
) -> Iterator[Any]:
    """Yield the rows ``x`` with one value after another for ``variable``.

    A value is a level's code, a number, or a number for each row (n, 1).
    """
    x = x.tolil() if scipy.sparse.issparse(x) else x.copy(order="K")
    for value in values:
        own = np.array(variable.codes_with_a_column) == value if variable.levels else value
        x[:, encoding.columns_of[variable.name]] = own
        for effect, _ in derived_from(encoding, variable):
            sources = encoding.source_columns(effect, x)
            x[:, encoding.columns_of[effect.name]] = effect.columns(sources)
        yield x


def labels_of(variable: Variable) -> tuple[Any, ...]:
    """Return the label of each of a category's codes, that of a missing value included."""
    return (*variable.levels, MISSING_LEVEL)
