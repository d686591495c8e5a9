"""The estimator for one rank and one penalty."""

from typing import Any, Self

from distcptd import defaults, storage
from distcptd.estimators.predictions import Predictions
from distcptd.workflow import fitting, inputs
from distcptd.workflow.fitted import Fitted


class CPTDClassifier(Predictions):
    """The joint distribution of many categorical responses, given predictors.

    It is a mixture of ``rank`` components. Within each, the responses are independent and
    follow multinomial logistic regressions.

    Parameters
    ----------
    rank
        The number of components. Rank 1 makes the responses independent given x.
    lam
        The weight of the penalty, against the mean negative log-likelihood.
    penalty
        ``"global"`` selects a predictor for all components at once, ``"local"`` for each on
        its own, and ``"entrywise"`` is the plain lasso on single coefficients.
    l1_ratio
        Below 1, that share of the penalty is the group lasso and the rest is ridge.
    penalty_factor
        Multiplies each predictor's penalty; 0 leaves it unpenalized. One value for each
        predictor, or a dictionary such as ``{"age": 0}``.
    gating
        Let the components' weights δ depend on the predictors.
    gate_lam
        The weight of the gate's penalty; by default ``lam``.
    gate_only
        Predictors that act on the gate alone; ``"*"`` gives latent class regression.
    solver
        ``"gram"``, or ``"rowwise"``: the paper's Algorithm 1, as a reference.
    fit_intercept, standardize
        With ``standardize``, the penalty applies to predictors of unit variance.
        ``coef_`` is in the user's units either way.
    smoothing
        Pseudo-rows that pull intercepts toward the pooled frequencies, and so keep them finite.
    n_init
        Random starts. Above 1, they are raced and split-and-merge moves follow.
    tol, max_iter
        A fit has converged when its KKT residual is at most ``tol``.
    random_state
        One seed gives one model, on any backend and any number of workers.
    backend
        ``"auto"``, ``"local"``, ``"ray"``, ``"dask"``, or a backend object with details.
    n_workers
        Workers of a cluster, or threads in this process. By default, all cores are used.
    checkpoint
        A file at any fsspec address, from which the same call resumes if it is cut off.
    verbose
        Show progress on stderr.

    Attributes
    ----------
    delta_ : (R,)
        The components' weights, largest first; with gating, their mean over the rows.
    coef_, intercept_ : (p, R, C) and (R, C)
        ``column_names_`` orders the first axis, and ``classes_`` the last.
    gate_coef_, gate_intercept_ : (p, R) and (R,), or None
    classes_
        A list of each response's sorted levels, in the order of ``response_names_``.
        If Y was a vector, this is one array, and results lose their response axis too.
    objective_, converged_, n_iter_
    history_
        A structured array with a row for each iteration: objective, kkt, n_selected, seconds.
    n_best_starts_
        The starts that ran to the end and reached the best value; 0 if only a move did.
    effective_rank_
        The components that are not empty.
    selected_features_
        The predictors in use: names if X had them, and else indices.
    """

    def __init__(
        self,
        rank: int = defaults.RANK,
        lam: float = defaults.LAM,
        *,
        penalty: str = "global",
        l1_ratio: float = 1.0,
        penalty_factor: Any = None,
        gating: bool = False,
        gate_lam: float | None = None,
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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, Y: Any = None) -> Self:
        """Fit to arrays or data frames, or to a ``Dataset`` alone.

        The responses, ``y`` or ``Y``, have shape (n, M) and any labels; None and NaN are missing.
        """
        with self._spec() as spec:
            data = inputs.for_fitting(X, y if Y is None else Y, sample_weight)
            self._adopt(fitting.fit(data, spec))
        return self


def from_fitted(fitted: Fitted, **params: Any) -> CPTDClassifier:
    model = CPTDClassifier(**fitted.settings, **params)
    model._adopt(fitted)
    return model


def load(path: storage.Address, storage_options: storage.Options = None) -> CPTDClassifier:
    """Read a model that ``save`` or the command line wrote."""
    return from_fitted(Fitted.load(path, storage_options))
