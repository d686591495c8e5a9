"""What both estimators share: turning their parameters into a job, and a fit into attributes."""

from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from distcptd import storage
from distcptd.engine.backends import Where
from distcptd.errors import InputError
from distcptd.solver.settings import Settings
from distcptd.workflow.display import watching
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.sections import Section, as_html, as_text
from distcptd.workflow.spec import Spec
from distcptd.workflow.summary import model_summary
from distcptd.workflow.tables import coefficients


def seed_of(random_state: Any) -> Any:
    if isinstance(random_state, Integral):
        return random_state
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31))
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31))
    raise InputError(
        f"random_state must be a whole number, a generator or None, not {random_state!r}."
    )


class Base(ClassifierMixin, BaseEstimator):
    _fitted: Fitted

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = tags.input_tags.string = True
        tags.target_tags.multi_output = True
        tags.classifier_tags.multi_label = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def _model(self) -> Fitted:
        check_is_fitted(self)
        return self._fitted

    @property
    def _where(self) -> Where:
        return Where(self.backend, self.n_workers)

    @contextmanager
    def _spec(self, **settings: Any) -> Iterator[Spec]:
        given = {**self.get_params(deep=False), "seed": seed_of(self.random_state), **settings}
        checked = Settings.among(given)
        where, seeded = self._where, self.random_state is not None
        with watching(bool(self.verbose)) as watch:
            yield Spec(
                checked, self.penalty_factor, self.gate_only, where, self.checkpoint, watch, seeded
            )

    def _adopt(self, fitted: Fitted) -> None:
        mixture, record = fitted.mixture, fitted.record
        names = np.array(fitted.encoding.predictor_names, object)
        self._fitted = fitted
        self.delta_, self.coef_, self.intercept_ = mixture.delta, mixture.coef, mixture.intercept
        self.gate_coef_ = None if mixture.gate is None else mixture.gate[1:]
        self.gate_intercept_ = None if mixture.gate is None else mixture.gate[0]
        self.classes_ = fitted.classes[0] if fitted.flat else fitted.classes
        self.response_names_ = fitted.encoding.response_names
        self.column_names_ = fitted.encoding.column_names
        self.objective_, self.converged_ = record.objective, record.converged
        self.history_, self.n_iter_ = record.history.view(np.recarray), len(record.history)
        self.n_best_starts_ = record.n_best_starts
        self.effective_rank_ = mixture.effective_rank
        self.selected_features_ = names[fitted.selected] if fitted.named else fitted.selected
        self.n_features_in_ = len(names)
        self.__dict__.pop("feature_names_in_", None)
        if fitted.named:
            self.feature_names_in_ = names

    def save(self, path: storage.Address, storage_options: storage.Options = None) -> None:
        """Write the model to any fsspec address, atomically. :func:`distcptd.load` reads it."""
        self._model.save(path, storage_options)

    def _sections(self) -> list[Section]:
        return model_summary(self._model)

    def summary(self) -> str:
        """Return what ``distcptd show`` prints."""
        return as_text(self._sections())

    def coef_table(self) -> np.ndarray:
        """Return the coefficients that are not zero, one a row, with the names from the data.

        This is a structured array, which ``pandas.DataFrame`` takes as it is.
        """
        return coefficients(self._model)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        bundle: dict[str, Any] = super()._repr_mimebundle_(**options)
        if self.__sklearn_is_fitted__():
            bundle["text/html"] = self._repr_html_()
        return bundle

    def _repr_html_(self) -> str:
        if not self.__sklearn_is_fitted__():
            return str(self._html_repr())
        return as_html(self._sections())
