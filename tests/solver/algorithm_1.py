"""Algorithm 1 of Molstad and Zhang in plain NumPy, with nothing from the package.

B has shape (p, R, C). The objective is the paper's, negated and divided by n. The paper leaves its
line search open: here a step size starts at 2, halves until the quadratic of eq. 19 bounds the
Q-function, and doubles for the next iteration if the bound had room to spare.
"""

import numpy as np
from scipy.special import log_softmax, logsumexp

# The axes of B_j, of shape (R, C), that one norm runs over.
NORM_AXES = {"global": (0, 1), "local": (1,), "entrywise": ()}


def algorithm_1(X, Y, B, delta, lams, penalty, rng):
    """Yield the objective, B and δ at each iteration. Y has codes from 0, and lams is (p,)."""
    n, p = X.shape
    indicators = np.hstack([np.eye(y.max() + 1)[y] for y in Y.T])[:, None, :]
    response_edges = np.cumsum(Y.max(axis=0) + 1)[:-1]
    tau = np.full(p, 2.0)

    def norms(b):
        return np.sqrt(np.sum(b**2, axis=NORM_AXES[penalty], keepdims=True))

    def log_probabilities(B):  # eq. 7
        parts = np.split(np.einsum("nj,jrc->nrc", X, B), response_edges, axis=2)
        return np.concatenate([log_softmax(part, axis=2) for part in parts], axis=2)

    def negative_q(B, pi):  # eq. 13, without its term in δ
        return -np.sum(pi[:, :, None] * indicators * log_probabilities(B)) / n

    while True:
        # E-step, eq. 12
        joint = np.log(delta) + np.sum(indicators * log_probabilities(B), axis=2)
        log_likelihood = logsumexp(joint, axis=1)
        pi = np.exp(joint - log_likelihood[:, None])
        yield -log_likelihood.mean() + lams @ [norms(b).sum() for b in B], B, delta
        # M-step (i), eq. 20
        for j in rng.permutation(p):
            residuals = pi[:, :, None] * (np.exp(log_probabilities(B)) - indicators)
            gradient = np.einsum("n,nrc->rc", X[:, j], residuals) / n
            while True:
                u = B[j] - tau[j] * gradient
                new = B.copy()
                new[j] = np.maximum(1 - lams[j] * tau[j] / np.maximum(norms(u), 1e-300), 0) * u
                step = new[j] - B[j]
                above_tangent = negative_q(new, pi) - negative_q(B, pi) - np.sum(gradient * step)
                bound = np.sum(step**2) / (2 * tau[j])
                if above_tangent <= bound + 1e-14:
                    break
                tau[j] /= 2
            if above_tangent + 1e-14 < bound / 2:
                tau[j] *= 2
            B = new
        # M-step (ii)
        delta = pi.mean(axis=0)
