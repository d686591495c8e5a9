"""Thousands of diagnoses: the discharges of NHDS on one core, and simulated claims on Ray."""

import json
import subprocess
import sys
import tempfile

import numpy as np
import pandas as pd
import scipy.sparse
from scipy.optimize import linear_sum_assignment

from benchmarks import cohort_tables
from benchmarks.against_peers import Run, compare, peer
from benchmarks.cohorts import HERE, RELEASE_PYTHON
from benchmarks.measuring import actor_peaks, case, medians, megabytes, peak_of, report, seconds
from benchmarks.probes import reporting_to, shard_actors
from distcptd import CPTDClassifier, Dataset, RayBackend
from distcptd.report import write_report
from examples import simulate_claims

AGE_AND_SEX = ["age_years", "sex"]
# Each form's predictors, settings, and the least objective that any search has found at rank 16.
FORMS = {
    "no predictors": ([], {}, 25.5858),
    "a gate and shared slopes": (AGE_AND_SEX, {"gating": True, "shared": "*"}, 24.8463),
}


def on_one_core(**settings):
    return CPTDClassifier(**{"random_state": 0, "backend": "local", "n_workers": 1} | settings)


def discharges(predictors):
    return Dataset(cohort_tables.nhds(), "dx3", predictors=predictors, multi_valued={"dx3": "|"})


def labels():
    """Return the three-digit codes as a float64 CSR matrix."""
    codes = pd.read_parquet(cohort_tables.nhds(), columns=["dx3"])["dx3"].str.split("|").explode()
    return scipy.sparse.csr_array((np.ones(len(codes)), (codes.index, pd.factorize(codes)[0])))


def sparse_floor_pass(Y):
    """Return the seconds of SciPy's Y.T @ (Y @ W), for W of 16 columns."""
    W = np.random.default_rng(0).standard_normal((Y.shape[1], 16))
    return medians(lambda: Y.T @ (Y @ W), repeats=15)[0]


def with_nhds(function):
    def run():
        try:
            cohort_tables.nhds()
        except FileNotFoundError as error:
            print(f"{function.__name__}: skipped, {error}", flush=True)
            return
        function()

    return case(run)


@with_nhds
def nhds_fits():
    Y = labels()
    one = on_one_core(rank=1).fit(discharges(AGE_AND_SEX))
    (taken,) = medians(lambda: one.fit(discharges(AGE_AND_SEX)))
    report(
        "NHDS, rank 1: a fit, in sparse floor passes",
        taken / sparse_floor_pass(Y),
        "<= 200",
        f"{taken:.1f} s",
        one.converged_,
    )
    goals = zip(FORMS.items(), (2, 5), (1000, 2500), strict=True)
    for (name, (predictors, settings, best_known)), of_an_iteration, of_a_fit in goals:
        data = discharges(predictors)
        base = on_one_core(rank=1, **settings).fit(data).objective_
        runs = []
        for seed in range(10):
            model = on_one_core(rank=16, random_state=seed, **settings)
            taken, floor = (
                seconds(lambda model=model, data=data: model.fit(data)),
                sparse_floor_pass(Y),
            )
            iteration = np.median(np.diff(model.history_["seconds"]))
            runs.append(
                (taken, taken / floor, iteration / floor, model.objective_, model.converged_)
            )
        times, fits, iterations, objectives, converged = np.array(runs).T
        best, what = min(best_known, objectives.min()), f"NHDS, rank 16, {name}"
        report(
            f"{what}: an iteration",
            np.median(iterations),
            f"<= {of_an_iteration}",
            f"a sparse floor pass is {floor:.4f} s",
        )
        report(
            f"{what}: a fit",
            np.median(fits),
            f"<= {of_a_fit}",
            f"{np.median(times):.1f} s; at most {fits.max():.0f}",
            converged.all(),
        )
        report(
            f"{what}: % lost by the worst seed",
            100 * (objectives.max() - best) / (base - best),
            "<= 2",
            f"best objective {best:.4f}",
        )
        with tempfile.TemporaryDirectory() as folder:
            taken = seconds(
                lambda model=model, data=data: write_report(model, f"{folder}/report.html", data)
            )
        report(f"{what}: a report, in fits", taken / np.median(times), "<= 3", f"{taken:.1f} s")


@with_nhds
def nhds_few_classes():
    """Few components and steep slopes can explain the newborns in ways that differ much."""
    predictors, settings, _ = FORMS["a gate and shared slopes"]
    data = discharges(predictors)
    base = on_one_core(rank=1, **settings).fit(data).objective_
    for rank in (2, 3, 4):
        models = (on_one_core(rank=rank, random_state=seed, **settings) for seed in range(5))
        best, *_, worst = sorted(model.fit(data).objective_ for model in models)
        what = f"NHDS, rank {rank}, a gate and shared slopes: % lost by the worst seed"
        report(what, 100 * (worst - best) / (base - best), "<= 2", f"best objective {best:.4f}")


