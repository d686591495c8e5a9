"""Write a simulated table of insurance claims: a row for each person, with a list of codes.

    python simulate_claims.py claims.parquet 100000

Each person is in one planted class, which the column `planted` names. A class has a dozen codes of
its own, and everyone may have any code by chance. Classes differ in age and sex too.
"""

import argparse
import itertools

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

LEAST_SHARE = 0.005
OWN_CODES = 12
ROWS_IN_A_GROUP = 250_000


def planted_classes(n_classes, n_codes, rng):
    """Return the classes' shares (R,), and each one's probability (R, M) of each code."""
    shares = 0.87 ** np.arange(n_classes) - 0.87 ** (n_classes - 1)
    shares = LEAST_SHARE + shares * (1 - n_classes * LEAST_SHARE) / shares.sum()
    by_chance = rng.permutation(1 / (np.arange(n_codes) + 10))
    probabilities = np.outer(rng.uniform(2, 5, n_classes), by_chance / by_chance.sum())
    for own in probabilities:
        codes = rng.choice(n_codes, OWN_CODES, replace=False, p=by_chance / by_chance.sum())
        own[codes] += rng.uniform(0.1, 0.5, OWN_CODES)
    return shares, probabilities


def people(n_rows, n_classes=32, n_codes=2000, seed=0):
    """Yield the table in parts."""
    rng = np.random.default_rng(seed)
    shares, probabilities = planted_classes(n_classes, n_codes, rng)
    mean_age, women = rng.uniform(25, 75, n_classes), rng.uniform(0.2, 0.8, n_classes)
    names = pa.array([f"{chr(65 + k % 26)}{k // 26:02}" for k in range(n_codes)])
    # A code is billed a Poisson number of times, so that it is present with its probability.
    edges = np.append(0, -np.log1p(-probabilities).cumsum())
    firsts, rates = edges[:-1:n_codes], np.diff(edges[::n_codes])
    for start in range(0, n_rows, ROWS_IN_A_GROUP):
        planted = rng.choice(n_classes, min(ROWS_IN_A_GROUP, n_rows - start), p=shares)
        lengths = rng.poisson(rates[planted])
        owners = planted.repeat(lengths)
        places = firsts[owners] + rates[owners] * rng.random(len(owners))
        codes = (np.searchsorted(edges, places, "right") - 1) % n_codes
        offsets = np.append(0, lengths.cumsum()).astype(np.int32)
        yield pa.table(
            {
                "person": start + np.arange(len(planted)),
                "age": rng.normal(mean_age[planted], 15).clip(0, 99).round(),
                "sex": np.where(rng.random(len(planted)) < women[planted], "female", "male"),
                "codes": pa.ListArray.from_arrays(offsets, names.take(codes)),
                "planted": planted + 1,
            }
        )


def write(path, n_rows, **options):
    parts = people(n_rows, **options)
    first = next(parts)
    with pq.ParquetWriter(path, first.schema) as writer:
        for part in itertools.chain([first], parts):
            writer.write_table(part)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("path")
    parser.add_argument("n_rows", type=int)
    parser.add_argument("--n-classes", type=int, default=32)
    parser.add_argument("--n-codes", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    write(**vars(parser.parse_args()))
