"""The estimator that chooses its own rank and penalty."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.model_selection import check_cv

from distcptd import defaults, storage
from distcptd.data.dataset import Dataset
from distcptd.errors import InputError
from distcptd.estimators.classifier import from_fitted
from distcptd.estimators.predictions import Predictions
from distcptd.sweep.grid import Grid
from distcptd.workflow import inputs, sweeping
from distcptd.workflow.sections import Section
from distcptd.workflow.summary import sweep_summary


def _fold_numbers(splitter: Any, X: Any, Y: Any, groups: Any) -> np.ndarray:
    """Turn one of scikit-learn's splitters into each row's fold."""
    if isinstance(X, Dataset):
        raise InputError("With a Dataset, cv must be a number of folds, a fraction or 'bic'.")
    n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    folds, n_tested = np.full(n_rows, -1), 0
    try:
        for fold, (train, test) in enumerate(splitter.split(X, Y, groups)):
            folds[test] = fold
            n_tested += len(test) if len(train) + len(test) == n_rows else 0
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"cv cannot split these rows: {error}") from None
    if n_tested != n_rows or (folds < 0).any():
        raise InputError("A splitter given as cv must hold out each row exactly once.")
    return folds


def _validation(validation: Any, training: inputs.Input) -> inputs.Input:
    parts = (validation,) if isinstance(validation, Dataset) else validation
    if not isinstance(parts, tuple | list) or not 1 <= len(parts) <= 3:
        raise InputError("validation must be (X, Y), (X, Y, sample_weight) or a Dataset.")
    return inputs.for_validating(training, *parts)


class CPTDClassifierCV(Predictions):
    """Sweeps the rank and the penalty, and keeps the best :class:`CPTDClassifier`.

    It has that estimator's other parameters, and after ``fit`` its attributes and methods.

    Parameters
    ----------
    ranks
        The ranks to try.
    lams
        The values to try, or how many an automatic grid has. On that grid, a path stops once
        the validation loss has clearly turned.
    cv
        A number of folds, a fraction of rows to hold out, ``"bic"``, or a scikit-learn
        splitter. By default 5 folds, and above 20,000 rows a held-out fifth.
    rule
        ``"min"``, or ``"one_se"``: the least rank, then the largest ``lam``, within one
        standard error of the minimum.
    gate_lam
        One or more values; by default it is searched on the grid of ``lams``.

    Attributes
    ----------
    best_estimator_
        Refitted on all rows after folds or a hold-out.
    rank_, lam_, gate_lam_
    results_
        A structured array with a row for each point tried; ``pandas.DataFrame`` takes it.
    """

    def __init__(
        self,
        ranks: Sequence[int] = defaults.RANKS,
        lams: int | Sequence[float] = defaults.N_LAMS,
        *,
        cv: Any = None,
        rule: str = "min",
        penalty: str = "global",
        l1_ratio: float = 1.0,
        penalty_factor: Any = None,
        gating: bool = False,
        gate_lam: float | Sequence[float] | None = None,
        gate_only: Any = None,
        solver: str = "gram",
        fit_intercept: bool = True,
        standardize: bool = True,
        smoothing: float = defaults.SMOOTHING,
        n_init: int = defaults.N_INIT,
        tol: float = defaults.TOL,
        max_iter: int = defaults.MAX_ITER,
        random_state: Any = None,
        backend: Any = "auto",
        n_workers: int | None = None,
        checkpoint: storage.Address | None = None,
        verbose: bool = False,
    ) -> None:
        self.__dict__.update({name: value for name, value in locals().items() if name != "self"})

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        validation: Any = None,
        groups: Any = None,
        Y: Any = None,
    ) -> Self:
        """Sweep on arrays or data frames, or on a ``Dataset`` alone.

        Parameters
        ----------
        y, Y
            The responses, of shape (n, M), under either name.
        validation
            ``(X, Y)`` or a ``Dataset`` that judges the fits, in place of ``cv``.
        groups
            A value for each row, or a column's name. Rows of one group share a fold.
        """
        Y, cv = y if Y is None else Y, self.cv
        if not isinstance(cv, str) and (hasattr(cv, "split") or isinstance(cv, list)):
            groups = _fold_numbers(check_cv(cv), X, Y, groups)
            cv = int(groups.max()) + 1
        swept = self._sweep(inputs.for_fitting(X, Y, sample_weight, groups), cv, validation)
        self._adopt(swept.best)
        self._judged_by = swept.judged_by
        self.best_estimator_ = from_fitted(
            swept.best, backend=self.backend, n_workers=self.n_workers
        )
        self.results_ = swept.table.view(np.recarray)
        self.rank_, self.lam_, self.gate_lam_ = map(
            swept.best.settings.get, ("rank", "lam", "gate_lam")
        )
        return self

    def _sweep(
        self, data: inputs.Input, cv: Any, validation: Any, only: str | None = None
    ) -> sweeping.Swept:
        grid = Grid.checked(self.ranks, self.lams, self.gate_lam, cv, self.rule)
        held = None if validation is None else _validation(validation, data)
        if only is not None:
            data = replace(data, roles=replace(data.roles, responses=(only,)))
        with self._spec(rank=1, lam=0.0, gate_lam=None) as spec:
            return sweeping.sweep(data, spec, grid, held)

    def _sections(self) -> list[Section]:
        return [*super()._sections(), sweep_summary(self.results_, self._judged_by)]