@with_nhds
def nhds_continuous():
    """The release gets a tenth of the rows, and its time is scaled up."""
    Y = labels()
    X = np.random.default_rng(0).standard_normal((Y.shape[0], 10))
    X[:, 0] += pd.read_parquet(cohort_tables.nhds(), columns=["age_years"])["age_years"] / 10
    settings = {"rank": 32, "shared": "*", "lam": 1e-4, "n_init": 1, "max_iter": 9}

    def iteration(python, n_rows):
        with tempfile.TemporaryDirectory() as folder:
            np.save(f"{folder}/X", X[:n_rows])
            scipy.sparse.save_npz(f"{folder}/Y", Y[:n_rows])
            command = [python, "-I", HERE / "peers/one_iteration.py", folder, json.dumps(settings)]
            return float(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)

    ours = iteration(sys.executable, len(X))
    print(f"NHDS, rank 32, ten continuous predictors: an iteration takes {ours:.2f} s", flush=True)
    if RELEASE_PYTHON.exists():
        theirs = 10 * iteration(RELEASE_PYTHON, len(X) // 10)
        report("the same: speed, to the release", theirs / ours, ">= 8", f"{theirs:.1f} s")


@with_nhds
def nhds_full_codes():
    for name, (predictors, settings, _) in FORMS.items():
        data = Dataset(cohort_tables.nhds(), "dx", predictors=predictors, pooled={"dx": "dx??"})
        model, times = on_one_core(rank=32, **settings), []
        peak = peak_of(lambda: times.append(seconds(lambda: model.fit(data))))  # noqa: B023
        detail = (
            f"{times[0]:.0f} s; {len(model.classes_):,} codes; objective {model.objective_:.4f}"
        )
        report(
            f"NHDS, all codes, rank 32, {name}: GB", peak / 1e9, "<= 1", detail, model.converged_
        )


def beside(name, stride):
    """Both get one in ``stride`` of the rows. We search only if one start does worse."""
    Y = labels()[::stride]
    Y = Y[:, np.flatnonzero(Y.sum(axis=0))]
    X, mine = np.empty((Y.shape[0], 0)), []
    for n_init in (1, 8):
        model = CPTDClassifier(16, 0, smoothing=0, n_init=n_init, random_state=0)
        peak = peak_of(lambda model=model: model.fit(X, Y))
        (taken,) = medians(lambda model=model: model.fit(X, Y))
        loss = model.evaluate(X, Y).loss
        mine.append(Run(f"ours (n_init {n_init}, loss {loss:.4f})", loss, taken, peak))
    if other := peer(name, X, 1 + Y.toarray(), [16]):
        ours = mine[0] if mine[0].values <= other.values else mine[1]
        compare(f"{len(X):,} rows of NHDS, 16 classes, beside {name}", ours, [other], ">= 100")


@with_nhds
def nhds_stepmix():
    beside("stepmix", 5)


@with_nhds
def nhds_pomegranate():
    beside("pomegranate", 15)


def least_overlap(model, table):
    """Return the least, over the planted classes, of the overlap (Dice's) with their components."""
    found = model.responsibilities(Dataset(table)).argmax(axis=1)
    counts = pd.crosstab(table["planted"].to_numpy(), found).to_numpy()
    overlaps = 2 * counts / np.add.outer(counts.sum(axis=1), counts.sum(axis=0))
    matched = overlaps[linear_sum_assignment(-overlaps)]
    return matched.min() if len(matched) == len(counts) else 0.0


def killing_a_worker(progress):
    if progress.detail.startswith("round 1,"):
        shard_actors()[-1].kill()


@case
def claims():
    with tempfile.TemporaryDirectory() as folder, RayBackend(threads=1) as ray:
        simulate_claims.write(path := f"{folder}/claims.parquet", 10_000_000)
        data = Dataset(path, "codes", predictors=["age", "sex"])
        settings = {"rank": 32, "gating": True, "gate_only": "*", "lam": 1e-4, "random_state": 0}
        one, two, killed = (CPTDClassifier(**settings, backend=ray, n_workers=k) for k in (1, 2, 2))
        # This fit may compile, and watching its workers takes much of a core. It is not timed.
        with actor_peaks() as peaks, reporting_to(killing_a_worker):
            killed.fit(data)
        of_two = seconds(lambda: two.fit(data))
        of_one = seconds(lambda: one.fit(data))
        overlap = least_overlap(two, next(simulate_claims.people(250_000)))
    assert len(peaks) == 3, "no worker was replaced"
    detail = ", ".join(map(megabytes, peaks.values()))
    report("claims: a worker's largest peak, GB", max(peaks.values()) / 1e9, "<= 2", detail)
    detail = f"least δ {two.delta_[-1]:.4f}"
    report("claims: the least overlap of a planted class", overlap, ">= 0.8", detail)
    is_same = all(np.array_equal(model.intercept_, two.intercept_) for model in (one, killed))
    detail = f"{of_one:.0f} s, {of_two:.0f} s; one model, also after a killed worker: {is_same}"
    is_sound = is_same and two.converged_
    report("claims: two Ray workers against one", of_one / of_two, ">= 1.7", detail, is_sound)


@case
def claims_by_codes():
    """With equally many labels in a row, more codes should cost little."""
    times = []
    for n_codes in (500, 2000, 8000):
        with tempfile.TemporaryDirectory() as folder:
            simulate_claims.write(path := f"{folder}/claims.parquet", 2_000_000, n_codes=n_codes)
            model = on_one_core(rank=32, n_init=1, max_iter=8, tol=1e-9)
            model.fit(Dataset(path, "codes", predictors=[]))
        times.append(np.median(np.diff(model.history_["seconds"])))
    detail = ", ".join(f"{time:.2f} s" for time in times) + " at 500, 2,000 and 8,000"
    report("claims: an iteration at 16 times the codes", times[-1] / times[0], "<= 2", detail)
