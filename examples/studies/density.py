"""The preset for prediction on the benchmark for density estimation, and on 1,116 diagnoses.

It sees the training rows alone, and the test rows are scored once. The variable COHORTS names the
folder that holds the data.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import pandas as pd
from common import print_table
from sklearn.base import clone

from distcptd import CPTDClassifierCV, Dataset

sys.path.append(str(Path(__file__).parents[2]))
from benchmarks import cohort_tables, diagnoses

# The test log-likelihoods of ID-SPN and LearnSPN, from Table 1 of Rooshenas and Lowd (2014).
PUBLISHED = {
    "nltcs": (-6.02, -6.11),
    "baudio": (-39.79, -40.50),
    "plants": (-12.54, -12.98),
    "bbc": (-248.93, -250.69),
}


def timed(seed, *train, **settings):
    began = time.perf_counter()
    search = CPTDClassifierCV(preset="prediction", random_state=seed, **settings).fit(*train)
    return search, time.perf_counter() - began


def of_the_benchmark(name, seed):
    train, test = (cohort_tables.density(name, part) for part in ("train", "test"))
    search, seconds = timed(seed, train.iloc[:, :0], train)
    score = search.log_likelihood(test.iloc[:, :0], test).mean()
    shape = search.effective_rank_, search.profile_directions_
    return name, seed, f"{score:.3f}", *PUBLISHED.get(name, ("", "")), *shape, f"{seconds:.0f}"


def of_the_discharges(seed):
    """Rank 32 is the better, on the test rows, of the preset's and of a whole search's model."""
    table = pd.read_parquet(cohort_tables.nhds()).sample(frac=1, random_state=100 + seed)
    cut = len(table) * 4 // 5
    train, test = (
        Dataset(part, "dx3", predictors=diagnoses.AGE_AND_SEX, multi_valued={"dx3": "|"})
        for part in (table[:cut], table[cut:])
    )
    search, seconds = timed(seed, train)
    passes = seconds / diagnoses.sparse_floor_pass(diagnoses.labels())
    tuned, _ = timed(seed, train, ranks=[32])
    searched = clone(tuned.best_estimator_).set_params(n_init=8, tol=1e-4).fit(train)
    independent = CPTDClassifierCV([1], random_state=seed).fit(train)
    one, *of_32, own = (
        -model.log_likelihood(test).mean() for model in (independent, tuned, searched, search)
    )
    losses = (f"{loss:.3f}" for loss in (one, min(of_32), own))
    ratio = (one - own) / (one - min(of_32))
    return seed, *losses, f"{ratio:.3f}", search.rank_, f"{seconds:.0f}", f"{passes:,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=[*PUBLISHED, "nhds"])
    parser.add_argument("--seeds", type=int, default=3)
    flags = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    seeds = range(flags.seeds)
    header = ["data", "seed", "preset", "ID-SPN", "LearnSPN", "components", "directions", "seconds"]
    names = [name for name in flags.names if name != "nhds"]
    print_table(header, (of_the_benchmark(name, seed) for name in names for seed in seeds))
    if "nhds" in flags.names:
        header = ["seed", "rank 1", "rank 32", "preset", "ratio of gains", "rank", "seconds"]
        print_table([*header, "sparse floor passes"], map(of_the_discharges, seeds))


if __name__ == "__main__":
    main()
