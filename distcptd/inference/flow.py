"""How many people move between each two states, from each time to the next."""

from dataclasses import dataclass

import numpy as np

from distcptd.inference.evaluator import ModelSum
from distcptd.rows.block import Rows


@dataclass(frozen=True)
class TransitionCounts(ModelSum):
    """The weighted people (steps, S, S) in the first ``n_steps``, given all of their rows."""

    n_steps: int

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        n_states = self.model.rank + self.model.params.n_exits
        return [(self.n_steps, n_states, n_states)]

    def add_chunk(self, rows: Rows, sums: list[np.ndarray]) -> None:
        weight = rows.weight.astype(float) * self.model.weight_factor
        sums[0] += self.model.paths(rows).flow(weight, self.n_steps)
