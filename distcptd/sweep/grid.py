"""What a sweep tries, and how it judges."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from distcptd import checks
from distcptd.errors import InputError
from distcptd.solver.settings import MOST_COMPONENTS

MOST_FOLDS = 1000
_MOST_LAMS = 1000
# Beyond this many rows, one held-out fifth judges as well as five folds.
_MOST_ROWS_FOR_FOLDS = 20_000


def _items(name: str, value: Any) -> list[Any]:
    if isinstance(value, Real):
        return [value]
    if isinstance(value, str) or not isinstance(value, Iterable) or not (items := list(value)):
        raise InputError(f"{name} must be a list of one or more numbers, not {value!r}.")
    return items


def _penalties(name: str, value: Any) -> tuple[float, ...]:
    numbers = {checks.number(f"Each of {name}", item) for item in _items(name, value)}
    return tuple(sorted(numbers, reverse=True))


def _cv(cv: Any) -> int | float | str | None:
    if cv is None or (isinstance(cv, str) and cv == "bic"):
        return cv
    if isinstance(cv, Integral) and 2 <= int(cv) <= MOST_FOLDS:
        return int(cv)
    if isinstance(cv, Real) and 0 < float(cv) < 1:
        return float(cv)
    raise InputError(
        f"cv must be a number of folds from 2 to {MOST_FOLDS:,}, a fraction of rows to hold out "
        f"such as 0.2, or 'bic', not {cv!r}."
    )


def default_cv(n_rows: int) -> int | float:
    return 5 if n_rows <= _MOST_ROWS_FOR_FOLDS else 0.2


@dataclass(frozen=True)
class Grid:
    """``lams`` is a count, or values from the largest down. ``CPTDClassifierCV`` has the rest."""

    ranks: tuple[int, ...]
    lams: int | tuple[float, ...]
    gate_lams: tuple[float, ...] | None
    cv: int | float | str | None
    rule: str

    @classmethod
    def checked(cls, ranks: Any, lams: Any, gate_lams: Any, cv: Any, rule: Any) -> "Grid":
        each = (
            checks.whole_number("Each of ranks", r, 1, MOST_COMPONENTS)
            for r in _items("ranks", ranks)
        )
        is_count = isinstance(lams, Integral)
        grid = cls(
            ranks=tuple(sorted(set(each))),
            lams=checks.whole_number("lams", lams, 1, _MOST_LAMS)
            if is_count
            else _penalties("lams", lams),
            gate_lams=None if gate_lams is None else _penalties("gate_lam", gate_lams),
            cv=_cv(cv),
            rule=checks.choice("rule", rule, ("min", "one_se")),
        )
        if grid.cv == "bic" and grid.rule == "one_se":
            raise InputError("rule='one_se' needs held-out rows, which cv='bic' does not have.")
        return grid

    def split_for(self, n_rows: int) -> int | float | None:
        """Return the number of folds or the fraction to hold out; None for BIC."""
        if isinstance(self.cv, str):
            return None
        cv = self.cv or default_cv(n_rows)
        if n_rows < (needed := cv if isinstance(cv, int) else math.ceil(1 / min(cv, 1 - cv))):
            raise InputError(f"cv={cv} needs at least {needed} rows, but n_samples={n_rows}.")
        return cv


def automatic_lams(count: int, largest: float, noise: float, smallest: float) -> tuple[float, ...]:
    """Return values from where no predictor is selected to well below where noise is.

    Effects that cancel between components leave the ``largest`` of one component too low.
    """
    if noise == 0:
        return (0.0,)  # nothing is penalized
    top = max(largest * (1 + 1e-6), 2 * noise)
    values = np.geomspace(top, min(top / 30, smallest), count) if count > 1 else [noise]
    return tuple(map(float, values))
