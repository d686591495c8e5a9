"""What the studies share: their flags, running replicates on Ray, and showing the results."""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from distcptd import RayBackend

# A replicate is small, so whole replicates are the unit of work, each on one core.
ONE_CORE = {"backend": "local", "n_workers": 1, "random_state": 0}


def parser(description, replicates):
    flags = argparse.ArgumentParser(description=description)
    flags.add_argument("--replicates", type=int, default=replicates)
    flags.add_argument("--out", type=Path, default=Path("out"), help="a folder for the plots")
    return flags


def on_ray(function, cases):
    """Return ``function(*case)`` for each case, computed by Ray's workers."""
    import ray

    def quietly(*case):
        warnings.simplefilter("ignore", UserWarning)
        return function(*case)

    ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    with RayBackend():
        task = ray.remote(quietly)
        return ray.get([task.remote(*case) for case in cases])


def yeast():
    table = pq.read_table(Path(__file__).parents[1] / "data" / "yeast.parquet")
    return np.column_stack(table.columns[:103]), np.column_stack(table.columns[103:])


def split(X, Y, seed):
    """Return the paper's 1500 training, 500 validation and 417 test rows."""
    rows = np.random.default_rng(seed).permutation(len(X))
    return [(X[part], Y[part]) for part in np.split(rows, [1500, 2000])]


def mean_and_error(values, digits=3):
    error = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return f"{np.mean(values):.{digits}f} ± {error:.{digits}f}"


def print_table(header, rows):
    for cells in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, cells)), "|", flush=True)


def save(figure, folder, name):
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / name, dpi=90)
