"""Standard errors against the fit that they are for: their time, and the driver's memory."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import cohort_tables
from benchmarks.measuring import case, medians, megabytes, peak_of, report
from distcptd import CPTDClassifier, Dataset, RayBackend, infer, simulate


def _simulated(n_rows, sigma):
    """Rank 3, 20 predictors and eight responses of three levels make 1,010 parameters."""
    shape = {"n_predictors": 20, "n_relevant": 20, "n_responses": 8, "n_levels": 3}
    return simulate(n_rows, rank=3, sigma=sigma, random_state=0, **shape)[:2]


def _against_its_fit(name, X, Y, clusters):
    model = CPTDClassifier(3, 0, random_state=0, backend="local")
    count = infer(model.fit(X, Y), X, Y).statistics["n_parameters"]
    fitting, *times = medians(
        lambda: model.fit(X, Y),
        lambda: infer(model, X, Y),
        lambda: infer(model, X, Y, clusters=clusters),
    )
    for kind, taken in zip(("observed", "clustered"), times, strict=True):
        detail = f"{taken:.1f} s and {fitting:.1f} s; {count:,} parameters"
        report(f"{name}: infer ({kind}) over its fit", taken / fitting, "<= 1", detail)


@case
def a_million_rows():
    for sigma in (0.3, 2):
        clusters = np.arange(10**6) // 100
        _against_its_fit(f"sigma {sigma}", *_simulated(10**6, sigma), clusters)


@case
def brfss_to_a_million_rows():
    """Rows are drawn with replacement, and BMI is jittered, so that they stay distinct."""
    table, responses = cohort_tables.brfss()
    table = table.sample(10**6, replace=True, random_state=0, ignore_index=True)
    table["BMI"] += np.random.default_rng(0).uniform(-0.005, 0.005, len(table))
    table = table.astype(dict.fromkeys(table.select_dtypes(exclude="number"), "category"))
    clusters = np.arange(10**6) // 100
    _against_its_fit("BRFSS", table.drop(columns=responses), table[responses], clusters)


@case
def memory_of_the_driver():
    """Each cluster has two rows, far apart, so nearly all span the two workers."""
    peaks = []
    with tempfile.TemporaryDirectory() as folder, RayBackend() as backend:
        for n_rows in (250_000, 1_000_000):
            X, Y = _simulated(n_rows, 0.3)
            table = pd.DataFrame(np.c_[X, Y]).rename(columns=lambda k: f"{'xy'[k >= 20]}{k}")
            table.assign(pair=table.index % (n_rows // 2)).to_parquet(Path(folder, f"{n_rows}.pq"))
        del X, Y, table
        for n_rows in (250_000, 250_000, 1_000_000):
            data = Dataset(Path(folder, f"{n_rows}.pq"), "y*", exclude="pair")
            model = CPTDClassifier(3, 0, random_state=0, backend=backend, n_workers=2).fit(data)
            peaks.append(peak_of(lambda: infer(model, data, clusters="pair")))  # noqa: B023
    detail = f"{megabytes(peaks[1])} and {megabytes(peaks[2])}"
    report(
        "driver's peak, at four times the rows and clusters", peaks[2] / peaks[1], "<= 1.1", detail
    )
