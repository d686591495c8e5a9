"""Write symptoms.csv: a simulated health survey with three kinds of people."""

import csv
from pathlib import Path

import numpy as np
from scipy.special import ndtr, softmax

# The chance of each symptom among the well, the physically ill, and the distressed.
SYMPTOMS = {
    "pain": (0.10, 0.80, 0.30),
    "stiffness": (0.08, 0.75, 0.15),
    "breathless": (0.05, 0.55, 0.15),
    "fatigue": (0.15, 0.70, 0.75),
    "insomnia": (0.12, 0.30, 0.80),
    "worry": (0.10, 0.20, 0.85),
    "low_mood": (0.05, 0.25, 0.75),
}


def columns(n_sites=120, site_size=25):
    rng = np.random.default_rng(0)
    site = np.arange(n_sites).repeat(site_size)
    n_rows = len(site)
    age = rng.integers(25, 86, n_rows)
    female = rng.random(n_rows) < 0.5
    smoking = rng.choice(["never", "former", "current"], n_rows, p=[0.55, 0.25, 0.2])
    physical = -0.9 + 0.04 * (age - 55) + 0.7 * (smoking == "current")
    distressed = -1.6 - 0.02 * (age - 55) + 0.6 * female + 0.5 * (smoking == "current")
    shares = softmax(np.column_stack([np.zeros(n_rows), physical, distressed]), axis=1)
    # People of one site tend to be of one kind.
    luck = ndtr(0.3 * rng.standard_normal(n_sites)[site] + 0.91**0.5 * rng.standard_normal(n_rows))
    kind = (shares.cumsum(axis=1)[:, :2] < luck[:, None]).sum(axis=1)
    table = {
        "region": site // 10 + 1,
        "site": site % 10 + 1,
        "weight": rng.integers(50, 150, n_rows),
        "age": age,
        "sex": np.where(female, "female", "male"),
        "smoking": smoking,
    }
    for name, chances in SYMPTOMS.items():
        answers = np.where(rng.random(n_rows) < np.array(chances)[kind], "yes", "no")
        table[name] = np.where(rng.random(n_rows) < 0.02, "", answers)
    table["visits"] = rng.poisson(np.array([2, 6, 4])[kind])
    table["admitted"] = (rng.random(n_rows) < np.array([0.04, 0.2, 0.08])[kind]).astype(int)
    return table


if __name__ == "__main__":
    table = columns()
    with Path(__file__).with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([table, *zip(*table.values(), strict=True)])
