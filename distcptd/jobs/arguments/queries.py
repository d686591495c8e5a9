"""Which responses a question is about, and which it takes as given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distcptd.data.encoding.orders import has_level, level_code
from distcptd.data.encoding.variables import Variable
from distcptd.data.formats import memory
from distcptd.data.inputs.alignment import has_names
from distcptd.data.inputs.arrays import as_table
from distcptd.errors import ConvergenceWarning, InputError, listing, warn
from distcptd.jobs.running.chunk import Chunk
from distcptd.model.distribution import Distribution
from distcptd.model.e_step import normalized
from distcptd.results.fitted import FittedModel
from distcptd.settings import checks
from distcptd.settings.names import Columns, Spellings


def _indices(
    model: FittedModel, keys: Any, names: Sequence[str], labels: Sequence[str], what: str
) -> tuple[int, ...]:
    """Return the indices that names, globs, labels or indices stand for. None stands for all."""
    if keys is None:
        return tuple(range(len(names)))
    columns = Columns(names, labels, f"The model has no {what}", model.encoding.rules.lists)
    indices = tuple(columns.chosen(f"{what}s", keys))
    if not indices or len(set(indices)) < len(indices):
        raise InputError(f"Name one or more {what}s, each of them once.")
    return indices


def response_indices(model: FittedModel, keys: Any) -> tuple[int, ...]:
    return _indices(model, keys, model.encoding.response_names, model.labels.responses, "response")


def predictor_indices(model: FittedModel, keys: Any) -> tuple[int, ...]:
    return _indices(
        model, keys, model.encoding.predictor_names, model.labels.predictors, "predictor"
    )


def reference_codes(model: FittedModel, variables: Sequence[Variable], reference: Any) -> list[int]:
    """Return the code of each variable's reference level, which by default is its first.

    ``reference`` maps names to levels, lists one for each, or is one level for all that have it.
    """
    names = [variable.name for variable in variables]
    if (by_name := checks.by_label("reference", reference)) is not None:
        labels = dict(zip(model.encoding.response_names, model.labels.responses, strict=False))
        labels |= zip(model.encoding.predictor_names, model.labels.predictors, strict=False)
        own = [labels[name] for name in names if name in labels]
        columns = Columns(names, own, "For reference, the question has no")
        given = {k: by_name[key] for key in by_name for k in columns.indices(key, label_first=True)}
    elif isinstance(reference, list | tuple) or getattr(reference, "ndim", 0) == 1:
        if len(reference) != len(names):
            raise InputError(f"reference must list one level for each of {listing(names)}.")
        given = dict(enumerate(reference))
    else:
        having = [k for k, variable in enumerate(variables) if has_level(variable, reference)]
        given = dict.fromkeys(having or [0], reference)
    return [0 if given.get(k) is None else level_code(v, given[k]) for k, v in enumerate(variables)]


def responses_in(model: FittedModel, Y: Any) -> tuple[int, ...]:
    """Return the indices of the responses that a frame or a series has, or else of all."""
    known = model.labels.responses or model.encoding.response_names
    if memory.is_dictionary(Y) and not model.labels.responses and Y.keys() <= set(known):
        return tuple(map(known.index, Y))
    spellings = Spellings(known)
    labels = memory.label_texts(as_table(Y, known, model.encoding.rules.lists.keys()))
    found = [spellings.find(label, "The model") for label in labels]
    if not any(found) or (None in found and not (has_names(Y) or memory.is_dictionary(Y))):
        return response_indices(model, None)
    return response_indices(model, labels)


@dataclass(frozen=True)
class Query:
    """Turns a chunk of rows into the distribution that a question is about.

    Attributes
    ----------
    responses
        The indices of the responses to keep. The others are summed out.
    given
        The indices of the responses to condition on, in the rows where they are observed.
    is_certain
        Whether a response that is both kept and given becomes certain. If not, it only moves δ.
    looks_ahead
        Whether a person's later rows count too, as they do in imputing.
    """

    responses: tuple[int, ...]
    given: tuple[int, ...] = ()
    is_certain: bool = True
    looks_ahead: bool = False

    def __call__(self, chunk: Chunk) -> Distribution:
        distribution = chunk.distribution
        n_responses = len(distribution.n_levels)
        if self.responses != tuple(range(n_responses)):
            distribution = distribution.of(self.responses)
        if not self.given:
            return distribution
        known = chunk.only(self.given)
        if self.looks_ahead and chunk.history is not None:
            log_resp = normalized(np.log(chunk.resp[:, : distribution.log_p.shape[1]] + 1e-300))
        else:
            log_resp = chunk.posterior(known).log_resp
        distribution = replace(distribution, log_delta=log_resp)
        return distribution.certain_of(known[:, self.responses]) if self._overlaps else distribution

    @cached_property
    def _overlaps(self) -> bool:
        return self.is_certain and not set(self.given).isdisjoint(self.responses)

    def cells_per_row(self, model: FittedModel, k: int = 1) -> int:
        """Return the size of what one row takes, in a search for its ``k`` best outcomes."""
        n_levels = int(model.mixture.n_levels[list(self.responses)].sum())
        return n_levels * (len(model.mixture.delta) if self._overlaps or k > 1 else 1)


def warn_of_inexact(rows: Sequence[int]) -> None:
    """Warn that the search for the mode ran out of its budget in these rows, if there are any."""
    if rows:
        warn(
            f"The search for the most probable outcome ran out of its budget in {len(rows):,} rows "
            f"(counting from 0: {listing(rows)}). They have the best outcome that it found.",
            ConvergenceWarning,
        )
