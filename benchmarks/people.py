"""People over time: published panels, peers, the cost of a pass, coverage, scale and prediction."""

import tempfile
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.optimize import linear_sum_assignment
from scipy.special import expit

from benchmarks import cohort_tables
from benchmarks.against_peers import peer
from benchmarks.measuring import case, medians, megabytes, peak_of, report, seconds, time_from
from benchmarks.probes import problem_of
from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset, RayBackend, compare_ranks, infer
from distcptd.engine.shards import arrange
from distcptd.kernels.requests import EStep

CHAIN = {"subject": "id", "time": "time"}


def data_of(table):
    return Dataset(table, "y*", predictors=[])


def truth_of(rank, n_conditions):
    """Return each state's chances of the conditions, and the transition matrix."""
    rng = np.random.default_rng(0)
    chances = expit(rng.normal(-2.5, 1, n_conditions) + rng.normal(0, 1.5, (rank, n_conditions)))
    return chances, 0.7 * np.eye(rank) + 0.3 * rng.dirichlet(np.full(rank, 2), rank)


def drawn(n_people, n_times, truth, seed=0):
    """Return a table of people's rows, in a random order."""
    rng, (chances, matrix) = np.random.default_rng(seed), truth
    states = [rng.integers(len(matrix), size=n_people)]
    while len(states) < n_times:
        edges = matrix.cumsum(axis=1)[states[-1], :-1]
        states.append((rng.random((n_people, 1)) > edges).sum(axis=1))
    order = rng.permutation(n_people * n_times)
    state = np.concatenate(states)[order]
    ys = {f"y{m}": np.int8(rng.random(len(state)) < own[state]) for m, own in enumerate(chances.T)}
    return pa.table({"id": order % n_people, "time": order // n_people} | ys)


def order_of(model, chances):
    """Return the model's component for each true state."""
    fitted = expit(model.intercept_[:, 1::2] - model.intercept_[:, ::2])
    return linear_sum_assignment(np.abs(chances[:, None] - fitted).sum(axis=2))[1]


@case
def published_panels():
    of_lmest = {1: (-14943.73, 4), 2: (-13921.09, 11), 3: (-13557.20, 20), 4: (-13392.93, 31)}
    cases = [("lsay", "by_step", 4, (-36040.640, 67))]
    cases += [("rlms", "constant", *pair) for pair in of_lmest.items()]
    for name, transitions, rank, (published, n_parameters) in cases:
        data, fits = data_of(cohort_tables.panel(name)), []
        for seed in range(10):
            settings = {"transitions": transitions, "smoothing": 0, "random_state": seed}
            fits.append(CPTDClassifier(rank, 0, **CHAIN, **settings).fit(data))
        worst = min(fit.log_likelihood(data).sum() for fit in fits)
        (count,) = compare_ranks(data, ranks=[rank], **CHAIN, **settings)["n_parameters"]
        what = f"{name}, rank {rank}: the worst of ten seeds, below the published"
        detail = f"{worst:.3f}, with {count} parameters"
        report(what, published - worst, "<= 0.01", detail, count == n_parameters)


def beside(name, table, rank, peers, **settings):
    """Time one start and the default search against one start of each peer.

    All take the complete rows as one visit after another. Our ``tol`` is lowered until we are
    within 0.1 of the best peer, at which change pomegranate stops.
    """
    table = table.dropna().sort_values(["id", "time"])
    table = table[table.duplicated("id", keep=False)]  # pomegranate fails on a chain of one
    data = data_of(table.assign(time=table.groupby("id").cumcount()))
    codes = 1 + table.filter(regex="^y").apply(lambda y: pd.factorize(y, sort=True)[0])
    people = pd.factorize(table["id"])[0][:, None]
    if not (runs := [run for other in peers if (run := peer(other, people, codes, [rank]))]):
        return
    print("; ".join(f"{r.name} {r.seconds:.3g} s, {r.values[0]:.3f}" for r in runs))
    for what, search in {"one start": {"n_init": 1}, "the default search": {}}.items():
        for tol in (1e-5, 1e-6, 1e-7):
            model = CPTDClassifier(rank, 0, smoothing=0, tol=tol, **search, **settings)
            ours = model.set_params(random_state=0).fit(data).log_likelihood(data).sum()
            if is_as_good := all(ours > run.values[0] - 0.1 for run in runs):
                break
        (taken,) = medians(lambda model=model: model.fit(data), repeats=5)
        speed, detail = min(r.seconds for r in runs) / taken, f"{taken:.2f} s, {ours:.3f}, {tol=}"
        report(f"{name}, rank {rank}: speed of {what}", speed, ">= 50", detail, is_as_good)


@case
def one_class_a_person():
    table = cohort_tables.panel("lsay").dropna()
    people, codes = table[["id"]], 1 + table.filter(regex="^y")
    if run := peer("flexmix.people", people, codes, [3]):
        model = CPTDClassifier(3, 0, subject="id", smoothing=0, random_state=0).fit(data_of(table))
        gap = abs(model.log_likelihood(data_of(table)).sum() - run.values[0])
        report("LSAY, rank 3: the distance from flexmix", gap, "<= 0.01", f"{run.values[0]:.3f}")


@case
def chains_against_peers():
    both = ["depmixS4", "pomegranate.chain"]
    beside("LSAY", cohort_tables.panel("lsay"), 4, both, **CHAIN)
    beside("RLMS", cohort_tables.panel("rlms"), 4, both, **CHAIN)
    # depmixS4 is far the slower on these.
    beside("chest X-rays", cohort_tables.panel("x_rays"), 5, both[1:], **CHAIN)
    beside("simulated", drawn(100_000, 5, truth_of(10, 60)).to_pandas(), 10, both[1:], **CHAIN)


def one_pass(stack, model, data, merges=True):
    with mock.patch.object(arrange, "merged", arrange.merged if merges else lambda rows: rows):
        runner, problem = stack.enter_context(problem_of(model.fit(data), data))
    logits = problem.parameterization.expand(problem.params(model._model.mixture))
    return lambda: runner.sums([EStep(problem.subset, logits, problem.n_columns)])


@case
def a_pass_over_people():
    tables = {"simulated": (drawn(200_000, 5, truth_of(10, 60)), 10)}
    for name, rank in {"gss": 6, "lsay": 4, "x_rays": 5}.items():
        tables[name] = cohort_tables.panel(name), rank
    for name, (table, rank) in tables.items():
        usual = {"rank": rank, "lam": 0, "n_init": 1, "n_workers": 1, "random_state": 0}
        chain, plain = CPTDClassifier(**usual, **CHAIN), CPTDClassifier(**usual)
        with ExitStack() as stack:
            ways = (chain, True), (plain, False), (plain, True)
            passes = [one_pass(stack, model, data_of(table), merges) for model, merges in ways]
            ours, unmerged, merged = medians(*passes, repeats=101)
        detail = f"{1000 * ours:.2f} ms; {ours / merged:.2f} once equal rows are merged"
        report(f"{name}: a pass, in those of the plain mixture", ours / unmerged, "<= 1.5", detail)


@case
def coverage_of_transitions():
    truth, covers = truth_of(3, 12), []
    for seed in range(200):
        table = drawn(2000, 4, truth, seed).to_pandas().sample(frac=0.8, random_state=seed)
        model = CPTDClassifier(3, 0, **CHAIN, n_init=2, random_state=seed).fit(data_of(table))
        found, order = infer(model, data_of(table)).tables["transitions"], order_of(model, truth[0])
        low, high = (
            np.reshape(found[end], (3, 3))[np.ix_(order, order)] for end in ("low", "high")
        )
        covers.append((low < truth[1]) & (truth[1] < high))
    cells = np.mean(covers, axis=0)
    detail = f"{cells.mean():.3f}; single cells {cells.min():.3f} to {cells.max():.3f}"
    report("coverage of transitions, points from 95%", abs(100 * cells.mean() - 95), "<= 2", detail)


@case
def a_million_people():
    truth = truth_of(10, 60)
    with tempfile.TemporaryDirectory() as folder, RayBackend(threads=1) as ray:

        def written(n_people):
            table = drawn(n_people, 5, truth)
            for k, start in enumerate(range(0, len(table), size := len(table) // 16)):
                pq.write_table(table.slice(start, size), f"{folder}/{n_people}-{k}.parquet")
            return data_of(f"{folder}/{n_people}-*.parquet")

        def model(n_workers):
            return CPTDClassifier(10, 0, **CHAIN, backend=ray, n_workers=n_workers, random_state=0)

        small, large, fitted = written(250_000), written(1_000_000), model(2)
        low, high = (peak_of(lambda data=data: fitted.fit(data)) for data in (small, large))
        rounds = [[time_from("Scanning", model(n), large) for n in (1, 2)] for _ in range(3)]
    (one, two), order = np.median(rounds, axis=0), order_of(fitted, truth[0])
    error = np.abs(fitted.transition_matrix_[np.ix_(order, order)] - truth[1]).max()
    report("1,000,000 people: the worst transition's error, in points", 100 * error, "<= 0.5")
    report("two one-core workers, to one", one / two, ">= 1.7", f"{one:.1f} s, {two:.1f} s")
    report("the driver's peak, to that at 250,000", high / low, "<= 1.1", megabytes(high))


@case
def the_next_visit():
    """The loss of new people's later visits. A sweep on the other people chooses each model."""
    for name in ("gss", "x_rays"):
        table = cohort_tables.panel(name).sort_values(["id", "time"])
        table = table.dropna(subset=(responses := list(table.filter(regex="^y"))), how="all")
        earlier = table.groupby("id")[responses].shift().astype(object).fillna("none").astype(str)
        table = table.join(earlier.add_prefix("last_"))
        is_later = table.duplicated("id")
        ways = {
            "plain": ({}, [], True),
            "last visit": ({"preset": "prediction"}, ["last_*"], is_later),
            "one class": ({"subject": "id"}, [], True),
            "chain": (CHAIN, [], True),
        }
        for seed in range(3):
            people = table["id"].drop_duplicates().sample(frac=0.2, random_state=seed)
            is_test, found = table["id"].isin(people), []
            for way, (settings, predictors, is_used) in ways.items():
                train = Dataset(table[~is_test & is_used], "y*", predictors=predictors)
                model = CPTDClassifierCV(**settings, cv=0.2, random_state=seed)
                taken = seconds(partial(model.fit, train, groups="id"))
                of_rows = model.log_likelihood(Dataset(table[is_test]))
                loss = -of_rows[is_later[is_test]].mean()
                found.append(f"{way} {loss:.4f} (rank {model.rank_}, {taken:.0f} s)")
            print(f"{name}, split {seed}:", "; ".join(found), flush=True)
