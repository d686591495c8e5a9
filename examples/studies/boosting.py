"""The preset for prediction against a chain of boosted trees, on real cohorts.

Both are tuned on four fifths of the rows, and scored on the rest. It needs the extra ``studies``,
and the variable COHORTS for the folder that holds the cohorts.
"""

import argparse
import sys
import time
import warnings
from pathlib import Path

import lightgbm
import numpy as np
import pandas as pd
from common import print_table

from distcptd import CPTDClassifierCV

CHAIN = {"num_leaves": 15, "learning_rate": 0.06, "verbose": -1}
COHORTS = ["brfss", "chest_x_rays_by_patient", "chest_x_rays", "yeast", "rare_diagnoses"]


def split(name, seed, by_patient=False):
    """Return X and Y of the training rows and of the test rows. A patient's number is a group."""
    sys.path.append(str(Path(__file__).parents[2]))
    from benchmarks import cohort_tables

    table, responses = getattr(cohort_tables, name)()
    rng = np.random.default_rng(seed)
    groups = cohort_tables.patients_of_x_rays() if by_patient else np.arange(len(table))
    rows = np.argsort(rng.permutation(groups.max() + 1)[groups], kind="stable")
    table = table.assign(group=groups).iloc[rows]
    parts = table[: len(table) * 4 // 5], table[len(table) * 4 // 5 :]
    dropped = [*responses, *["group"] * (not by_patient)]
    return [(part.drop(columns=dropped), part[responses]) for part in parts]


def chain(train, test, seed):
    """Return the test loss and the seconds of one model for each response, given the earlier."""
    X, Y = (pd.concat(parts) for parts in zip(train, test, strict=True))
    X = X.drop(columns="group", errors="ignore")
    X = X.apply(lambda column: column if column.dtype.kind in "if" else column.astype("category"))
    Y = Y.astype("category")
    n_rows = len(train[0])
    fitted, judging, tested = (
        slice(n_rows * 4 // 5),
        slice(n_rows * 4 // 5, n_rows),
        slice(n_rows, None),
    )
    loss = seconds = 0
    for m, name in enumerate(Y):
        features = pd.concat([X, Y.iloc[:, :m]], axis=1)
        features.columns = [f"f{j}" for j in range(features.shape[1])]
        y, n_levels = Y[name].cat.codes.to_numpy(), len(Y[name].cat.categories)
        kind = {"objective": "binary"}
        if n_levels > 2:
            kind = {"objective": "multiclass", "num_class": n_levels}
        began = time.perf_counter()
        rows, others = (lightgbm.Dataset(features[part], y[part]) for part in (fitted, judging))
        stop = lightgbm.early_stopping(30, verbose=False)
        trees = lightgbm.train(CHAIN | kind | {"seed": seed}, rows, 600, [others], callbacks=[stop])
        seconds += time.perf_counter() - began
        p = trees.predict(features[tested])
        p = p if n_levels > 2 else np.column_stack([1 - p, p])
        loss -= np.log(p[np.arange(len(p)), y[tested]]).mean()
    return loss, seconds


def compare(name, seed):
    by_patient = name.endswith("_by_patient")
    train, test = split(name.removesuffix("_by_patient"), seed, by_patient)
    groups = {"groups": "group"} if by_patient else {}
    independent = (
        CPTDClassifierCV([1], random_state=seed).fit(*train, **groups).evaluate(*test).loss
    )
    boosted, boosted_seconds = chain(train, test, seed)
    began = time.perf_counter()
    search = CPTDClassifierCV(preset="prediction", random_state=seed).fit(*train, **groups)
    seconds = time.perf_counter() - began
    loss = -search.log_likelihood(*test).mean()
    return {
        "cohort": name,
        "seed": seed,
        "rank 1": f"{independent:.4f}",
        "chain": f"{boosted:.4f}",
        "preset": f"{loss:.4f}",
        "share of the chain's gain": f"{(independent - loss) / (independent - boosted):.1%}",
        "rank": search.rank_,
        "seconds": f"{seconds:.1f}",
        "times the chain's": f"{seconds / boosted_seconds:.1f}",
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cohorts", nargs="*", default=COHORTS)
    parser.add_argument("--seeds", type=int, default=3)
    flags = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    rows = []
    for name in flags.cohorts:
        # The first fit on a machine compiles the kernels, which is not what is timed.
        X, Y = (part[:8000] for part in split(name.removesuffix("_by_patient"), 0)[0])
        CPTDClassifierCV(preset="prediction", max_rank=4).fit(X, Y)
        rows += [compare(name, seed) for seed in range(flags.seeds)]
    print_table(list(rows[0]), [row.values() for row in rows])


if __name__ == "__main__":
    main()
