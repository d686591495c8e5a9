"""The methods of a fitted estimator.

``X`` is an array, a data frame, a sparse matrix or a ``Dataset``. Responses are chosen by name
or by index.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distcptd import checks
from distcptd.data import memory
from distcptd.data.dataset import Dataset
from distcptd.errors import InputError
from distcptd.estimators.base import Base, seed_of
from distcptd.model.distribution import Distribution, check_tensor_size
from distcptd.model.levels import level_starts
from distcptd.model.mode import NODE_BUDGET, Modes, most_probable
from distcptd.workflow import effects, inputs, queries, scoring
from distcptd.workflow.applying import Chunk, scan


class TopOutcomes(NamedTuple):
    """``outcomes`` (n, k, M) and their ``probabilities`` (n, k), most probable first.

    ``exact`` (n,) is False for a row whose search ran out of its budget.
    """

    outcomes: np.ndarray
    probabilities: np.ndarray
    exact: np.ndarray


def _asked(view: queries.View, question: Callable[[Distribution], Any], chunk: Chunk) -> Any:
    return question(view(chunk))


def _log_likelihood(chunk: Chunk) -> np.ndarray:
    return chunk.distribution.log_likelihood(chunk.y)


def _weights(distribution: Distribution) -> np.ndarray:
    return np.asarray(np.exp(distribution.log_delta))


class Predictions(Base):
    def _input(self, X: Any, Y: Any = None, weight: Any = None, *, with_y: bool) -> inputs.Input:
        model = self._model
        responses = model.encoding.response_names if with_y else []
        return inputs.for_applying(model.encoding, model.named, responses, X, Y, weight)

    def _view(self, X: Any, responses: Any, given: Any) -> tuple[inputs.Input, queries.View]:
        """``given`` is Y with missing values; with a ``Dataset``, the responses to condition on."""
        model = self._model
        chosen = queries.response_indices(model, responses)
        if given is None:
            return self._input(X, with_y=False), queries.View(chosen)
        names = model.encoding.response_names
        if isinstance(X, Dataset):
            keys, Y = None if given is True else given, None
        else:
            keys, Y = memory.column_names(given), given
            keys = keys if keys and set(keys) & set(names) else None
        known = queries.response_indices(model, keys)
        data = inputs.for_applying(model.encoding, model.named, [names[m] for m in known], X, Y)
        return data, queries.View(chosen, known)

    def _ask(
        self,
        data: inputs.Input,
        view: queries.View,
        question: Callable[[Distribution], Any],
        cells: int = 0,
    ) -> list[Any]:
        return list(
            scan(self._model, data, partial(_asked, view, question), self._where, cells_a_row=cells)
        )

    def _labels(self, codes: np.ndarray, responses: Sequence[int]) -> np.ndarray:
        """Turn (..., M) codes into labels; responses of different types give an object array."""
        model = self._model
        classes = [model.classes[m] for m in responses]
        kinds = {labels.dtype.kind for labels in classes}
        mixed = len(kinds) > 1 and not kinds <= set("if")
        columns = [
            c.astype(object if mixed else c.dtype)[codes[..., k]] for k, c in enumerate(classes)
        ]
        return columns[0] if model.flat else np.stack(columns, axis=-1)

    def predict_top(
        self,
        X: Any,
        k: int = 5,
        *,
        responses: Any = None,
        given: Any = None,
        budget: int = NODE_BUDGET,
    ) -> TopOutcomes:
        """Return each row's ``k`` most probable outcomes, searching ``budget`` steps at most."""
        k, budget = checks.whole_number("k", k, most=10_000), checks.whole_number("budget", budget)
        data, view = self._view(X, responses, given)
        search = partial(most_probable, k=k, budget=budget)
        parts: list[Modes] = self._ask(data, view, search, k * len(view.responses))
        codes, probability, exact = map(np.concatenate, zip(*parts, strict=True))
        return TopOutcomes(self._labels(codes, view.responses), probability, exact)

    def predict(self, X: Any, *, responses: Any = None, given: Any = None) -> np.ndarray:
        """Return the jointly most probable responses, of shape (n, M), in the user's labels.

        Parameters
        ----------
        responses
            Predict only these, with the others summed out.
        given
            Responses that are known: Y with missing values, or a data frame of some of its
            columns. With a ``Dataset``, the names of the responses to read from it.
        """
        top = self.predict_top(X, 1, responses=responses, given=given)
        queries.warn_of_inexact(np.flatnonzero(~top.exact).tolist())
        return top.outcomes[:, 0]

    def impute(self, X: Any, Y: Any = None) -> np.ndarray:
        """Return Y with its missing values filled in by their jointly most probable ones."""
        if Y is None and not isinstance(X, Dataset):
            raise InputError("The responses Y are needed too, unless X is a Dataset.")
        return self.predict(X, given=True if Y is None else Y)

    def predict_proba(self, X: Any, *, responses: Any = None, given: Any = None) -> Any:
        """Return a list of each response's probabilities, (n, c_m), ordered as ``classes_``."""
        data, view = self._view(X, responses, given)
        marginals = np.concatenate(self._ask(data, view, Distribution.marginals))
        starts = level_starts(self._model.mixture.n_levels[list(view.responses)])
        return marginals if self._model.flat else np.split(marginals, starts[1:], axis=1)

    def predict_tensor(self, X: Any, *, responses: Any = None, given: Any = None) -> np.ndarray:
        """Return the joint distribution, of shape (n, c_1, ..., c_M), of all or some responses."""
        data, view = self._view(X, responses, given)
        n_levels = self._model.mixture.n_levels[list(view.responses)]
        check_tensor_size(n_levels, data.source.n_rows if data.source.is_counted else 1)
        ask, parts, n_rows = partial(_asked, view, Distribution.tensor), [], 0
        for part in scan(self._model, data, ask, self._where, cells_a_row=int(n_levels.prod())):
            parts.append(part)
            check_tensor_size(n_levels, n_rows := n_rows + len(part))
        return np.concatenate(parts)

    def odds_ratios(self, X: Any, first: Any, second: Any) -> np.ndarray:
        """Return (n, c_1 - 1, c_2 - 1) odds ratios of two responses, against their first levels."""
        data, view = self._view(X, [first, second], None)
        ratios = partial(Distribution.log_odds_ratios, first=0, second=1)
        cells = len(self.delta_) * int(self._model.mixture.n_levels[list(view.responses)].prod())
        return np.asarray(np.exp(np.concatenate(self._ask(data, view, ratios, cells))))

    def average_effects(self, X: Any, predictors: Any, sample_weight: Any = None) -> np.ndarray:
        """Return the effects of one or more predictors on each level's probability.

        They are averaged over the rows. A number's effect is the derivative, per unit, and a
        category's is each level against the first. The result is a structured array with the
        fields predictor, response, level and effect.
        """
        data = self._input(X, None, sample_weight, with_y=False)
        return effects.average_effects(self._model, data, predictors, self._where)

    def class_weights(self, X: Any) -> np.ndarray:
        """Return δ for each row, of shape (n, R). It varies only with ``gating``."""
        return np.concatenate(self._ask(*self._view(X, None, None), _weights))

    def responsibilities(self, X: Any, Y: Any = None) -> np.ndarray:
        """Return P(component | x, y), of shape (n, R)."""
        everything = queries.response_indices(self._model, None)
        data = self._input(X, Y, with_y=True)
        return np.concatenate(self._ask(data, queries.View(everything, everything), _weights))

    def log_likelihood(self, X: Any, Y: Any = None) -> np.ndarray:
        """Return log P(y | x) for each row. A missing response drops out."""
        data = self._input(X, Y, with_y=True)
        return np.concatenate(list(scan(self._model, data, _log_likelihood, self._where)))

    def evaluate(self, X: Any, Y: Any = None, sample_weight: Any = None) -> scoring.Scores:
        """Return log-likelihood, deviance, subset accuracy and Hamming loss, from one reading."""
        return scoring.score(
            self._model, self._input(X, Y, sample_weight, with_y=True), self._where
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None, *, Y: Any = None) -> float:
        """Return the subset accuracy: the share of rows with every observed response right."""
        return self.evaluate(X, y if Y is None else Y, sample_weight).subset_accuracy

    def sample(self, X: Any, random_state: Any = None) -> np.ndarray:
        """Draw one outcome for each row, of shape (n, M), in the user's labels."""
        seed = seed_of(random_state)
        if seed < 0:
            raise InputError(f"random_state must not be negative, but is {seed}.")
        rng, (data, view) = np.random.default_rng(seed), self._view(X, None, None)
        width = 1 + len(view.responses)
        parts = scan(self._model, data, view)
        codes = [part.sample(rng.random((len(part.log_delta), width))) for part in parts]
        return self._labels(np.concatenate(codes), view.responses)
