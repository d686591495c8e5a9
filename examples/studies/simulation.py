"""The paper's simulations: true ranks 2 and 5, overspecified ranks, and separate regressions."""

import numpy as np
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table, save
from matplotlib.figure import Figure

from distcptd import CPTDClassifierCV, fit_separately, simulate
from distcptd.metrics import hellinger_distance, kl_divergence

# True δ, σ, training rows, the ranks to fit, and whether to fit intercepts; the truth has none.
SCENARIOS = [
    ([0.5, 0.5], 1, 300, (1, 2, 4), True),
    ([0.5, 0.5], 2, 300, (1, 2, 4, 10, 15), True),
    ([0.9, 0.1], 2, 300, (1, 2, 4), True),
    ([0.5, 0.5], 2, 75, (1, 2, 4), False),
    ([0.2] * 5, 2, 450, (1, 2, 5, 7), True),
    ([0.2] * 5, 2, 450, (1, 2, 5, 7), False),
]


def replicate(delta, sigma, n_rows, ranks, intercepts, seed):
    options = {**ONE_CORE, "fit_intercept": intercepts}
    X, Y, truth = simulate(1200 + n_rows, delta=delta, sigma=sigma, random_state=seed)
    test, judge, train = X[:1000], (X[1000:1200], Y[1000:1200]), (X[1200:], Y[1200:])
    models = {
        name: fit_separately(*train, penalty=penalty, validation=judge, **options)
        for name, penalty in (("Sep-L1", "l1"), ("Sep-Group", "group"))
    }
    for rank in ranks:
        models[f"Mix-{rank}"] = CPTDClassifierCV([rank], **options).fit(*train, validation=judge)
    return {
        name: (
            np.sqrt(kl_divergence(truth, model, test).mean()),
            hellinger_distance(truth, model, test).mean(),
            model.effective_rank_,
        )
        for name, model in models.items()
    }


def main():
    flags = parser(__doc__, replicates=20).parse_args()
    count = flags.replicates
    results = on_ray(replicate, [(*case, seed) for case in SCENARIOS for seed in range(count)])
    figure, rows = Figure((11, 6), layout="constrained"), []
    for k, (ax, (delta, sigma, n_rows, _, intercepts)) in enumerate(
        zip(figure.subplots(2, 3).flat, SCENARIOS, strict=True)
    ):
        own = results[k * count : (k + 1) * count]
        title = f"rank {len(delta)}, δ₁ {delta[0]}, σ {sigma}, n {n_rows}"
        title += "" if intercepts else ", no intercepts"
        columns = {name: np.array([result[name] for result in own]).T for name in own[0]}
        for name, (kl, hellinger, rank) in columns.items():
            rows.append(
                [title, name, mean_and_error(kl), mean_and_error(hellinger), f"{rank.mean():.1f}"]
            )
        ax.boxplot([kl for kl, _, _ in columns.values()], tick_labels=list(columns))
        ax.tick_params(axis="x", labelrotation=30)
        ax.set_title(title, fontsize=10)
        ax.set_ylabel("root mean KL")
    print_table(["truth", "method", "root mean KL", "Hellinger", "effective rank"], rows)
    save(figure, flags.out, "simulation.png")


if __name__ == "__main__":
    main()
