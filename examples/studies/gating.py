"""Gated mixtures against logistic classifier chains on yeast, and on the scene data.

The penalties are tuned on validation or training rows; the test rows are only scored.
"""

import itertools

import numpy as np
from common import ONE_CORE, mean_and_error, on_ray, parser, print_table, split, yeast
from scipy.special import log_expit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from distcptd import CPTDClassifierCV, Dataset

# Smoothing is shared by all components, so a high rank needs more of it.
GATED = {"gating": True, "smoothing": 10, "n_init": 1, "tol": 1e-4}


def chains(train, judge, test):
    """Return the test scores of two chains, with exact inference.

    The plain one has one ridge penalty for all links. In the strong one each link has its own,
    and the earlier labels are stretched, which weakens their penalty against that of x.
    """
    scaler, n_links = StandardScaler().fit(train[0]), train[1].shape[1]
    train, judge, test = ((scaler.transform(x), y) for x, y in (train, judge, test))
    settings = list(itertools.product(np.geomspace(1e-4, 1, 9), (1, 3, 10, 30)))
    links, fit = {}, np.empty((n_links, len(settings)))
    for m, (k, (C, stretch)) in itertools.product(range(n_links), enumerate(settings)):
        seen, unseen = (np.hstack([x, stretch * y[:, :m]]) for x, y in (train, judge))
        links[m, k] = LogisticRegression(C=C, solver="newton-cholesky").fit(seen, train[1][:, m])
        fit[m, k] = log_expit(
            (2 * judge[1][:, m] - 1) * links[m, k].decision_function(unseen)
        ).sum()
    outcomes = np.array(list(itertools.product((0, 1), repeat=n_links)))
    truth = test[1] @ 2 ** np.arange(n_links)[::-1]

    def scores(choices):
        log_p = 0
        for m, k in enumerate(choices):
            on_x, on_y = np.split(links[m, k].coef_[0], [test[0].shape[1]])
            logit = (test[0] @ on_x + links[m, k].intercept_)[:, None] + settings[k][1] * outcomes[
                :, :m
            ] @ on_y
            log_p += log_expit((2 * outcomes[:, m] - 1) * logit)
        return -log_p[np.arange(len(truth)), truth].mean(), (log_p.argmax(axis=1) == truth).mean()

    plain = max(
        (k for k, (_, stretch) in enumerate(settings) if stretch == 1),
        key=lambda k: fit[:, k].sum(),
    )
    return {"plain chain": scores([plain] * n_links), "strong chain": scores(fit.argmax(axis=1))}


def replicate(X, Y, seed):
    train, judge, test = split(X, Y, seed)
    search = CPTDClassifierCV([100], **GATED, **ONE_CORE).fit(*train, validation=judge)
    scores = search.evaluate(*test)
    return {"gated": (scores.loss, scores.subset_accuracy)} | chains(train, judge, test)


def scene(folder):
    train, test = (Dataset(f"{folder}/scene-{part}.arff") for part in ("train", "test"))
    ridge = {"l1_ratio": 0, "standardize": False, "random_state": 0}
    settings = {"linear": {}, "splines": {"splines": "*", "n_knots": 3, "smoothing": 1}}
    searches = {
        name: CPTDClassifierCV([12], **GATED | ridge | own).fit(train)
        for name, own in settings.items()
    }
    losses = {key: search.results_.validation_loss.min() for key, search in searches.items()}
    chosen = min(losses, key=losses.get)
    scores = searches[chosen].evaluate(test)
    tested = f"{scores.loss:.3f}", f"{scores.subset_accuracy:.3f}"
    rows = [
        [key, f"{loss:.3f}", *(tested if key == chosen else ("", ""))]
        for key, loss in losses.items()
    ]
    print_table(["effects", "5-fold loss", "test loss", "subset accuracy"], rows)


def main():
    flags = parser(__doc__, replicates=10)
    flags.add_argument("--scene", help="run on this folder's copy of Mulan's scene data instead")
    flags, (X, Y) = flags.parse_args(), yeast()
    if flags.scene:
        return scene(flags.scene)
    results = on_ray(replicate, [(X, Y, seed) for seed in range(flags.replicates)])
    rows = [
        [name, *map(mean_and_error, np.array([r[name] for r in results]).T)] for name in results[0]
    ]
    return print_table(["yeast", "test loss", "subset accuracy"], rows)


if __name__ == "__main__":
    main()
