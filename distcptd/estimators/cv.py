"""The estimator that chooses its own rank and penalty."""

import functools
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.model_selection import check_cv

from distcptd.data.dataset import Dataset
from distcptd.data.inputs.input_table import Arguments
from distcptd.errors import InputError
from distcptd.estimators.base import FITTED_ATTRIBUTES
from distcptd.estimators.classifier import classifier_of
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import inputs
from distcptd.jobs.sweep import sweep
from distcptd.pickles import exported
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.sweep_table import sweep_summary
from distcptd.settings import checks
from distcptd.settings.declaration import declarations, describing
from distcptd.settings.fit import ModelSettings
from distcptd.settings.sweep import DEFAULT_RANKS, MOST_FOLDS, SweepSettings, sweep_settings

Estimator = TypeVar("Estimator")


def _remembering_names(kind: Estimator) -> Estimator:
    """Make an estimator remember which settings were named, since those win over a preset."""
    own: Any = kind
    initialize = own.__init__

    @functools.wraps(initialize)
    def remembering(self: Any, *values: Any, **named: Any) -> None:
        initialize(self, *values, **named)
        self._name(named)

    own.__init__ = remembering
    return kind


@exported
@describing(attributes=FITTED_ATTRIBUTES)
@_remembering_names
@dataclass(eq=False, repr=False)
class CPTDClassifierCV(Predictions, ModelSettings, SweepSettings):
    """Sweeps the rank and the penalty, and keeps the best :class:`CPTDClassifier`.

    After ``fit``, it has that estimator's attributes and methods.

    Parameters
    ----------
    {settings}

    Attributes
    ----------
    best_estimator_ : CPTDClassifier
        The chosen model. If folds or a fraction were held out, it was refitted on all rows.
    rank_, lam_, gate_lam_, deviation_factor_, profile_lam_
        The chosen values.
    results_ : (points,)
        A record array with the columns of ``results.csv``. ``pandas.DataFrame`` takes it.
    {attributes}
    """

    def _name(self, named: Collection[str]) -> None:
        # All of them are named only by a copy of some estimator's parameters, which says nothing.
        if named and not declarations(self).keys() <= set(named):
            self._given = self._given | set(named)

    def set_params(self, **params: Any) -> Self:
        """Change settings. They then win over a preset, even if they have their defaults.

        Parameters
        ----------
        **params
            The new values, by name.

        Returns
        -------
        CPTDClassifierCV
            This estimator.
        """
        super().set_params(**params)
        self._name(params)
        return self

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        validation: Any = None,
        groups: Any = None,
        counts: Any = None,
        Y: Any = None,
    ) -> Self:
        """Fit each point of the grid, and keep the best.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix or a data frame. Or a ``Dataset``, which holds the responses
            and the weights too.
        y, Y : (n, M) or (n,)
            The responses, under either name. Labels may be of any type; None and NaN are missing.
        sample_weight : (n,)
            The rows' weights, which must not be negative.
        validation
            ``(X, Y)``, with ``sample_weight`` and ``counts`` after them if need be, or a
            ``Dataset``. It judges in place of ``cv``.
        groups : (n,) or str
            A value for each row, or the name of a column. Rows of one group stay in one fold.
        counts : (n,)
            For a frequency table, the number of identical rows that each row stands for.

        Returns
        -------
        CPTDClassifierCV
            This estimator, fitted.
        """
        Y = checks.one_argument(y=y, Y=Y)
        cv = self.cv
        if not isinstance(cv, str) and (hasattr(cv, "split") or isinstance(cv, list)):
            groups = _fold_numbers(check_cv(cv), X, Y, groups)
            cv = int(groups.max()) + 1
        with self._fitting() as execution:
            grid, settings = sweep_settings(self._values() | {"cv": cv}, self._given)
            data = inputs.for_fitting(X, Y, sample_weight, counts, groups, settings=settings)
            swept = sweep(data, settings, grid, execution, validation_arguments(validation))
        self._set_fitted(swept.best)
        self._judged_by = swept.judged_by  # pickles hold it under this name
        self.best_estimator_ = classifier_of(
            swept.best, backend=self.backend, n_workers=self.n_workers
        )
        self.results_ = swept.table.view(np.recarray)
        self.rank_ = swept.best.settings.rank
        self.lam_ = swept.best.settings.lam
        self.gate_lam_ = swept.best.settings.gate_lam
        return self

    def _set_fitted(self, model: FittedModel) -> None:
        super()._set_fitted(model)
        self.deviation_factor_ = model.settings.deviation_factor
        self.profile_lam_ = model.settings.profile_lam

    def __sklearn_clone__(self) -> Self:
        """Keep the default ranks from being copied, which would make them given ones."""
        copy: Self = super().__sklearn_clone__()
        if self.ranks is DEFAULT_RANKS:
            copy.ranks = DEFAULT_RANKS
        copy._name(self._given)
        return copy

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the default ranks, for the same reason."""
        return {
            k: value for k, value in super().__getstate__().items() if value is not DEFAULT_RANKS
        }

    def _sections(self) -> list[Section]:
        return [*super()._sections(), sweep_summary(self.results_, self._judged_by)]


def validation_arguments(validation: Any) -> Arguments | None:
    """Check the argument ``validation`` of :meth:`CPTDClassifierCV.fit`."""
    if validation is None:
        return None
    parts = (validation,) if isinstance(validation, Dataset) else validation
    if not isinstance(parts, tuple | list) or not 1 <= len(parts) <= 4:
        raise InputError("validation must be (X, Y), (X, Y, sample_weight, counts) or a Dataset.")
    return Arguments(*parts)


def _fold_numbers(splitter: Any, X: Any, Y: Any, groups: Any) -> np.ndarray:
    """Turn one of scikit-learn's splitters into each row's fold."""
    if isinstance(X, Dataset):
        raise InputError("With a Dataset, cv must be a number of folds, a fraction or 'bic'.")
    n_rows = X.shape[0] if hasattr(X, "shape") else len(X)
    folds = np.full(n_rows, -1)
    n_tested = 0
    try:
        for fold, (train, test) in enumerate(splitter.split(X, Y, groups)):
            if fold == MOST_FOLDS:
                raise ValueError(f"the limit is {MOST_FOLDS:,} folds.")
            folds[test] = fold
            n_tested += len(test) if len(train) + len(test) == n_rows else 0
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"cv cannot split these rows: {error}") from None
    if n_tested != n_rows or (folds < 0).any():
        raise InputError("A splitter given as cv must hold out each row exactly once.")
    return folds
