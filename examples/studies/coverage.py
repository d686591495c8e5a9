"""How often the bootstrap's 95% intervals cover the truth, with shrinkage and after a refit."""

import numpy as np
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table

from distcptd import CPTDClassifier, bootstrap, simulate

# Each is a lam, and whether the replicates are fitted again without it.
CASES = [(0, False), (0.005, False), (0.02, False), (0.02, True), (0.06, False), (0.06, True)]


def replicate(lam, refit, seed):
    X, Y, truth = simulate(2050, delta=[0.7, 0.3], n_predictors=10, random_state=seed)
    new, train = X[:50], (X[50:], Y[50:])
    model = CPTDClassifier(2, lam, **ONE_CORE).fit(*train)
    result = bootstrap(model, *train, n_replicates=100, random_state=0, refit=refit)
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
    results = on_ray(replicate, [(*case, seed) for case in CASES for seed in range(count)])
    by_case = np.array(results, float).reshape(len(CASES), count, -1)
    rows = [
        [*case, *(mean_and_error(column) for column in own.T)]
        for case, own in zip(CASES, by_case, strict=True)
    ]
    covered = ["δ covered", "probabilities covered"]
    print_table(["lam", "refit", *covered, "relevant selected", "others selected"], rows)


if __name__ == "__main__":
    main()
