"""The questions that a fitted estimator answers."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from distcptd.data.dataset import Dataset
from distcptd.data.inputs.input_table import InputTable
from distcptd.errors import InputError
from distcptd.estimators.averages import Averages
from distcptd.estimators.row_by_row import RowByRow, answer
from distcptd.jobs import labels
from distcptd.jobs.arguments import events, inputs, queries
from distcptd.jobs.forecast import Forecast, forecast_table
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import map_chunks
from distcptd.model.distribution import Distribution, check_tensor_size
from distcptd.model.events import count_distribution
from distcptd.model.levels import level_starts, n_outcomes
from distcptd.model.mode import NODE_BUDGET, Modes, most_probable
from distcptd.pickles import exported
from distcptd.results.table import Table
from distcptd.settings import checks
from distcptd.settings.prediction import check_draws


@exported
class TopOutcomes(NamedTuple):
    """The most probable joint outcomes of each row, as ``predict_top`` returns them.

    Attributes
    ----------
    outcomes : (n, k, M)
        The responses' labels, most probable outcome first.
    probabilities : (n, k)
        The probability of each outcome.
    exact : (n,)
        False for a row whose search ran out of its budget, and so may have missed an outcome.
    """

    outcomes: np.ndarray
    probabilities: np.ndarray
    exact: np.ndarray


def _log_likelihood(chunk: Chunk) -> np.ndarray:
    return chunk.posterior().log_likelihood


def _responsibilities(chunk: Chunk) -> np.ndarray:
    return chunk.resp


def _delta(chunk: Chunk) -> np.ndarray:
    return np.asarray(np.exp(chunk.log_delta))


class Predictions(RowByRow, Averages):
    """The methods that take a fitted model to data."""

    def predict(self, X: Any, *, responses: Any = None, given: Any = None) -> np.ndarray:
        """Predict the jointly most probable responses of each row.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix, a data frame or a ``Dataset``. One person may be a
            dictionary or a row of a data frame. With ``subject``, each row is predicted from the
            person's earlier rows, so X should have the responses too.
        responses
            The names, globs or indices of the responses to predict. The others are summed out.
        given
            Responses that are known, and are conditioned on. This is Y with missing values, or a
            data frame of some of its columns. With a ``Dataset``, it names the columns to read.

        Returns
        -------
        array, (n, M)
            The labels, as they were in the training data.
        """
        return self._modes(*self._open_query(X, responses, given))

    def _top(
        self, data: InputTable | Chunk, query: queries.Query, k: int, budget: int
    ) -> TopOutcomes:
        search = partial(most_probable, k=k, budget=budget)
        parts: list[Modes] = self._ask(data, query, search, k * len(query.responses), k)
        codes, probability, exact = map(np.concatenate, zip(*parts, strict=True))
        return TopOutcomes(self._labels(codes, query.responses), probability, exact)

    def _modes(self, data: InputTable | Chunk, query: queries.Query) -> np.ndarray:
        top = self._top(data, query, 1, NODE_BUDGET)
        queries.warn_of_inexact(np.flatnonzero(~top.exact).tolist())
        return top.outcomes[:, 0]

    def predict_top(
        self,
        X: Any,
        k: int = 5,
        *,
        responses: Any = None,
        given: Any = None,
        budget: int = NODE_BUDGET,
    ) -> TopOutcomes:
        """Find the most probable joint outcomes of each row, by branch and bound.

        Parameters
        ----------
        X, responses, given
            As for :meth:`predict`.
        k
            The number of outcomes for each row.
        budget
            The most steps that the search may take for one row.

        Returns
        -------
        TopOutcomes
            The outcomes (n, k, M), their probabilities (n, k), and whether each row is exact (n,).
        """
        k = checks.whole_number("k", k, most=10_000)
        budget = checks.whole_number("budget", budget)
        return self._top(*self._open_query(X, responses, given), k, budget)

    def predict_labels(self, X: Any, Y: Any = None, k: int = 10, *, responses: Any = None) -> Table:
        """Find the labels that each row lacks and is most likely to have.

        A label is the second level of a binary response, such as a diagnosis. Its probability is
        given the row's predictors and all its other responses. A missing one counts as lacking.

        Parameters
        ----------
        X, Y : (n, predictors) and (n, M)
            The predictors and the responses, or a ``Dataset`` alone.
        k
            The most labels for each row.
        responses
            The names, globs or indices of the responses to choose from. By default, all are.

        Returns
        -------
        Table
            It has the columns row (from 0), place (from 1), label and probability.
        """
        top = labels.TopLabels.of(self._model, checks.whole_number("k", k), responses)
        data = inputs.for_applying(self._model, X, Y)
        return labels.label_table(top.tables(self._model, data, self._predicting))

    def impute(
        self, X: Any, Y: Any = None, *, n_draws: int | None = None, random_state: Any = None
    ) -> Any:
        """Fill in missing responses, given the known ones: by their mode, or by random draws.

        The jointly most probable value is seldom a rare level, so it makes those rarer still. For
        prevalences, or any later analysis, take ``n_draws``. With ``subject``, all of a person's
        rows count, the later ones too.

        Parameters
        ----------
        X, Y : (n, predictors) and (n, M)
            The predictors and the incomplete responses, or a ``Dataset`` alone.
        n_draws
            The number of multiple imputations, if any are wanted.
        random_state
            For the draws: a seed, a NumPy generator, or None for the global one.

        Returns
        -------
        array, (n, M), or a list of ``n_draws`` such
            The labels, with none missing.
        """
        if Y is None and not isinstance(X, Dataset):
            raise InputError("The responses Y are needed too, unless X is a Dataset.")
        given = True if Y is None else Y
        if n_draws is None:
            data, query = self._open_query(X, None, given)
            return self._modes(data, replace(query, looks_ahead=True))
        return self._draws(X, None, given, check_draws("n_draws", n_draws), random_state)

    def predict_proba(self, X: Any, *, responses: Any = None, given: Any = None) -> Any:
        """Predict the marginal probabilities of each response's levels.

        Parameters
        ----------
        X, responses, given
            As for :meth:`predict`.

        Returns
        -------
        list of M arrays, (n, c_m)
            Levels are ordered as in ``classes_``. If Y was a vector, this is one array.
        """
        data, query = self._open_query(X, responses, given)
        marginals = np.concatenate(self._ask(data, query, Distribution.marginals))
        starts = level_starts(self._n_levels(query))
        return marginals if self._model.y_is_vector else np.split(marginals, starts[1:], axis=1)

    def predict_count(
        self, X: Any, responses: Any = None, levels: Any = None, *, given: Any = None
    ) -> np.ndarray:
        """Predict how many of some responses are present. The probabilities are exact.

        Parameters
        ----------
        X, responses, given
            As for :meth:`predict`.
        levels
            What counts as present, where it is not the last sorted level of two: a dictionary such
            as ``{"health": ["Fair", "Poor"]}``, an entry for each response, or one level for all.

        Returns
        -------
        array, (n, K + 1)
            The chance that 0, 1, … K of the K responses are present.
        """
        data, query = self._open_query(X, responses, given)
        is_present = events.presence(self._model, query.responses, levels)
        counting = partial(count_distribution, is_present=is_present)
        return np.concatenate(self._ask(data, query, counting))

    def predict_event(self, X: Any, event: str, *, given: Any = None) -> np.ndarray:
        """Predict the probability of a condition on the responses. It is exact.

        Parameters
        ----------
        X, given
            As for :meth:`predict`.
        event
            A condition in the language of ``where``, such as ``"a == 'Yes' and b != 'Good'"``. It
            may count responses and conditions: ``"n_present(a, 'dx.*', b == 'Poor') >= 3"``.

        Returns
        -------
        array, (n,)
        """
        found = events.event_of(self._model, event)
        data, query = self._open_query(X, None, given)
        query = replace(query, responses=found.responses)
        return np.concatenate(self._ask(data, query, found.probability, len(found.steps)))

    def predict_tensor(self, X: Any, *, responses: Any = None, given: Any = None) -> np.ndarray:
        """Predict the joint distribution of all or some responses. More than 4 GB is refused.

        Parameters
        ----------
        X, responses, given
            As for :meth:`predict`.

        Returns
        -------
        array, (n, c_1, ..., c_M)
            The probability of each joint outcome.
        """
        data, query = self._open_query(X, responses, given)
        n_levels = self._n_levels(query)
        ask = partial(answer, query, Distribution.joint, n_outcomes(n_levels))
        chunks = map_chunks(
            self._model, data, ask, self._predicting, cells_per_row=n_outcomes(n_levels)
        )
        # The size is checked before the first chunk and after each one, since the rows of a text
        # file are not counted in advance.
        expected_rows = 1
        if isinstance(data, InputTable) and data.source.is_counted:
            expected_rows = data.source.n_rows
        n_rows = 0
        parts: list[np.ndarray] = []
        while True:
            check_tensor_size(n_levels, max(n_rows, expected_rows))
            if (part := next(chunks, None)) is None:
                return np.concatenate(parts).reshape(n_rows, *n_levels)
            parts.append(part)
            n_rows += len(part)

    def odds_ratios(self, X: Any, first: Any, second: Any, *, reference: Any = None) -> np.ndarray:
        """Predict the odds ratios between two responses, which measure their dependence given x.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix, a data frame or a ``Dataset``.
        first, second
            The names or indices of the two responses, which have c_1 and c_2 levels.
        reference
            The levels to compare with: a pair, or a dictionary such as ``{"health": "Poor"}``.
            By default, each response's is the first of its ``classes_``.

        Returns
        -------
        array, (n, c_1 - 1, c_2 - 1)
            The odds ratio of each pair of the other levels, which are ordered as in ``classes_``.
        """
        data, query = self._open_query(X, [first, second])
        pair = [self._model.encoding.responses[m] for m in query.responses]
        if len(pair) != 2:
            raise InputError(f"Odds ratios are between two responses, not {len(pair)}.")
        references = queries.reference_codes(self._model, pair, reference)
        ratios = partial(Distribution.log_odds_ratios, references=references)
        cells = len(self.delta_) * n_outcomes(self._n_levels(query))
        return np.asarray(np.exp(np.concatenate(self._ask(data, query, ratios, cells))))

    def mixing_weights(self, X: Any) -> np.ndarray:
        """Predict δ, the probability of each component before the responses are seen.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix, a data frame or a ``Dataset``.

        Returns
        -------
        array, (n, R)
            Without ``gating`` or ``subject``, every row is ``delta_``.
        """
        return self._of_rows(self._open(X, None, ()), _delta)

    def class_weights(self, X: Any) -> np.ndarray:
        """Predict δ. This is another name for :meth:`mixing_weights`.

        It has nothing to do with scikit-learn's ``class_weight``, which weights the labels.

        Parameters
        ----------
        X : (n, predictors)
            An array, a sparse matrix, a data frame or a ``Dataset``.

        Returns
        -------
        array, (n, R)
        """
        return self.mixing_weights(X)

    def responsibilities(self, X: Any, Y: Any = None) -> np.ndarray:
        """Compute π, the posterior probability of each component given the responses.

        With ``subject``, it is given all of the person's rows. An absorbing state adds a column.

        Parameters
        ----------
        X, Y : (n, predictors) and (n, M)
            The predictors and the responses, or a ``Dataset`` alone.

        Returns
        -------
        array, (n, R)
        """
        return self._of_rows(self._open(X, Y), _responsibilities)

    def log_likelihood(self, X: Any, Y: Any = None) -> np.ndarray:
        """Compute log P(y | x) for each row. A missing response drops out.

        With ``subject``, it is given the person's earlier rows, so its sum is still the model's.

        Parameters
        ----------
        X, Y : (n, predictors) and (n, M)
            The predictors and the responses, or a ``Dataset`` alone.

        Returns
        -------
        array, (n,)
        """
        return self._of_rows(self._open(X, Y), _log_likelihood)

    def forecast(self, data: Any, steps: int = 1, *, Y: Any = None, responses: Any = None) -> Table:
        """Predict each person's components and responses in the steps after their last row.

        It needs a model with ``subject``. The predictors stay as they were in that row.

        Parameters
        ----------
        data
            The people's rows so far, as a ``Dataset`` or a data frame.
        steps
            The number of steps to look ahead.
        Y : (n, M)
            The responses, if the data frame lacks them.
        responses
            The names, globs or indices of the responses to predict. By default, all are.

        Returns
        -------
        Table
            A row for each person and step, with the chance of each component, of any absorbing
            state, and of each level among those who are not absorbed.
        """
        model = self._model
        table = inputs.for_applying(model, data, Y, responses=() if Y is None else None)
        job = Forecast.of(model, table, steps, responses)
        return forecast_table(job.tables(model, table, self._predicting))

    def sample(
        self, X: Any, random_state: Any = None, *, responses: Any = None, given: Any = None
    ) -> np.ndarray:
        """Draw responses from the model's joint distribution. Those that are given stay.

        With ``subject``, each person gets one path through the components.

        Parameters
        ----------
        X, responses, given
            As for :meth:`predict`.
        random_state
            A seed, a NumPy generator, or None for the global one.

        Returns
        -------
        array, (n, M)
            One outcome for each row, in the labels of the training data.
        """
        return self._draws(X, responses, given, 1, random_state)[0]
