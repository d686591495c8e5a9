"""Whether intervals cover, and tests reject, as often as they should."""

import numpy as np
import pandas as pd
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table
from scipy.special import entr, expit, ndtr

from distcptd import CPTDClassifier, compare_ranks, diagnose, distal, infer

DELTAS = {1: [1.0], 2: [0.65, 0.35], 3: [0.5, 0.3, 0.2]}
# Each component's log odds for six binary responses, and each response's slopes on x0 and x1.
INTERCEPTS = 1.5 * np.array([[-1, -1, -1, -1, -1, -1], [1, 1, 1, 1, 1, 1], [1, 1, 1, -1, -1, -1]])
SLOPES = np.array([[0.5, -0.5, 0.3, 0.0, 0.4, -0.3], [0.0, 0.3, -0.3, 0.5, 0.2, 0.0]])


def draw(rng, rank, n_rows, sharpness=1.0, slopes=SLOPES, cluster_size=1):
    """Return X, Y and the components. In a cluster, rows share much of their x and their luck."""

    def normal(width):
        shared = rng.standard_normal((n_rows // cluster_size, width)).repeat(cluster_size, axis=0)
        return 0.6 * shared + 0.8 * rng.standard_normal((n_rows, width))

    x = normal(len(slopes))
    component = np.searchsorted(np.cumsum(DELTAS[rank]), ndtr(normal(1)[:, 0]))
    p = expit(sharpness * INTERCEPTS[component] + x @ slopes)
    return x, (ndtr(normal(6)) < p).astype(int), component


def covered(result, rank, slopes):
    """Return the share of δ's intervals that cover, and of the slopes' how many do of how many."""
    table = pd.DataFrame(result).dropna(subset="estimate")
    delta = table[table.kind == "delta"]
    coef = table[table.kind == "coefficient"]
    true = slopes[coef.predictor.str[1:].astype(int), coef.response.str[1:].astype(int)]
    hits = (coef.low <= true) & (true <= coef.high)
    of_delta = ((delta.low <= DELTAS[rank]) & (DELTAS[rank] <= delta.high)).mean()
    warned = any("too few rows" in note for note in result.notes)
    return of_delta if rank > 1 else np.nan, hits.sum(), len(hits), warned


def intervals(case, seed):
    rank, kind = case
    rng = np.random.default_rng(seed)
    slopes, options, lam, n_rows = SLOPES, {}, 0, 3000
    if "selected" in kind:  # of 30 predictors, 2 are weak and 28 idle
        slopes, lam = (
            np.vstack([SLOPES / 3, np.zeros((28, 6))]),
            0.02 if "too many" in kind else 0.03,
        )
        options = {"split": 0.5, "random_state": seed} if "split" in kind else {}
    size = 10 if "clustered" in kind else 1
    X, Y, _ = draw(rng, rank, n_rows, slopes=slopes, cluster_size=size)
    if kind == "clustered, sandwich":
        options = {"clusters": np.arange(n_rows) // size}
    if kind in ("opg", "sandwich"):
        options = {"covariance": kind}
    model = CPTDClassifier(rank, lam, n_init=2, **ONE_CORE).fit(X, Y)
    return covered(infer(model, X, Y, **options), rank, slopes)


def study_intervals(count):
    cases = [(rank, kind) for rank in (1, 2, 3) for kind in ("observed", "clustered, sandwich")]
    cases += [(2, "opg"), (2, "sandwich"), (2, "clustered, ignored")]
    cases += [(rank, kind) for rank in (1, 2, 3) for kind in ("selected", "selected, split")]
    cases += [(3, "selected, split, too many")]
    results = np.reshape(
        on_ray(intervals, [(c, s) for c in cases for s in range(count)]), (-1, count, 4)
    )
    rows = []
    for case, (of_delta, hits, total, warned) in zip(
        cases, results.transpose(0, 2, 1), strict=True
    ):
        share = hits.sum() / total.sum()
        error = np.std(hits - share * total, ddof=1) * np.sqrt(count) / total.sum()
        rows.append(
            [
                *case,
                mean_and_error(of_delta) if case[0] > 1 else "",
                f"{share:.3f} ± {error:.3f}",
                f"{warned.mean():.2f}",
            ]
        )
    print_table(["rank", "rows and covariance", "δ covered", "slopes covered", "warned"], rows)


def residuals(case, seed):
    rank, n_rows, kind = case
    rng = np.random.default_rng(seed)
    size = 10 if kind == "clustered" else 1
    X, Y, _ = draw(rng, rank, n_rows, cluster_size=size)
    if kind == "rare levels":  # a third level, in about 1% of the rows
        Y[(rng.random(Y.shape) < 0.02) & (Y == 1)] = 2
    if kind == "planted":
        Y[:, 1] = np.where(rng.random(n_rows) < 0.2, Y[:, 0], Y[:, 1])
    model = CPTDClassifier(rank, 0.01 * (kind == "lam 0.01"), n_init=2, **ONE_CORE).fit(X, Y)
    if "other rows" in kind:
        X, Y, _ = draw(rng, rank, n_rows, sharpness=0.7 if "blunter" in kind else 1.0)
    table = pd.DataFrame(
        diagnose(model, X, Y, clusters=np.arange(n_rows) // size if size > 1 else None)
    )
    worst = table.iloc[0]
    flagged = worst.p_adjusted < 0.05
    is_planted = (worst.response_a, worst.response_b) == ("y0", "y1")
    return (table.p_value < 0.05).mean(), flagged, flagged and is_planted


def study_residuals(count):
    cases = [(1, 2000, "true"), (2, 500, "true"), (2, 2000, "true"), (3, 2000, "true")]
    cases += [(2, 2000, kind) for kind in ("lam 0.01", "rare levels", "clustered", "planted")]
    cases += [(2, 2000, "other rows"), (3, 2000, "other rows"), (2, 2000, "other rows, blunter")]
    results = np.reshape(
        on_ray(residuals, [(c, s) for c in cases for s in range(count)]), (-1, count, 3)
    )
    rows = [[*case, *map(mean_and_error, own.T)] for case, own in zip(cases, results, strict=True)]
    print_table(
        ["rank", "rows", "model", "pairs with p < 0.05", "any flagged", "y0, y1 first"], rows
    )


def rare_labels(case, seed):
    rank, n_labels = case
    rng = np.random.default_rng(seed)
    chances = np.minimum(0.3, 0.5 / np.arange(1, n_labels + 1) ** 0.85) + 0.0008
    profiles = np.array([rng.permutation(chances) for _ in range(rank)])
    Y = rng.random((5000, n_labels)) < profiles[rng.choice(rank, 5000, p=DELTAS[rank])]
    model = CPTDClassifier(rank, 0, n_init=2, **ONE_CORE).fit(Y[:, :0], Y)
    return diagnose(model, Y[:, :0], Y)["p_adjusted"].min() < 0.05


def study_rare_labels(count):
    cases = [(1, 30), (1, 200), (1, 1000), (2, 200), (3, 1000)]
    flagged = on_ray(rare_labels, [(c, s) for c in cases for s in range(count)])
    shares = map(mean_and_error, np.reshape(flagged, (-1, count)))
    rows = [[*case, share] for case, share in zip(cases, shares, strict=True)]
    print_table(["rank", "labels", "any flagged"], rows)


def with_outcomes(rng, n_rows, sharpness, bears_on):
    """Return X, Y, the components, and two outcomes that depend on x too, and not linearly."""
    x = rng.standard_normal((n_rows, 1))
    second = rng.logistic(size=n_rows) < 1.5 * x[:, 0] * ("class" in bears_on) - 0.8
    logits = sharpness * INTERCEPTS[1 * second] + 2 * x * SLOPES[0] * ("responses" in bears_on)
    Y = (rng.logistic(size=logits.shape) < logits).astype(float)
    if "missing" in bears_on:
        Y[:, :4][(rng.random((n_rows, 4)) < 0.5) & (x > 0)] = np.nan
    risk = (x + x**2 / 2)[:, 0] * bool(bears_on)
    cost = 10 + 5 * second + 3 * risk + 4 * rng.standard_normal(n_rows)
    died = rng.logistic(size=n_rows) < second + risk - 3
    return x[:, : bool(bears_on)], Y, second, pd.DataFrame({"cost": cost, "died": 1 * died})


def outcomes(case, true, seed):
    X, Y, _, values = with_outcomes(np.random.default_rng(seed), 3000, *case)
    gating, direct = "class" in case[1], "responses" in case[1]
    gate_only = "*" if gating and not direct else None
    model = CPTDClassifier(2, 0, gating=gating, gate_only=gate_only, n_init=2, **ONE_CORE).fit(X, Y)
    result = distal(model, X, Y, outcomes=values)
    hits = (result["low"] <= true) & (true <= result["high"])
    resp = model.responsibilities(X, Y)
    by_mode = values.cost.groupby(resp.argmax(axis=1)).mean()
    biases = (np.diff(means)[0] - np.diff(true)[0] for means in (result["estimate"], by_mode))
    entropy = 1 - entr(resp).sum() / (len(resp) * np.log(2))
    return entropy, *biases, hits[:2].mean(), hits[2:].mean()


def study_outcomes(count):
    cases = [(0.8, ""), (0.5, ""), (0.4, ""), (0.6, "outcome"), (0.6, "class")]
    cases += [(0.6, "responses"), (0.6, "class, responses"), (0.6, "class, missing")]
    rows = []
    for case in cases:
        *_, second, values = with_outcomes(np.random.default_rng(0), 4_000_000, *case)
        true = values.groupby(second).mean().to_numpy().T.ravel()
        entropy, *others = np.transpose(on_ray(outcomes, [(case, true, s) for s in range(count)]))
        figures = f"{entropy.mean():.2f}", f"{np.diff(true)[0]:.2f}"
        rows.append([case[1], *figures, *map(mean_and_error, others)])
    header = ["x bears on", "entropy", "true gap", "bias", "bias by the most likely"]
    print_table([*header, "means covered", "shares covered"], rows)


def ratio_test(case, seed):
    rank, tested, sharpness = case
    X, Y, _ = draw(
        np.random.default_rng(seed), rank, 500, sharpness=sharpness, slopes=np.zeros((0, 6))
    )
    settings = ONE_CORE | {"random_state": seed}
    result = compare_ranks(X, Y, ranks=[tested - 1, tested], n_replicates=19, n_init=4, **settings)
    return result["lr_p_value"][1] <= 0.05, result["lr_p_value"][1] <= 0.2


def study_ratio_test(count):
    cases = [(1, 2, 0.5), (2, 3, 0.8), (3, 3, 0.6)]
    results = np.reshape(
        on_ray(ratio_test, [(c, s) for c in cases for s in range(count)]), (-1, count, 2)
    )
    rows = [
        [rank, f"{tested - 1} against {tested}", *map(mean_and_error, own.T)]
        for (rank, tested, _), own in zip(cases, results, strict=True)
    ]
    print_table(["true rank", "test", "rejected at 5%", "rejected at 20%"], rows)


STUDIES = {
    "infer": study_intervals,
    "diagnose": study_residuals,
    "labels": study_rare_labels,
    "distal": study_outcomes,
    "ranks": study_ratio_test,
}


def main():
    flags = parser(__doc__, replicates=400)
    flags.add_argument("--only", choices=STUDIES, action="append")
    given = flags.parse_args()
    for name in given.only or STUDIES:
        STUDIES[name](given.replicates)


if __name__ == "__main__":
    main()
