"""Predictions as a table on disk."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from distcptd import storage
from distcptd.data import writing
from distcptd.data.piece import Kind, check_unique
from distcptd.engine.backends import Where
from distcptd.engine.rounds import Watcher
from distcptd.errors import InputError
from distcptd.model.distance import n_outcomes
from distcptd.model.distribution import Distribution
from distcptd.model.mode import most_probable
from distcptd.workflow.applying import Chunk, scan
from distcptd.workflow.fitted import Fitted
from distcptd.workflow.inputs import Input
from distcptd.workflow.queries import View, warn_of_inexact

_MOST_JOINT_COLUMNS = 4096


@dataclass(frozen=True)
class Export:
    """The columns to write besides the predicted labels. ``distcptd predict`` documents them."""

    view: View
    carried: tuple[str, ...] = ()
    as_text: tuple[str, ...] = ()
    top: int | None = None
    proba: bool = False
    joint: bool = False
    odds_ratio: tuple[int, ...] = ()
    responsibilities: bool = False
    log_likelihood: bool = False

    def _numbers(self, chunk: Chunk, distribution: Distribution) -> Iterator[tuple[str, Any]]:
        responses = chunk.fitted.encoding.responses
        levels = [[f"{v.name}={level}" for level in v.levels] for v in responses]
        shown, n_rows = [levels[m] for m in self.view.responses], len(chunk.y)
        if self.proba:
            names = [f"P({name})" for name in itertools.chain(*shown)]
            yield from zip(names, distribution.marginals().T, strict=True)
        if self.joint and (len(shown) > 1 or not self.proba):
            names = [f"P({', '.join(cell)})" for cell in itertools.product(*shown)]
            yield from zip(names, distribution.tensor().reshape(n_rows, -1).T, strict=True)
        if self.odds_ratio:
            cells = itertools.product(*(levels[m][1:] for m in self.odds_ratio))
            ratios = View(self.odds_ratio, self.view.given)(chunk).log_odds_ratios(0, 1)
            names = [f"OR({a}, {b})" for a, b in cells]
            yield from zip(names, np.exp(ratios).reshape(n_rows, -1).T, strict=True)
        if self.responsibilities:
            for r, share in enumerate(np.exp(chunk.distribution.given(chunk.y).log_delta).T, 1):
                yield f"responsibility_{r}", share
        if self.log_likelihood:
            yield "log_likelihood", chunk.distribution.log_likelihood(chunk.y)

    def __call__(self, chunk: Chunk) -> tuple[pa.Table, np.ndarray]:
        """Return the chunk's table, and whether each row's search was exact."""
        distribution, responses = self.view(chunk), chunk.fitted.encoding.responses
        modes = most_probable(distribution, self.top or 1)
        n_rows, k, _ = modes.codes.shape
        source_row = np.arange(n_rows).repeat(k)
        columns: list[tuple[str, Any]] = []
        for name in self.carried:
            carried = chunk.batch.column(name).filter(chunk.kept).take(source_row)
            columns.append((name, carried.cast(pa.string()) if name in self.as_text else carried))
        for slot, m in enumerate(self.view.responses):
            labels = pa.array(responses[m].levels).take(modes.codes[:, :, slot].ravel())
            name = responses[m].name
            columns.append((f"{name}_predicted" if name in self.carried else name, labels))
        if self.top:
            columns.append(("place", np.tile(np.arange(1, k + 1), n_rows)))
            columns += [
                ("probability", modes.probability.ravel()),
                ("exact", modes.exact[source_row]),
            ]
        columns += [
            (name, numbers[source_row]) for name, numbers in self._numbers(chunk, distribution)
        ]
        names, arrays = zip(*columns, strict=True)
        check_unique(names, "The output")
        return pa.table(list(arrays), list(names)), modes.exact


def mixed_columns(data: Input, names: tuple[str, ...]) -> tuple[str, ...]:
    """Return the columns whose type differs between files, which only text can hold."""
    return tuple(name for name in names if len(data.source.kinds[name] - {Kind.EMPTY}) > 1)


def export(
    fitted: Fitted, data: Input, what: Export, out: storage.Address, where: Where, watch: Watcher
) -> int:
    """Write predictions in the table's order, and return the number of rows written."""
    cells = n_outcomes(fitted.mixture.n_levels[list(what.view.responses)]) if what.joint else 0
    if cells > _MOST_JOINT_COLUMNS:
        raise InputError(
            f"The full tensor is too large: it would take {cells:,} columns, and the limit is "
            f"{_MOST_JOINT_COLUMNS:,}. Choose fewer with --responses, or use --top."
        )
    inexact: list[int] = []

    def tables() -> Iterator[pa.Table]:
        n_rows, size = 0, (cells + fitted.mixture.n_levels.sum()) * (what.top or 1)
        for table, exact in scan(
            fitted, data, what, where, carried=what.carried, cells_a_row=size, watch=watch
        ):
            inexact.extend((n_rows + np.flatnonzero(~exact)).tolist())
            n_rows += len(exact)
            yield table

    n_written = writing.write_tables(tables(), out, data.options)
    warn_of_inexact(inexact)
    return n_written
