"""python python_peers.py PEER FOLDER N_CORES: run a peer on the arrays in FOLDER.

It leaves ``values`` (coefficients, or a log-likelihood) and ``timing`` there, as raw float64.
"""

import resource
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np


def timed(function, repeats=3):
    times = []
    while len(times) < repeats and sum(times) < 60:
        began = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - began)
    return result, statistics.median(times)


def adelie(X, Y, lams, n_cores):
    import adelie

    n_levels = int(Y.max())
    x, y = np.asfortranarray((X - X.mean(0)) / X.std(0)), np.eye(n_levels)[Y[:, 0].astype(int) - 1]
    # Its multinomial loss is divided by the number of levels.
    options = {"lmda_path": lams / n_levels, "penalty": np.ones(X.shape[1]), "n_threads": n_cores}
    state, taken = timed(
        lambda: adelie.grpnet(
            x, adelie.glm.multinomial(y), early_exit=False, progress_bar=False, **options
        )
    )
    coef = state.betas.toarray().reshape(len(lams), -1, n_levels) / X.std(0)[:, None]
    intercept = state.intercepts - np.einsum("j,ljc->lc", X.mean(0), coef)
    return np.concatenate([intercept[:, None], coef], axis=1), taken


def stepmix(X, Y, rank, n_cores):
    from stepmix.stepmix import StepMix

    measurement = "binary" if Y.max() == 2 else "categorical"
    model = StepMix(int(rank[0]), measurement=measurement, random_state=0, progress_bar=0)
    _, taken = timed(lambda: model.fit(Y.astype(int) - 1))
    return [-model.score(Y.astype(int) - 1)], taken


def pomegranate_starts(y, rank):
    """Return components near the frequencies in ``y``, which has level codes from 0."""
    import torch
    from pomegranate.distributions import Bernoulli, Categorical

    class Bounded(Bernoulli if y.max() == 1 else Categorical):
        """A probability of 0 or 1 would make its log-likelihood NaN."""

        def from_summaries(self):
            super().from_summaries()
            self.probs.clamp_(1e-12, 1 - 1e-6)
            self._reset_cache()

    torch.manual_seed(0)
    shares = y.mean(0) if y.max() == 1 else torch.nn.functional.one_hot(y).float().mean(0)
    starts = shares * (0.5 + torch.rand(rank, *shares.shape))
    starts = starts.clamp(max=0.99) if y.max() == 1 else starts / starts.sum(2, keepdim=True)
    return [Bounded(probs, check_data=False) for probs in starts]


def pomegranate(X, Y, rank, n_cores):
    """One start of a mixture of binary responses, in single precision and without its checks."""
    import torch
    from pomegranate.gmm import GeneralMixtureModel

    torch.set_num_threads(n_cores)
    y = torch.tensor(Y - 1, dtype=torch.float32)
    model, taken = timed(
        lambda: GeneralMixtureModel(pomegranate_starts(y, int(rank[0])), check_data=False).fit(y)
    )
    return [-model.log_probability(y).double().mean().item()], taken


def pomegranate_chain(X, Y, rank, n_cores):
    """The same for a hidden Markov model. X numbers the people, whose rows are in order."""
    import torch
    from pomegranate.hmm import DenseHMM

    class Endless(DenseHMM):
        """It would also model when a chain ends."""

        def from_summaries(self):
            super().from_summaries()
            self.ends[:] = 0
            self.edges -= self.edges.logsumexp(1, keepdim=True)

    torch.set_num_threads(n_cores)
    y = torch.tensor(Y - 1, dtype=torch.float32 if Y.max() == 2 else torch.long)
    people, rank = X[:, 0].astype(int), int(rank[0])
    lengths = np.bincount(people)[people]
    chains = [y[lengths == n].reshape(-1, n, y.shape[1]) for n in np.unique(lengths)]

    def fit():
        edges, even = (torch.eye(rank) + 0.5 / rank) / 1.5, torch.ones(rank) / rank
        return Endless(pomegranate_starts(y, rank), edges, even, even, check_data=False).fit(chains)

    model, taken = timed(fit)
    return [sum(model.log_probability(own).double().sum().item() for own in chains)], taken


def pypolca(X, Y, rank, n_cores):
    """One start, without standard errors."""
    import polars
    import pypolca

    frame = polars.from_numpy(Y.astype(int), [f"y{m}" for m in range(Y.shape[1])])
    formula = f"cbind({', '.join(frame.columns)}) ~ 1"
    fit, taken = timed(lambda: pypolca.fit(formula, frame, int(rank[0]), seed=0, calc_se=False))
    return [-fit.loglik / len(Y)], taken


def dask_glm(X, Y, _, n_cores):
    """The faster of two solvers, with the data already on the workers."""
    import dask.array as da
    from dask_glm import algorithms
    from distributed import Client, wait

    X, y, runs = np.column_stack([np.ones(len(X)), X]), Y[:, 0] - 1, []
    quiet = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0, "silence_logs": 50}
    with Client(n_workers=2, threads_per_worker=max(1, n_cores // 2), **quiet) as client:

        def placed(array):
            parts = np.array_split(array, 8)
            futures = client.scatter(parts)
            pairs = zip(futures, parts, strict=True)
            return da.concatenate(
                [da.from_delayed(f, p.shape, p.dtype) for f, p in pairs]
            ).persist()

        x, labels = placed(X), placed(y)
        wait([x, labels])
        for solver in (algorithms.lbfgs, algorithms.newton):
            beta, taken = timed(lambda solver=solver: np.asarray(solver(x, labels)))
            logit = X @ beta
            runs.append((float(np.mean(np.logaddexp(0, logit) - y * logit)), taken))
    loss, taken = min(runs, key=lambda run: run[1])
    return [loss], taken


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peer, folder = globals()[sys.argv[1].replace(".", "_")], Path(sys.argv[2])
    n_rows = int(np.fromfile(folder / "n_rows")[0])
    X, Y = (np.fromfile(folder / name).reshape(n_rows, -1) for name in "XY")
    values, taken = peer(X, Y, np.fromfile(folder / "settings"), int(sys.argv[3]))
    np.asarray(values, float).tofile(folder / "values")
    np.array([taken, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss]).tofile(
        folder / "timing"
    )
