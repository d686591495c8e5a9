"""A cohort analysis from start to end, on simulated data that is saved as a spreadsheet would.

python examples/cohort.py [FOLDER]
"""

import csv
import sys
from pathlib import Path

import numpy as np

from distcptd import CPTDClassifierCV, Dataset, bootstrap

SYMPTOMS = ["pain", "fatigue", "sleep", "mood"]


def write_cohort(path, n_rows=3000):
    """Frailty is not recorded. It raises all four symptoms, which makes them dependent."""
    rng = np.random.default_rng(0)
    age, bmi = rng.normal(55, 12, n_rows), rng.normal(27, 4, n_rows)
    smoking = rng.choice(["never", "former", "current"], n_rows)
    burden = 3 * (rng.random(n_rows) < 0.3) + (age - 55) / 20 + (smoking == "current")
    columns = {
        "id": [f"P{k:05d}" for k in range(n_rows)],
        "site": rng.choice(list("ABCDEFGH"), n_rows),
        "weight": rng.uniform(0.5, 2, n_rows).round(2),
        "age": age.round(1),
        "sex": rng.choice(["female", "male"], n_rows),
        "smoking": smoking,
        "bmi": np.where(rng.random(n_rows) < 0.1, "NA", bmi.round(1).astype(str)),
        "visit": np.datetime64("2020-01-01") + rng.integers(700, size=n_rows),
    }
    for symptom in SYMPTOMS:
        grade = np.digitize(burden + rng.logistic(size=n_rows), [1, 3])
        answers = np.array(["None", "Some", "Severe"])[grade]
        columns[symptom] = np.where(rng.random(n_rows) < 0.05, "", answers)
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        rows = (
            [str(value).replace(".", ",") for value in row]
            for row in zip(*columns.values(), strict=True)
        )
        csv.writer(file, delimiter=";").writerows([["Simulated cohort"], [], list(columns), *rows])


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    write_cohort(folder / "cohort.csv")
    cohort = Dataset(
        folder / "cohort.csv", SYMPTOMS, exclude=["id", "site"], weight="weight", where="age >= 18"
    )

    # Age and sex stay in the model whatever the penalty, and whole sites are held out.
    search = CPTDClassifierCV(
        [1, 2, 3], cv=4, rule="one_se", penalty_factor={"age": 0, "sex": 0}, random_state=0
    )
    search.fit(cohort, groups="site")
    search.save(folder / "cohort.cptd")
    print(search.summary(), end="\n\n")

    for row in search.average_effects(cohort, "age"):
        if row["level"] == "Severe":
            print(
                f"Ten years add {1000 * row['effect']:.1f} points to P(severe {row['response']})."
            )
    print()
    print(bootstrap(search, cohort, n_replicates=100, random_state=0).summary())


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "out"))
