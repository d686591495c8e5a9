"""What both estimators have in common: the attributes of a fit, its summary and its pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from distcptd import storage
from distcptd.engine.backends.placement import Placement
from distcptd.errors import recording
from distcptd.jobs.running.execution import Execution, seed_of
from distcptd.jobs.running.progress import showing_progress
from distcptd.results import model_file
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import coefficients
from distcptd.results.profile_map import n_directions
from distcptd.results.sections import Section, as_html, as_text
from distcptd.results.summary import model_summary
from distcptd.results.transitions import as_given, transition_matrix
from distcptd.settings.declaration import declarations
from distcptd.settings.fit import RunSettings

FITTED_ATTRIBUTES = """\
delta_ : (R,)
    The mixing weights, largest first. With gating, these are their means over the rows. With
    ``subject`` they are those of people, and with ``time`` those at the start of a chain.
coef_, intercept_ : (p, R, C) and (R, C)
    In the units of the data. ``column_names_`` orders the p axis, and ``classes_`` the C axis.
gate_coef_, gate_intercept_ : (p, R) and (R,)
    The multinomial regression for the mixing weights. They are None without gating.
transition_matrix_ : (R, R), or (steps, R, R) with ``transitions="by_step"``
    The chances of moving from the row's component to the column's, at the predictors' mean. An
    absorbing state is one more row and column. It is None without ``time``, as are the next two.
transition_coef_, transition_intercept_ : (p, R, R) and (R, R)
    The log odds of moving rather than staying. They have an axis of steps, and a column for an
    absorbing state, if the matrix has.
times_, n_people_
    The sorted distinct times, and with ``subject`` the number of people. Else they are None.
classes_ : list of M arrays
    Each response's sorted levels, in the order of ``response_names_``. If Y was a vector, this
    is one array, and predictions lose their response axis too.
response_names_, column_names_ : list of str
    The M responses, and the p columns that the predictors were encoded as. Those of curves and
    of interactions come last.
n_features_in_, feature_names_in_
    The number of predictors, and their names if X had any.
selected_features_ : array
    The predictors that the model depends on: names if X had them, and else indices.
varying_features_ : array
    Those of them whose coefficients differ between components.
selected_effects_ : list of str
    What the penalty has kept: predictors, curves such as "spline(age)", and interactions.
shapes_ : dict
    For each predictor that has a spline, "absent", "linear" or "curved".
component_names_ : list of str
    Those that ``name_components`` gave, or None.
effective_rank_ : int
    The number of components that are not empty.
profile_directions_ : int
    The number of directions along which their profiles differ, which ``profile_lam`` lowers.
objective_, converged_, n_iter_
    The penalized objective, whether the KKT residual reached ``tol``, and the iterations taken.
history_ : (n_iter_,)
    A record array with the fields objective, kkt, n_selected and seconds.
n_best_starts_ : int
    How many of the search's ``n_init`` fresh starts reached the model's optimum by
    themselves. It is 0 if only a move, a warm start or a sweep's path led there. Rank 1 has a
    single optimum and needs no search, so there it is ``n_init`` or 0.
