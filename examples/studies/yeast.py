"""The paper's study of the yeast genes: random splits, the local penalty, ranks 1 to 15."""

import numpy as np
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table, save, split, yeast
from matplotlib.figure import Figure

from distcptd import CPTDClassifierCV

RANKS = (1, 2, 3, 4, 5, 7, 10, 15)


def replicate(X, Y, seed):
    (train, judge, test), rows = split(X, Y, seed), {}
    for rank in RANKS:
        model = CPTDClassifierCV([rank], penalty="local", **ONE_CORE).fit(*train, validation=judge)
        scores, selected = model.evaluate(*test), model.coef_.any(axis=2).sum(axis=0)
        rows[rank] = (
            scores.deviance,
            1 - scores.subset_accuracy,
            model.effective_rank_,
            model.delta_,
            selected,
        )
    return rows


def main():
    flags, (X, Y) = parser(__doc__, replicates=20).parse_args(), yeast()
    results = on_ray(replicate, [(X, Y, seed) for seed in range(flags.replicates)])

    def column(rank, k):
        return np.array([result[rank][k] for result in results])

    rows = [
        [
            r,
            mean_and_error(column(r, 0), 0),
            mean_and_error(column(r, 0) / column(1, 0)),
            mean_and_error(column(r, 1)),
            f"{column(r, 2).mean():.1f}",
        ]
        for r in RANKS
    ]
    print_table(["rank", "test deviance", "to rank 1", "joint error rate", "effective rank"], rows)
    figure = Figure((11, 3.4), layout="constrained")
    deviance, delta, selected = figure.subplots(1, 3)
    deviance.boxplot([column(rank, 0) for rank in RANKS], tick_labels=RANKS)
    deviance.set(xlabel="rank", ylabel="test deviance")
    for ax, k, label in ((delta, 3, "δ"), (selected, 4, "predictors selected")):
        ax.boxplot(column(7, k))
        ax.set(xlabel="component at rank 7", ylabel=label)
    save(figure, flags.out, "yeast.png")


if __name__ == "__main__":
    main()
