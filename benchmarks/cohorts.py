"""Default fits and sweeps on realistic cohorts, beside those of the release where it is there.

A real cohort is skipped unless the folder that COHORTS names has its file.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks import cohort_tables
from benchmarks.measuring import case, report

HERE = Path(__file__).parent
RELEASE_PYTHON = Path(os.environ.get("RELEASE_PYTHON", HERE.parent / ".venv-release/bin/python"))
N_SEEDS = int(os.environ.get("SEEDS", 20))
N_SEEDS_OF_THE_RELEASE = 3


def runs(python, path, responses, jobs):
    """Return the outcome of each job, from a process of ``python`` that cannot see this clone."""
    command = [python, "-I", HERE / "peers/any_release.py", path, json.dumps([responses, jobs])]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def of_the_release(*arguments):
    return runs(RELEASE_PYTHON, *arguments) if RELEASE_PYTHON.exists() else []


def column(outcomes, key):
    return np.array([outcome[key] for outcome in outcomes])


def fits(name, path, responses, rank, lam, best_known, speed):
    def jobs(count):
        return [{"rank": rank, "lam": lam, "random_state": seed} for seed in range(count)]

    one, *ours = runs(sys.executable, path, responses, [{"rank": 1, "lam": lam}, *jobs(N_SEEDS)])
    theirs = of_the_release(path, responses, jobs(N_SEEDS_OF_THE_RELEASE))
    best = min(best_known, *column([*ours, *theirs], "objective"))

    def losses(outcomes):
        return 100 * (column(outcomes, "objective") - best) / (one["objective"] - best)

    seconds = column(ours, "seconds")
    converged = column(ours, "converged")
    detail = (
        f"median {np.median(losses(ours)):.2f}; best objective {best:.6f}; {converged.sum()} "
        f"converged; {np.median(seconds):.2f} s, from {seconds.min():.2f} to {seconds.max():.2f}"
    )
    what = f"{name}, rank {rank}"
    report(f"{what}: % of the gain that the worst seed loses", losses(ours).max(), "<= 1", detail)
    if theirs:
        slow = np.median(column(theirs, "seconds"))
        detail = f"{slow:.1f} s; its worst of {len(theirs)} seeds loses {losses(theirs).max():.2f}"
        report(f"{what}: speed, to the release", slow / np.median(seconds), f">= {speed}", detail)


def sweeps(name, path, responses):
    def words(run):
        return f"{run['seconds']:.1f} s, rank {run['rank']}, test loss {run['test_loss']:.5f}"

    arguments = (path, responses, [{"random_state": 0}])
    (ours,) = runs(sys.executable, *arguments)
    print(f"{name}, a default sweep: {words(ours)}, least δ {ours['least_delta']:.3f}", flush=True)
    for theirs in of_the_release(*arguments):
        speed = theirs["seconds"] / ours["seconds"]
        sound = ours["test_loss"] <= theirs["test_loss"]
        report(
            f"{name}, a default sweep: speed, to the release", speed, ">= 2", words(theirs), sound
        )


def measure(name, cohort, lam, best_known, speed=2):
    """``best_known`` has the least objective that any search has found, for each rank to fit."""
    try:
        table, responses = cohort()
    except FileNotFoundError as error:
        print(f"{name}: skipped, {error}", flush=True)
        return
    with tempfile.TemporaryDirectory() as folder:
        table.reset_index(drop=True).to_parquet(path := f"{folder}/rows.parquet")
        for rank, objective in best_known.items():
            fits(name, path, responses, rank, lam, objective, speed)
        sweeps(name, path, responses)


@case
def simulated_cohort():
    measure("simulated cohort", cohort_tables.simulated, 2e-4, {6: 2.906663})


@case
def yeast():
    measure("yeast", cohort_tables.yeast, 0.04, {4: 5.337462})


@case
def brfss():
    measure("BRFSS", cohort_tables.brfss, 2.5e-4, {4: 3.039107, 8: 3.031150})


@case
def chest_x_rays():
    measure("chest X-rays", cohort_tables.chest_x_rays, 2.5e-4, {8: 2.415186})


@case
def hsns():
    measure("HSNS", cohort_tables.hsns, 0, {6: 28.952561})


@case
def questionnaire():
    measure("HSNS with age and sex", cohort_tables.hsns_with_age_and_sex, 0, {6: 28.718150}, 3)


@case
def gss():
    measure("GSS", cohort_tables.gss, 0, {4: 2.345288})
