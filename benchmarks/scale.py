"""Sparse, wide, long and distributed data."""

import tempfile
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq
import scipy.sparse

from benchmarks.core import model
from benchmarks.measuring import (
    actor_peaks,
    case,
    medians,
    peak_of,
    report,
    resident,
    seconds,
    time_from,
)
from benchmarks.probes import loaded
from distcptd import CPTDClassifier, Dataset, RayBackend, simulate
from distcptd.engine.backends.placement import Placement
from distcptd.jobs.predict import open_for_prediction, write_predictions
from distcptd.jobs.running.execution import Execution
from distcptd.settings.prediction import PredictionSettings


def fit_and_peak(estimator, X, Y):
    taken = []
    peak = peak_of(lambda: taken.append(seconds(lambda: estimator.fit(X, Y))))
    return peak, f"{taken[0]:.0f} s, {len(estimator.selected_features_)} predictors selected"


@case
def sparse():
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((100_000, 50_000), density=0.001, format="csr", rng=rng)
    truth = simulate(1, n_predictors=200, n_relevant=200, sigma=6, random_state=0).truth
    Y = truth.sample(X[:, :200], random_state=0)
    peak, detail = fit_and_peak(CPTDClassifier(2, 0.009, random_state=0), X, Y)
    report("100,000 x 50,000 at 0.1%: the process's peak, GB", peak / 1e9, "<= 0.9", detail)


@case
def wide():
    CPTDClassifier(2, 0.1, random_state=0).fit(*simulate(300, random_state=0)[:2])
    X, Y, _ = simulate(1000, n_predictors=50_000, sigma=2, random_state=0)
    idle = resident() - X.nbytes
    peak, detail = fit_and_peak(CPTDClassifier(2, 0.08, random_state=0), X, Y)
    report(
        "1,000 x 50,000: peak above idle, X included, in data sizes",
        (peak - idle) / X.nbytes,
        "<= 2.8",
        detail,
    )


@case
def one_text_file():
    X, Y, _ = simulate(1_000_000, n_predictors=20, random_state=0)
    table = pa.table({f"x{j}": x.round(4) for j, x in enumerate(X.T)})
    fitted = CPTDClassifier(2, 0.01, random_state=0).fit(table[:9999], Y[:9999])._model
    with tempfile.TemporaryDirectory() as folder, RayBackend(threads=1) as ray:
        for name in ("rows.csv", "rows.csv.gz"):
            with pa.output_stream(f"{folder}/{name}") as file:  # it compresses by the suffix
                pyarrow.csv.write_csv(table, file)

        def predict(name, n_workers):
            """The time leaves out the workers' start, and the first answer."""
            marks = []
            job = open_for_prediction(fitted, Dataset(f"{folder}/{name}"), PredictionSettings())
            execution = Execution(Placement(ray, n_workers), lambda _: marks.append(time.time()))
            write_predictions(fitted, *job, f"{folder}/out.parquet", execution)
            return time.time() - marks[1]

        runs = [("rows.csv", 1), ("rows.csv", 2), ("rows.csv.gz", 2)]
        one, two, gzipped = np.median([[predict(*run) for run in runs] for _ in range(3)], axis=0)
    detail = f"{one:.1f} s and {two:.1f} s"
    report("predicting for one CSV file: two Ray workers against one", one / two, ">= 1.6", detail)
    report("the same, with the file gzipped for the two", one / gzipped, ">= 1", f"{gzipped:.1f} s")


@case
def larger_than_memory():
    with tempfile.TemporaryDirectory() as folder:
        data = simulate(20_000_000, rank=3, random_state=0, out=folder, backend="local").X
        streamed, held = model(backend=RayBackend(memory="1GB"), n_workers=2), model()
        with RayBackend(), actor_peaks() as peaks:
            slow = seconds(lambda: streamed.fit(data))
        fast = seconds(lambda: held.fit(data))
    difference = np.abs(streamed.coef_ - held.coef_).max()
    detail = f"{slow:.0f} s, in memory {fast:.0f} s; coefficients differ by {difference:g}"
    report(
        "20,000,000 x 100, 1 GB a worker: a worker's peak, GB",
        max(peaks.values()) / 1e9,
        "<= 1",
        detail,
    )


@case
def rows():
    with tempfile.TemporaryDirectory() as folder:
        small = simulate(1_000_000, rank=3, random_state=0, out=f"{folder}/small").X
        large = simulate(10_000_000, rank=3, random_state=0, out=f"{folder}/large").X
        short, long = medians(lambda: model().fit(small), lambda: model().fit(large))
    report(
        "a fit to 10,000,000 rows, to one to 1,000,000",
        long / short,
        "<= 11",
        f"{long:.1f} s, {short:.1f} s",
    )


@case
def loading():
    def load():
        with loaded(model(backend="local"), Dataset(path, "y*")):
            pass

    X, Y, _ = simulate(1_000_000, rank=3, random_state=0)
    names = [f"x{j}" for j in range(100)] + [f"y{m}" for m in range(4)]
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/rows.parquet"
        pq.write_table(pa.table([*X.T, *Y.T], names), path)
        ours, bare = medians(load, lambda: pq.read_table(path), repeats=5)
    report(
        "loading Parquet, to pyarrow's bare read",
        ours / bare,
        "<= 2",
        f"{ours:.2f} s, {bare:.2f} s",
    )


@case
def workers():
    with tempfile.TemporaryDirectory() as folder, RayBackend(threads=1) as ray:
        data = simulate(4_000_000, rank=3, random_state=0, out=folder, backend="local").X
        places = ((ray, 1), (ray, 2), ("local", 2))
        rounds = [
            [time_from("Scanning", model(backend=b, n_workers=n), data) for b, n in places]
            for _ in range(5)
        ]
    one, two, here = np.median(rounds, axis=0)
    report(
        "4,000,000 x 100: speed of two one-core workers, to one",
        one / two,
        ">= 1.6",
        f"{one:.1f} s, {two:.1f} s",
    )
    report("their time, to that of two threads in-process", two / here, "<= 1.25", f"{here:.1f} s")
