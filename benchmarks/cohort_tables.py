"""The cohorts that quality and speed are judged on. docs/figures.md names their public sources.

The real ones are read from the folder that the variable COHORTS names.
"""

import os
import zipfile
from pathlib import Path

import pandas as pd

from benchmarks import simulated_cohort

YEAST = Path(__file__).parents[1] / "examples" / "data" / "yeast.parquet"


def _path(name):
    path = Path(os.environ.get("COHORTS", "cohorts")) / name
    if not path.exists():
        raise FileNotFoundError(f"{path} is absent")
    return path


def brfss():
    with zipfile.ZipFile(_path("heart_2020_cleaned.csv.zip")) as archive:
        table = pd.read_csv(archive.open("heart_2020_cleaned.csv"))
    conditions = ["HeartDisease", "Stroke", "Diabetic", "Asthma", "KidneyDisease", "SkinCancer"]
    return table, [*conditions, "DiffWalking", "GenHealth"]


def chest_x_rays():
    table = pd.read_csv(_path("Data_Entry_2017_v2020.csv.gz"))
    findings = table["Finding Labels"].str.get_dummies("|").drop(columns="No Finding")
    predictors = ["Patient Age", "Patient Gender", "View Position", "Follow-up #"]
    return table[predictors].join(findings), list(findings)


def patients_of_x_rays():
    """The number of each image's patient."""
    return pd.read_csv(_path("Data_Entry_2017_v2020.csv.gz"))["Patient ID"].to_numpy()


def hsns():
    """The complete rows of the 22 items, without predictors."""
    items = pd.read_csv(_path("hsns_dd.tsv.gz"), sep="\t", usecols=range(22))
    return items[(items > 0).all(axis=1)], list(items)


def hsns_with_age_and_sex():
    """Those of them that give an age below 100, and one of the two sexes."""
    items, responses = hsns()
    people = pd.read_csv(_path("hsns_dd.tsv.gz"), sep="\t", usecols=["age", "gender"])
    people = people[(people["age"] < 100) & people["gender"].isin([1, 2])]
    return items.join(people, how="inner"), responses


def gss():
    table = pd.read_parquet(_path("gss_abortion.parquet"))
    responses = [name for name in table if name.startswith("ab")]
    return table[["age", "educ", "year", "sex", "race", *responses]].dropna(), responses


def yeast():
    table = pd.read_parquet(YEAST)
    return table, [name for name in table if name.startswith("Class")]


def simulated():
    table, _ = simulated_cohort.simulated_cohort()
    return table.to_pandas(), simulated_cohort.RESPONSES


def rare_diagnoses():
    """19,000 discharges with age and sex, and the 41 diagnoses that follow the ten commonest."""
    table = pd.read_parquet(nhds()).sample(19_000, random_state=0).reset_index(drop=True)
    codes = table["dx3"].str.get_dummies("|")
    codes = codes[codes.sum().sort_values(ascending=False, kind="stable").index[10:51]]
    people = table[["age_years", "sex"]].astype({"age_years": float, "sex": str})
    return people.join(codes.add_prefix("dx")), [f"dx{code}" for code in codes]


def density(name, part):
    """One part, such as "train", of a data set of the benchmark for density estimation."""
    return pd.read_csv(_path(f"density/{name}.{part}.data.gz"), header=None).add_prefix("v")


def nhds():
    """The file of hospital discharges, whose diagnoses are read where they are used."""
    return _path("nhds2010.parquet")


def panel(name):
    """People's visits, as the columns id and time, and responses whose names begin with y."""
    if name == "x_rays":
        table, responses = chest_x_rays()
        people, times, responses = patients_of_x_rays(), table["Follow-up #"], table[responses]
    else:
        file, time, pattern = {
            "lsay": ("lsay_3wave.csv", "grade", "^(math|sci)"),
            "rlms": ("rlms.csv", "time", "^value"),
            "gss": ("gss_panels.parquet", "wave", "^(ab|spk|col|lib|con)"),
        }[name]
        table = (pd.read_csv if file.endswith(".csv") else pd.read_parquet)(_path(file))
        people, times, responses = table["id"], table[time], table.filter(regex=pattern)
    return responses.add_prefix("y_").assign(id=people, time=times)
