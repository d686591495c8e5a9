"""The evidence for the default of ``smoothing``: yeast at rank 7, judged on validation rows."""

import numpy as np
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table, split, yeast

from distcptd import CPTDClassifier

VALUES = (0, 0.1, 1, 10)


def replicate(X, Y, seed):
    train, judge, _ = split(X, Y, seed)
    fits = [CPTDClassifier(7, 0.025, smoothing=s, n_init=1, **ONE_CORE).fit(*train) for s in VALUES]
    return [(fit.evaluate(*judge).loss, fit.n_iter_, abs(fit.intercept_).max()) for fit in fits]


def main():
    count, (X, Y) = parser(__doc__, replicates=20).parse_args().replicates, yeast()
    results = np.array(on_ray(replicate, [(X, Y, seed) for seed in range(count)]))
    rows = [
        [
            value,
            mean_and_error(loss - results[:, 2, 0]),
            f"{np.median(steps):.0f}",
            f"{np.median(size):.1f}",
        ]
        for value, (loss, steps, size) in zip(VALUES, results.transpose(1, 2, 0), strict=True)
    ]
    print_table(["smoothing", "loss, less that at 1", "iterations", "largest intercept"], rows)


if __name__ == "__main__":
    main()
