"""Write panel.csv: a simulated cohort whose people move between three kinds of health, or die."""

import csv
from pathlib import Path

import numpy as np
from scipy.special import softmax

# The chance of each symptom among the well, the ailing and the frail.
SYMPTOMS = {
    "pain": (0.10, 0.75, 0.70),
    "fatigue": (0.10, 0.65, 0.85),
    "insomnia": (0.15, 0.70, 0.45),
    "falls": (0.03, 0.10, 0.70),
    "forgetful": (0.08, 0.15, 0.75),
    "needs_help": (0.02, 0.10, 0.85),
}
START = (0.6, 0.28, 0.12)
# From each kind to each, and to death, at the age of 70.
MOVES = ((0.82, 0.12, 0.04, 0.02), (0.15, 0.65, 0.15, 0.05), (0.03, 0.1, 0.67, 0.2))
# A year of age adds this to the log odds of moving to a worse state, rather than staying.
AGEING = 0.05
YEARS = range(2012, 2022, 2)


def rows_of(person, rng):
    """One in five joins late, and one visit in ten is missed. Each death is known."""
    years = YEARS[rng.choice(3, p=[0.8, 0.1, 0.1]) :]
    born, state = years[0] - rng.integers(55, 81), rng.choice(3, p=START)
    for year in years:
        if year > years[0]:
            lift = AGEING * (year - born - 70) * (np.arange(4) > state)
            state = rng.choice(4, p=softmax(np.log(MOVES[state]) + lift))
        if state == 3:
            yield [person, year, year - born, 1, *[""] * len(SYMPTOMS)]
            return
        if year == years[0] or rng.random() > 0.1:
            answers = [int(rng.random() < chances[state]) for chances in SYMPTOMS.values()]
            yield [person, year, year - born, 0, *answers]


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    rows = [row for person in range(1, 2001) for row in rows_of(person, generator)]
    with Path(__file__).with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        header = ["id", "year", "age", "died", *SYMPTOMS]
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
