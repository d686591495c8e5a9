"""How an estimator opens the rows of a question, and puts it to each chunk of them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from distcptd.data.dataset import Dataset
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.values.labels import EXACT_IN_A_FLOAT
from distcptd.estimators.base import BaseCPTD
from distcptd.jobs.arguments import inputs, queries
from distcptd.jobs.predict import draws
from distcptd.jobs.running.chunk import Chunk
from distcptd.jobs.running.chunks import map_chunks
from distcptd.jobs.running.execution import seed_of
from distcptd.jobs.running.one_row import one_row
from distcptd.model.distribution import Distribution


def answer(
    query: queries.Query, question: Callable[[Distribution], Any], cells: int, chunk: Chunk
) -> Any:
    def arrays(part: Chunk) -> Sequence[np.ndarray]:
        own = question(query(part))
        return own if isinstance(own, tuple) else [own]

    found = chunk.by_parts(arrays, cells)
    return found if len(found) > 1 else found[0]


class RowByRow(BaseCPTD):
    """What the methods that answer row by row have in common."""

    def _draws(
        self, X: Any, responses: Any, given: Any, n_draws: int, random_state: Any
    ) -> list[np.ndarray]:
        seed = seed_of(random_state)
        data, query = self._open_query(X, responses, given)
        codes = np.concatenate([c for _, c in draws(self._model, data, query, n_draws, seed)])
        return [self._labels(codes[:, k], query.responses) for k in range(n_draws)]

    def _open(self, X: Any, Y: Any, responses: Sequence[int] | None = None) -> InputTable | Chunk:
        """Open data that must have the predictors, and these ``responses`` or else all."""
        model = self._model
        names = model.encoding.response_names
        responses = range(len(names)) if responses is None else responses
        row = one_row(model, X, Y, responses)
        return row or inputs.for_applying(model, X, Y, responses=[names[m] for m in responses])

    def _open_query(
        self, X: Any, responses: Any = None, given: Any = None
    ) -> tuple[InputTable | Chunk, queries.Query]:
        """Open the arguments of ``predict``. For a ``Dataset``, ``given=True`` names all."""
        model = self._model
        chosen = queries.response_indices(model, responses)
        if given is None:
            return self._open(X, None, ()), queries.Query(chosen)
        if isinstance(X, Dataset):
            known = queries.response_indices(model, None if given is True else given)
            Y = None
        else:
            known = queries.responses_in(model, given)
            Y = given if known else None
        return self._open(X, Y, known), queries.Query(chosen, known)

    def _ask(
        self,
        data: InputTable | Chunk,
        query: queries.Query,
        question: Callable[[Distribution], Any],
        cells_per_row: int = 0,
        k: int = 1,
    ) -> list[Any]:
        """Return the answer to ``question`` for each chunk. It may search for ``k`` modes."""
        model = self._model
        ask = partial(answer, query, question, max(cells_per_row, query.cells_per_row(model, k)))
        cells = max(cells_per_row, self._n_levels(query).sum())
        return list(
            map_chunks(model, data, ask, self._predicting, cells_per_row=cells, in_parts=True)
        )

    def _of_rows(self, data: InputTable | Chunk, ask: Callable[[Chunk], np.ndarray]) -> np.ndarray:
        parts = map_chunks(self._model, data, ask, self._predicting, in_parts=True)
        return np.concatenate(list(parts))

    def _n_levels(self, query: queries.Query) -> np.ndarray:
        return self._model.mixture.n_levels[list(query.responses)]

    def _labels(self, codes: np.ndarray, responses: Sequence[int]) -> np.ndarray:
        """Turn (..., M) codes into labels. Responses of different types give an object array."""
        model = self._model
        classes = [model.classes[m] for m in responses]
        kinds = {own.dtype.kind for own in classes}
        fit_a_float = kinds <= set("if") and all(abs(c).max() <= EXACT_IN_A_FLOAT for c in classes)
        mixed = len(kinds) > 1 and not fit_a_float
        columns = [
            c.astype(object if mixed else c.dtype)[codes[..., k]] for k, c in enumerate(classes)
        ]
        return columns[0] if model.y_is_vector else np.stack(columns, axis=-1)
