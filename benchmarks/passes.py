"""What a fit of the simulated cohort asks of a cluster: passes over all rows, and rounds."""

from collections import Counter
from unittest import mock

from benchmarks.measuring import case, report, seconds
from benchmarks.simulated_cohort import RESPONSES, simulated_cohort
from distcptd import CPTDClassifier, Dataset
from distcptd.engine.scheduling.runners import ShardRunner


def measure(n_rows, goal):
    counts, sums, on_samples = Counter(), ShardRunner.sums, ShardRunner.on_samples
    drawn = set()

    def counting_sums(runner, requests):
        counts["rounds"] += 1
        for request in requests:
            counts["passes" if request.subset.stride == 1 else request.subset.stride] += 1
        return sums(runner, requests)

    def counting_samples(runner, requests):
        counts["rounds"] += 1
        drawn.update(request.sample for request in requests)
        return on_samples(runner, requests)

    data = Dataset(simulated_cohort(n_rows)[0], RESPONSES)
    model = CPTDClassifier(6, 2e-4, random_state=0, backend="local")
    with mock.patch.multiple(ShardRunner, sums=counting_sums, on_samples=counting_samples):
        taken = seconds(lambda: model.fit(data))
    passes, rounds = counts.pop("passes") + len(drawn), counts.pop("rounds") + len(drawn)
    of_parts = "".join(f", {count} passes over 1/{stride}" for stride, count in counts.items())
    detail = f"{rounds} rounds{of_parts}, {taken:.0f} s, objective {model.objective_:.6f}"
    report(f"{n_rows:,} rows: passes over all of them", passes, goal, detail, model.converged_)


@case
def passes():
    measure(1_000_000, "<= 150")
    measure(10_000_000, "<= 40")
