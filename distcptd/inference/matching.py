"""Telling which components of two fits are the same, since their order means nothing."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from distcptd.model.mixture import Mixture

_MOST_CELLS = 2**21


def matched_components(
    reference: Mixture, other: Mixture, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of the components of ``reference`` and of ``other`` that go together.

    Components are matched by how alike their probabilities are at the rows ``x``.
    """
    x = x[: max(1, _MOST_CELLS // reference.intercept.size)]
    ours, theirs = (np.exp(m.at(x).log_p / 2).transpose(1, 0, 2) for m in (reference, other))
    affinity = np.tensordot(ours, theirs, axes=((1, 2), (1, 2)))
    rows, columns = linear_sum_assignment(
        affinity[: reference.effective_rank, : other.effective_rank], maximize=True
    )
    return rows, columns
