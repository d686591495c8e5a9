"""How often the bootstrap's 95% intervals cover the truth, and what shrinkage does to that."""

import numpy as np
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table

from distcptd import CPTDClassifier, bootstrap, simulate

LAMS = (0, 0.005, 0.02)


def replicate(lam, seed):
    X, Y, truth = simulate(2050, delta=[0.7, 0.3], n_predictors=10, random_state=seed)
    new, train = X[:50], (X[50:], Y[50:])
    result = bootstrap(
        CPTDClassifier(2, lam, **ONE_CORE).fit(*train), *train, n_replicates=100, random_state=0
    )
    low, high = np.moveaxis(np.hstack(result.predict_proba_interval(new)), -1, 0)
    true, (least, most) = np.hstack(truth.predict_proba(new)), result.delta_interval()[0]
    often, relevant = (
        np.array(list(result.selection_frequency_.values())),
        truth.coef_.any(axis=(1, 2)),
    )
    return (
        least <= 0.7 <= most,
        ((low <= true) & (true <= high)).mean(),
        often[relevant].mean(),
        often[~relevant].mean(),
    )


def main():
    count = parser(__doc__, replicates=40).parse_args().replicates
    results = on_ray(replicate, [(lam, seed) for lam in LAMS for seed in range(count)])
    by_lam = np.array(results, float).reshape(len(LAMS), count, -1)
    rows = [
        [lam, *(mean_and_error(c, 2) for c in own.T)] for lam, own in zip(LAMS, by_lam, strict=True)
    ]
    print_table(
        ["lam", "δ covered", "probabilities covered", "relevant selected", "others selected"], rows
    )


if __name__ == "__main__":
    main()
