"""Gated mixtures against a logistic classifier chain on yeast, and on the scene data.

Everything is tuned on validation or training rows; the test rows are scored once.
"""

import itertools

import numpy as np
from common import ONE_CORE, split
from scipy.special import log_expit
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from distcptd import CPTDClassifierCV


def chain(train, judge, test):
    """Return the test loss and subset accuracy, with exact inference and each link tuned alone."""
    scaler, n_links = StandardScaler().fit(train[0]), train[1].shape[1]
    (X, Y), (X_judge, Y_judge), (X_test, Y_test) = (
        (scaler.transform(x), y) for x, y in (train, judge, test)
    )
    outcomes = np.array(list(itertools.product((0, 1), repeat=n_links)))
    log_p = np.zeros((len(X_test), len(outcomes)))
    for m in range(n_links):
        best = (-np.inf,)
        # Stretching the labels weakens their penalty, which they deserve far less than x does.
        for C, stretch in itertools.product(np.geomspace(1e-4, 1, 9), (1, 3, 10, 30)):
            link = LogisticRegression(C=C, solver="newton-cholesky").fit(
                np.hstack([X, stretch * Y[:, :m]]), Y[:, m]
            )
            logit = link.decision_function(np.hstack([X_judge, stretch * Y_judge[:, :m]]))
            best = max(best, (log_expit((2 * Y_judge[:, m] - 1) * logit).sum(), C, stretch, link))
        (on_x, on_y), stretch = np.split(best[3].coef_[0], [X.shape[1]]), best[2]
        logit = (X_test @ on_x + best[3].intercept_)[:, None] + stretch * outcomes[:, :m] @ on_y
        log_p += log_expit((2 * outcomes[:, m] - 1) * logit)
    truth = Y_test @ 2 ** np.arange(n_links)[::-1]
    return -log_p[np.arange(len(truth)), truth].mean(), (log_p.argmax(axis=1) == truth).mean()


def replicate(X, Y, seed):
    train, judge, test = split(X, Y, seed)
    model = CPTDClassifierCV(**YEAST, **ONE_CORE).fit(*train, validation=judge)
    scores = model.evaluate(*test)
    return scores.loss, scores.subset_accuracy, *chain(train, judge, test)
