"""How the responses vary together within each component, which the model says they do not."""

from dataclasses import dataclass

import numpy as np

from distcptd.kernels import exact
from distcptd.kernels.block import Block
from distcptd.kernels.evaluator import Evaluator
from distcptd.kernels.subset import Subset
from distcptd.kernels.totals import KernelParams


@dataclass(frozen=True)
class ErrorProducts:
    """Each component's mean of π·(P - Y)(P - Y)': (R, C - M, C - M), without first levels."""

    subset: Subset
    params: KernelParams

    @property
    def size(self) -> int:
        return len(self.params.intercept) ** 2 // len(self.params.log_delta)

    def add(self, block: Block, totals: np.ndarray) -> None:
        params = self.params
        block = block.in_single_precision() if self.subset.single else block
        rank = len(params.log_delta)
        n_logits = len(params.intercept)
        evaluator = Evaluator(params, len(params.columns), self.subset.fill, block.x)
        unused = np.zeros(params.totals_size(len(params.columns)))
        tiles, weight = self.subset.tiles_and_weights(block)
        products = np.zeros((rank, n_logits // rank, n_logits // rank))
        for index in range(len(tiles)):
            rows = evaluator.run(block, tiles[index : index + 1], weight, 0.0, unused)
            root = np.sqrt(rows.weighted_resp + np.finfo(weight.dtype).tiny)
            scores = rows.residuals[:n_logits].reshape(rank, -1, root.shape[1]) / root[:, None]
            products += scores @ scores.transpose(0, 2, 1)
        totals += exact.snapped(products.ravel(), self.subset.normalizer)