runners_up_ : (k,)
    Up to two other solutions that the search met, which are nearly as good but have other classes.
    A record array with the fields log_likelihood and objective; gain_lost, the share of the gain
    over rank 1 that it lacks; and rows_moved, the share of the rows whose class differs."""


class BaseCPTD(ClassifierMixin, BaseEstimator, RunSettings):
    """An estimator around a :class:`FittedModel`."""

    _fitted: FittedModel

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.multi_output = True
        tags.classifier_tags.multi_label = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __getstate__(self) -> dict[str, Any]:
        """Hold the model as its file, so that a pickle names none of the classes within."""
        state = dict(super().__getstate__())
        if "_fitted" in state:
            state["_model_file"] = model_file.to_bytes(state.pop("_fitted"))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Derive the attributes that an older pickle lacks. Settings fall back on the class's."""
        state = dict(state)
        if "_model_file" in state:
            state["_fitted"] = model_file.from_bytes(state.pop("_model_file"), "The pickled model")
        if "_fitted" in state:
            self._set_fitted(state["_fitted"])
        super().__setstate__(state)

    @property
    def _model(self) -> FittedModel:
        if not self.__sklearn_is_fitted__():
            check_is_fitted(self)
        return self._fitted

    def _values(self) -> dict[str, Any]:
        """Return the settings by name, with a seed in place of a generator."""
        values = {name: getattr(self, name) for name in declarations(self)}
        if values["random_state"] is not None:
            values["random_state"] = seed_of(values["random_state"])
        return values

    @property
    def _predicting(self) -> Execution:
        return Execution(Placement(self.backend, self.n_workers))

    @contextmanager
    def _executing(self, backend: Any, n_workers: int | None, verbose: Any) -> Iterator[Execution]:
        """Run a job where the arguments say, or else where this estimator's settings do."""
        placement = Placement(backend or self.backend, n_workers or self.n_workers)
        with showing_progress(bool(verbose)) as on_progress:
            yield Execution(placement, on_progress, self.checkpoint)

    @contextmanager
    def _fitting(self) -> Iterator[Execution]:
        with recording(), self._executing(None, None, self.verbose) as execution:
            yield execution

    def _set_fitted(self, model: FittedModel) -> None:
        mixture = model.uncentred
        statistics = model.statistics
        names = np.array(model.encoding.predictor_names, object)
        self._fitted = model
        self.delta_ = mixture.delta
        self.coef_ = mixture.coef
        self.intercept_ = mixture.intercept
        self.gate_coef_ = mixture.gate[1:] if mixture.gating else None
        self.gate_intercept_ = mixture.gate[0] if mixture.gating else None
        self.transition_matrix_ = transition_matrix(model)
        self.transition_intercept_ = self.transition_coef_ = None
        if mixture.params.n_matrices:
            logits = as_given(model, mixture.params.transitions, axis=1)
            self.transition_intercept_, self.transition_coef_ = logits[0], logits[1:]
        self.times_, self.n_people_ = model.times or None, statistics.n_people
        self.classes_ = model.classes[0] if model.y_is_vector else model.classes
        self.response_names_ = model.encoding.response_names
        self.column_names_ = model.encoding.column_names
        self.objective_ = statistics.objective
        self.converged_ = statistics.converged
        self.history_ = statistics.history.view(np.recarray)
        self.n_iter_ = len(statistics.history)
        self.n_best_starts_ = statistics.n_best_starts
        self.runners_up_ = statistics.runners_up
        self.effective_rank_ = mixture.effective_rank
        self.component_names_ = list(model.component_names) or None
        self.profile_directions_ = n_directions(model)
        self.selected_features_ = names[model.selected] if model.x_has_names else model.selected
        self.selected_effects_ = [model.encoding.effects[j].name for j in model.selected_effects]
        self.varying_features_ = names[model.varying] if model.x_has_names else model.varying
        self.shapes_ = model.shapes()
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if model.x_has_names:
            self.feature_names_in_ = names

    def name_components(self, names: Any) -> Self:
        """Name the components. Tables, plots and columns then have the names for the numbers.

        They are saved with the model. A new fit drops them, unless it has ``fix_profiles``.

        Parameters
        ----------
        names : list of str
            One for each component that is not empty, in the order of ``delta_``. None takes the
            names away.

        Returns
        -------
        estimator
            This one.
        """
        self._set_fitted(self._model.named(names))
        if hasattr(self, "best_estimator_"):
            self.best_estimator_.name_components(names)
        return self

    def save(self, path: storage.Address, storage_options: storage.Options = None) -> None:
        """Write the model to a file, which :func:`distcptd.load` reads. The write is atomic.

        Parameters
        ----------
        path
            A local path or any fsspec address.
        storage_options
            Options for fsspec, such as credentials.
        """
        model_file.save(self._model, path, storage_options)

    def summary(self) -> str:
        """Describe the fit, its components and their response profiles.

        Returns
        -------
        str
            The text that ``distcptd show`` prints.
        """
        return as_text(self._sections())

    def coef_table(self) -> np.ndarray:
        """List the coefficients that are not zero, with the names from the data.

        Returns
        -------
        structured array, (coefficients,)
            It has the fields component, predictor, response, level, coefficient and standardized.
            ``pandas.DataFrame`` takes it as it is.
        """
        return coefficients(self._model)

    def _sections(self) -> list[Section]:
        return model_summary(self._model)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        bundle: dict[str, Any] = super()._repr_mimebundle_(**options)
        if self.__sklearn_is_fitted__():
            bundle["text/html"] = self._repr_html_()
        return bundle

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return str(self._html_repr())
        return as_html(self._sections())
