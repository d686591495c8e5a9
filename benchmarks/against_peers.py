"""Each case beside its peer, on the same data and cores. A peer that is absent is skipped."""

import os
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
from scipy.special import log_softmax

from benchmarks import cohort_tables
from benchmarks.core import model
from benchmarks.measuring import (
    YEAST,
    actor_peaks,
    case,
    floor_pass,
    medians,
    megabytes,
    peak_of,
    report,
    seconds,
    time_from,
)
from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset, RayBackend, simulate
from distcptd.engine.backends.machine import cores
from distcptd.sweep import trials

# Objectives, all computed in float64 from the coefficients, count as equal this close.
TIE = 1e-9
HERE = Path(__file__).parent
PEER_PYTHON = os.environ.get("PEER_PYTHON", str(HERE.parent / ".venv-peers" / "bin" / "python"))
POLCA_PYTHON = HERE.parent / ".venv-polca" / "bin" / "python"


@dataclass
class Run:
    name: str
    values: np.ndarray
    seconds: float
    peak: float


def peer(name, X, Y, settings):
    """``name`` is a package's, and may go on with a dot and a kind of model."""
    package = name.partition(".")[0]
    if package in ("glmnet", "flexmix", "depmixS4"):
        probe, command = (
            ["Rscript", "-e", f"library({package})"],
            ["Rscript", HERE / "peers/r_peers.R"],
        )
    else:
        python = POLCA_PYTHON if name == "pypolca" else PEER_PYTHON
        probe, command = (
            [python, "-c", f"import {package}"],
            [python, HERE / "peers/python_peers.py"],
        )
    try:
        subprocess.run(probe, check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        print(f"{name}: skipped, not installed", flush=True)
        return None
    with tempfile.TemporaryDirectory() as folder:
        for file, array in {"X": X, "Y": Y, "settings": settings, "n_rows": [len(X)]}.items():
            np.ascontiguousarray(array, float).tofile(f"{folder}/{file}")
        subprocess.run(
            [*command, name, folder, str(cores())], check=True, stdout=subprocess.DEVNULL
        )
        return Run(name, np.fromfile(f"{folder}/values"), *np.fromfile(f"{folder}/timing"))


def tightened(estimator, objective, others):
    """Lower ``tol`` until ``objective()``, which fits, is as good as the peers'."""
    for tol in (estimator.tol, 3e-6, 1e-6, 1e-7):
        estimator.set_params(tol=tol)
        values = np.atleast_1d(objective())
        if all(np.max(values - other.values) <= TIE for other in others if other):
            break
    return f"ours (tol {tol:g})", values


def ours(estimator, X, Y, objective, others):
    name, values = tightened(estimator, objective, others)
    peak = peak_of(lambda: estimator.fit(X, Y))
    times = []
    while len(times) < 5 or sum(times) < 15:  # as long as a peer runs, to meet the same slow spells
        times.append(seconds(lambda: estimator.fit(X, Y)))
    return Run(name, values, np.median(times), peak)


def compare(what, mine, others, goal):
    """Report against the fastest peer. A positive excess means that our objective is worse."""
    if others := [other for other in others if other]:
        each = [f"{r.name} {r.seconds:.3g} s, {megabytes(r.peak)}" for r in (mine, *others)]
        excess = max(np.max(mine.values - other.values) for other in others)
        detail = f"{'; '.join(each)}; our objective less theirs at most {excess:.0e}"
        speed = min(other.seconds for other in others) / mine.seconds
        report(f"{what}: speed", speed, goal, detail, sound=excess <= TIE)


def whole_fit(n_rows, goal):
    X, Y, _ = simulate(n_rows, rank=3, random_state=0)
    peak = peak_of(lambda: model().fit(X, Y))
    fit, floor = medians(lambda: model().fit(X, Y), floor_pass(X, 48), repeats=5)
    detail = f"{fit:.2f} s, floor {floor:.2f} s; {megabytes(peak)}, X included"
    report(f"{n_rows:,} x 100, rank 3: a whole fit, in floor passes", fit / floor, goal, detail)


@case
def million_rows():
    whole_fit(1_000_000, "<= 8")


@case
def ten_million_rows():
    whole_fit(10_000_000, "<= 5")


def path(n_rows, n_predictors, goal):
    X, Y, _ = simulate(n_rows, rank=1, n_predictors=n_predictors, n_responses=1, random_state=0)
    indicators, spread = np.eye(4)[Y[:, 0] - 1], X.std(axis=0)
    gradient = X.T @ (indicators - indicators.mean(axis=0)) / n_rows / spread[:, None]
    lams = np.linalg.norm(gradient, axis=1).max() * np.geomspace(1, 0.01, 30)

    def objective(coef, lam):
        loss = -(indicators * log_softmax(coef[0] + X @ coef[1:], axis=1)).sum() / n_rows
        return loss + lam * spread @ np.linalg.norm(coef[1:], axis=1)

    others = [run for name in ("glmnet", "adelie") if (run := peer(name, X, Y, lams))]
    for run in others:
        run.values = np.array(list(map(objective, run.values.reshape(30, -1, 4), lams)))
    search = CPTDClassifierCV([1], lams, cv="bic", smoothing=0, random_state=0, backend="local")

    def our_objectives():
        with mock.patch.object(trials, "table", wraps=trials.table) as table:
            search.fit(X, Y)
        for trial in sorted(table.call_args.args[0], key=lambda trial: -trial.lam):
            result = trial.points[0].result
            found = trial.splits[0].problem.mixture(result.params, result.delta)
            yield objective(np.vstack([found.intercept, found.coef[:, 0]]), trial.lam)

    mine = ours(search, X, Y, lambda: list(our_objectives()), others)
    compare(f"{n_rows:,} x {n_predictors:,}, a path of 30", mine, others, goal)


@case
def long_path():
    path(100_000, 100, ">= 10")


@case
def wide_path():
    path(500, 20_000, ">= 1")


def one_start(X, Y, rank, name, what, goal):
    fitted = CPTDClassifier(rank, 0, smoothing=0, n_init=1, random_state=0)
    others = [peer(name, X, Y, [rank])]
    mine = ours(fitted, X, Y, lambda: fitted.fit(X, Y).evaluate(X, Y).loss, others)
    compare(what, mine, others, goal)


@case
def mixture_of_regressions():
    for rank in (2, 3):
        X, Y, _ = simulate(
            33_000, rank=rank, n_predictors=6, n_responses=7, n_levels=2, random_state=0
        )
        one_start(X, Y, rank, "flexmix", f"33,000 x 6, 7 binary responses, rank {rank}", ">= 50")


@case
def latent_classes():
    rng = np.random.default_rng(0)
    profiles = rng.dirichlet(np.full(4, 2.0), (4, 12))[
        rng.choice(4, 100_000, p=[0.4, 0.3, 0.2, 0.1])
    ]
    Y = 1 + (profiles.cumsum(axis=2)[:, :, :-1] < rng.random((100_000, 12, 1))).sum(axis=2)
    one_start(
        np.empty((100_000, 0)), Y, 4, "stepmix", "100,000 rows, 12 responses, 4 classes", ">= 10"
    )


@case
def polca():
    """Our whole default search, against its one start."""
    try:
        Y = cohort_tables.hsns()[0].to_numpy()
    except FileNotFoundError as error:
        print(f"polca: skipped, {error}", flush=True)
        return
    X = np.empty((len(Y), 0))
    fitted = CPTDClassifier(6, 0, smoothing=0, random_state=0)
    others = [peer("pypolca", X, Y, [6])]
    mine = ours(fitted, X, Y, lambda: fitted.fit(X, Y).evaluate(X, Y).loss, others)
    compare("HSNS, 6 classes", mine, others, ">= 20")


@case
def distributed_logistic():
    settings = {"rank": 1, "n_responses": 1, "n_levels": 2, "random_state": 0}
    other = peer("dask_glm", *simulate(2_000_000, **settings)[:2], [0])
    with tempfile.TemporaryDirectory() as folder, RayBackend() as ray:
        data = simulate(2_000_000, out=folder, backend="local", **settings).X
        fitted = CPTDClassifier(1, 0, smoothing=0, random_state=0, backend=ray, n_workers=2)
        name, values = tightened(fitted, lambda: fitted.fit(data).evaluate(data).loss, [other])
        with actor_peaks() as peaks:
            fitted.fit(data)
        taken = np.median([time_from("Measuring", fitted, data) for _ in range(5)])
    mine = Run(name, values, taken, sum(peaks.values()))
    compare("2,000,000 x 100, binary, two workers, data in place", mine, [other], ">= 5")


def against_rowwise(backend, n_workers, what, goal):
    def taken(solver):
        fitted = CPTDClassifier(
            4, 0.04, solver=solver, n_init=1, random_state=0, tol=1e-4, max_iter=20_000,
            backend=backend, n_workers=n_workers,
        )  # fmt: skip
        return time_from("Measuring", fitted, Dataset(YEAST, "Class*"))

    fast, slow = np.median([taken("gram") for _ in range(5)]), taken("rowwise")
    report(
        f"yeast, rank 4, {what}: speed of gram, to rowwise",
        slow / fast,
        goal,
        f"{fast:.2f} s, {slow:.0f} s",
    )


@case
def rowwise_in_process():
    CPTDClassifier(solver="rowwise", n_init=1, max_iter=2).fit(Dataset(YEAST, "Class*"))
    against_rowwise("local", None, "in-process", ">= 30")


@case
def rowwise_on_ray():
    with RayBackend() as ray:
        against_rowwise(ray, 2, "two Ray actors", ">= 100")
