"""Seeded runs in which something is killed at a random moment must give the undisturbed model.

It starts a Ray cluster of a head and two nodes, so run it under ``.ci/isolated``. ``SOAK_RUNS``
is the number of runs or a range such as 40-45, which repeats those seeds. ``SOAK_VICTIM`` keeps
only the runs that kill a worker, a node or a driver.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.measuring import YEAST, case, report
from benchmarks.probes import dask_workers, shard_actors
from distcptd import CPTDClassifier, CPTDClassifierCV, Dataset, load
from tests.servers import RayNodes, is_isolated, kill_tree

JOBS = {
    "fit": (["--rank", "3", "--lam", "0.02", "--n-init", "2"], CPTDClassifier(3, 0.02, n_init=2)),
    "sweep": (
        ["--ranks", "1,2", "--lams", "6", "--cv", "2", "--n-init", "2"],
        CPTDClassifierCV([1, 2], 6, cv=2, n_init=2),
    ),
}
VICTIMS = [
    ("worker", "ray"),
    ("node", "ray"),
    ("driver", "ray"),
    ("worker", "dask"),
    ("driver", "local"),
]
MOST_SECONDS = 600


class Run:
    """One command, with a checkpoint, in a folder of its own."""

    def __init__(self, cluster, folder, job, backend, seed):
        self.cluster, self.job, self.backend, self.seed = cluster, job, backend, seed
        self.out, self.log = Path(folder, "out"), Path(folder, "log")
        self.checkpoint = Path(folder, "checkpoint")
        self.command = [
            *(sys.executable, "-m", "distcptd", job, YEAST, "--responses", "Class*", *JOBS[job][0]),
            *("--seed", str(seed), "--out", self.out, "--checkpoint", self.checkpoint),
            *("--backend", backend, "--n-workers", "2"),
            *("--address", cluster.address) * (backend == "ray"),
        ]

    def start(self):
        """Start the driver, and return once it has begun to read or to start its workers."""
        known = self.log.stat().st_size if self.log.exists() else 0
        with self.log.open("a") as log:
            variables = os.environ | self.cluster.variables
            self.driver = subprocess.Popen(self.command, env=variables, stdout=log, stderr=log)
        while self.log.stat().st_size == known and self.driver.poll() is None:
            time.sleep(0.01)

    def begin(self, victim):
        """Start, and return when there is something to lose: for a driver, its first checkpoint."""
        self.start()
        while victim == "driver" and not self.checkpoint.exists() and self.driver.poll() is None:
            time.sleep(0.01)

    def kill(self, victim, rng):
        """Kill the victim as soon as there is one. Return False if the job ended first."""
        while self.driver.poll() is None:
            if victim == "driver":
                kill_tree(self.driver)
                self.start()
                return True
            if victim == "node":
                alive = [node for node in self.cluster.nodes[1:] if node.poll() is None]
                kill_tree(alive[rng.integers(len(alive))])
                self.cluster.worker()  # as an autoscaler would
                return True
            if (
                workers := shard_actors()
                if self.backend == "ray"
                else dask_workers(self.driver.pid)
            ):
                with suppress(psutil.NoSuchProcess):
                    workers[rng.integers(len(workers))].kill()
                    return True
            time.sleep(0.05)
        return False

    def finish(self):
        with suppress(subprocess.TimeoutExpired):
            self.driver.wait(MOST_SECONDS)
        kill_tree(self.driver)
        return self.driver.returncode == 0

    def is_undisturbed(self):
        """Whether the model is, to the last bit, that of a run in this process."""
        expected = JOBS[self.job][1].set_params(random_state=self.seed, backend="local")
        expected.fit(Dataset(YEAST, "Class*"))
        found = load(self.out / "best.cptd" if self.job == "sweep" else self.out)
        names = ("coef_", "intercept_", "delta_", "objective_")
        return all(np.array_equal(getattr(found, n), getattr(expected, n)) for n in names)


def _seconds_at_work(cluster, job, backend, victim):
    """Return the time from a run's beginning to its output."""
    with tempfile.TemporaryDirectory() as folder:
        (run := Run(cluster, folder, job, backend, 0)).begin(victim)
        began = time.time()
        assert run.finish(), run.log.read_text()
        return run.out.stat().st_mtime - began


def _disturbed_run(cluster, seed, lengths):
    """Return what was killed, whether the model is right, and whether anything had to recover."""
    rng = np.random.default_rng(seed)
    victim, backend = VICTIMS[seed % len(VICTIMS)]
    job = list(JOBS)[seed % len(JOBS)]
    if (kind := (job, backend, victim)) not in lengths:
        lengths[kind] = _seconds_at_work(cluster, *kind)
    while True:
        with tempfile.TemporaryDirectory() as folder:
            (run := Run(cluster, folder, job, backend, seed)).begin(victim)
            time.sleep(moment := rng.uniform(0, lengths[kind]))
            is_written = (run.out / "best.cptd" if job == "sweep" else run.out).exists()
            was_killed = not is_written and run.kill(victim, rng)
            has_ended = run.finish()
            if not was_killed and has_ended:
                continue  # too late: draw another moment
            is_right = has_ended and run.is_undisturbed()
            log = run.log.read_text()
            if not is_right:
                print(
                    f"Seed {seed}: {job}, {backend} {victim} killed at {moment:.1f} s\n{log}",
                    flush=True,
                )
            return f"{backend} {victim}", is_right, "Replacing the" in log or "Resuming" in log


@case
def soak():
    if not is_isolated():
        print("Skipped: the soak needs a network of its own. Run it under .ci/isolated.")
        return
    first, _, last = os.environ.get("SOAK_RUNS", "100").rpartition("-")
    seeds = range(int(first), int(last) + 1) if first else range(int(last))
    seeds = [s for s in seeds if os.environ.get("SOAK_VICTIM", "") in VICTIMS[s % len(VICTIMS)][0]]
    runs, right, recovered, lengths = Counter(), Counter(), Counter(), {}
    with RayNodes() as cluster:
        cluster.head(), cluster.worker(), cluster.worker()
        for seed in seeds:
            victim, is_right, did_recover = _disturbed_run(cluster, seed, lengths)
            runs[victim] += 1
            right[victim] += is_right
            recovered[victim] += did_recover
            print(f"{right.total()} of {runs.total()} right", file=sys.stderr, flush=True)
    detail = "; ".join(f"{v} {right[v]}/{n} ({recovered[v]} recovered)" for v, n in runs.items())
    report("soak: runs that give the undisturbed model", right.total(), f">= {len(seeds)}", detail)
