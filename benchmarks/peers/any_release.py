"""python any_release.py TABLE JSON: time jobs with whichever distcptd this Python has.

The JSON holds the responses and a list of jobs, each a dictionary of settings. One with a rank is a
fit to all rows. One without is a sweep on four fifths, which the last fifth then scores.
"""

import json
import sys
import time
import warnings

import numpy as np
import pyarrow.parquet as pq

from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset


def timed(estimator, data):
    began = time.perf_counter()
    estimator.fit(data)
    return {
        "seconds": time.perf_counter() - began,
        "objective": estimator.objective_,
        "converged": bool(estimator.converged_),
    }


def run(table, responses, settings):
    if "rank" in settings:
        return timed(CPTDClassifier(**settings, backend="local"), Dataset(table, responses))
    is_test = np.random.default_rng(0).random(len(table)) < 0.2
    search = CPTDClassifierCV(**settings, backend="local")
    outcome = timed(search, Dataset(table.filter(~is_test), responses))
    test_loss = search.evaluate(Dataset(table.filter(is_test), responses)).loss
    return outcome | {
        "rank": search.rank_,
        "test_loss": test_loss,
        "least_delta": search.delta_[-1],
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    table = pq.read_table(sys.argv[1])
    responses, jobs = json.loads(sys.argv[2])
    compiling = {"rank": 2, "lam": 0.01, "n_init": 2, "max_iter": 3, "random_state": 0}
    print(json.dumps([run(table, responses, job) for job in [compiling, *jobs]][1:]))
