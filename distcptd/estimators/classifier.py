"""The estimator for one rank and one penalty."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from distcptd import storage
from distcptd.estimators.base import FITTED_ATTRIBUTES
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fit import fit
from distcptd.pickles import exported
from distcptd.results import model_file
from distcptd.results.fitted import FittedModel
from distcptd.settings import checks
from distcptd.settings.declaration import describing, setting
from distcptd.settings.fit import FitSettings, fit_settings


@exported
@describing(attributes=FITTED_ATTRIBUTES)
@dataclass(eq=False, repr=False)
class CPTDClassifier(Predictions, FitSettings):
    """The joint distribution of many categorical responses, given predictors.

    It is a mixture of ``rank`` components. Within each, the responses are independent and
    follow multinomial logistic regressions. Below, n is the number of rows, p that of the encoded
    predictor columns, R the rank, M the number of responses, and C that of all their levels.

    Parameters
    ----------
    {settings}

    Attributes
    ----------
    {attributes}

    References
    ----------
    A. J. Molstad and X. Zhang, "Conditional probability tensor decompositions for multivariate
    categorical response regression".
    """

    _: KW_ONLY
    warm_start: bool = setting(
        False,
        checks.switch,
        "Start from the model that this estimator holds, in place of a search. The data, lam, the "
        "rank and other settings may have changed. Columns and levels are matched by name.",
    )

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        counts: Any = None,
        groups: str | None = None,
        Y: Any = None,
    ) -> Self:
        """Fit the model by penalized EM.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix or a data frame. Or a ``Dataset``, which is then given alone.
        y, Y : (n, M) or (n,)
            The responses, under either name. Labels may be of any type; None and NaN are missing.
        sample_weight : (n,)
            The rows' weights, which must not be negative.
        counts : (n,)
            For a frequency table, the number of identical rows that each row stands for.
        groups : str
            The name of a column of groups, such as sites. It is then no predictor, and a bootstrap
            resamples whole groups. The fit itself does not depend on groups.

        Returns
        -------
        CPTDClassifier
            This estimator, fitted.
        """
        settings = fit_settings(self._values())
        groups = None if groups is None else checks.column_name("groups", groups)
        warm = checks.switch("warm_start", self.warm_start) and self.__sklearn_is_fitted__()
        with self._fitting() as execution:
            Y = checks.one_argument(y=y, Y=Y)
            data = inputs.for_fitting(X, Y, sample_weight, counts, groups, settings=settings)
            self._set_fitted(fit(data, settings, execution, self._fitted if warm else None))
        return self


def classifier_of(model: FittedModel, **run_settings: Any) -> CPTDClassifier:
    """Return a fitted estimator for ``model``, with the settings that would repeat its fit."""
    classifier = CPTDClassifier(**vars(model.settings), **run_settings)
    classifier._set_fitted(model)
    return classifier


def load(path: storage.Address, storage_options: storage.Options = None) -> CPTDClassifier:
    """Read a model that ``save`` or the command line wrote, in this or any earlier release.

    Parameters
    ----------
    path
        A local path or any fsspec address.
    storage_options
        Options for fsspec, such as credentials.

    Returns
    -------
    CPTDClassifier
        The fitted model, with the settings that would repeat its fit.
    """
    return classifier_of(model_file.load(path, storage_options))
