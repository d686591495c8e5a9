"""The pool of actors, and warm starts, on the yeast data."""

import pyarrow.parquet as pq

from benchmarks.measuring import YEAST, case, medians, report
from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset, RayBackend

DATA = Dataset(YEAST, "Class*")


def two_actors_against_one(what, repeats, **grid):
    """The times include the actors' start."""

    def sweep(n_workers):
        search = CPTDClassifierCV(**grid, random_state=0, backend=ray, n_workers=n_workers)
        return lambda: search.fit(DATA)

    with RayBackend() as ray:
        one, two = medians(sweep(1), sweep(2), repeats=repeats)
    detail = f"{one:.0f} s, {two:.0f} s"
    report(f"yeast, {what}: speed of two pool actors, to one", one / two, ">= 1.7", detail)


@case
def pool():
    two_actors_against_one("ranks 1, 2, 4 and 8", 3, ranks=[1, 2, 4, 8])
    two_actors_against_one("the default sweep", 1)


@case
def warm_path():
    data, lams = Dataset(pq.read_table(YEAST), "Class*"), [0.1 * 0.8**k for k in range(12)]

    def warm():
        CPTDClassifierCV([4], lams, cv="bic", random_state=0, backend="local").fit(data)

    def cold():
        for lam in lams:
            CPTDClassifier(4, lam, random_state=0, backend="local").fit(data)

    path, fits = medians(warm, cold)
    report(
        "yeast, rank 4: a warm path of 12, to the fits from cold",
        path / fits,
        "<= 0.333",
        f"{path:.1f} s, {fits:.1f} s",
    )
