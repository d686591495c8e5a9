"""Warning of a sweep's failed points, of those left out, and of a choice on the grid's edge."""

from distcptd.errors import ConvergenceWarning, GridWarning, counted, warn
from distcptd.sweep import choice
from distcptd.sweep.paths import Paths
from distcptd.sweep.points import BaseSweep
from distcptd.sweep.trials import Trial


def warn_of_failures(points: BaseSweep) -> None:
    tried = points.trials.values()
    if failed := [trial for trial in tried if trial.error]:
        message = f"{len(failed)} of {len(tried)} points failed; the first with {failed[0].error}"
        warn(message, ConvergenceWarning)


def warn_of_time(points: BaseSweep, max_seconds: float) -> None:
    """Say what a sweep left out when its time was up."""
    done = counted(len(points.trials), "point")
    warn(
        f"max_seconds={max_seconds:g} stopped the sweep after {done}, "
        f"of which this model is the best. It left out {'; '.join(points.left_out())}. "
        "With a checkpoint, another run goes on from there.",
        GridWarning,
    )


def warn_of_edges(paths: Paths, chosen: Trial) -> None:
    tried = paths.trials.values()
    advice = []
    lams = paths.grid.lams
    largest_tried = max(trial.lam for trial in tried if trial.rank == chosen.rank)
    if len(lams) > 1 and chosen.lam == lams[-1] > 0:
        rivals = [trial for trial in tried if trial.rank == chosen.rank and trial.lam > chosen.lam]
        if not (paths.grid.automatic and any(choice.ties(rival, chosen) for rival in rivals)):
            advice.append(f"lam={chosen.lam:.3g} is the smallest tried, so try smaller lams")
    elif len(lams) > 1 and chosen.lam == largest_tried:
        selects = any(point.result.params.slopes.any() for point in chosen.points)
        if selects and chosen.lam == lams[0]:
            advice.append(f"lam={chosen.lam:.3g} is the largest tried, so try larger lams")
        elif not chosen.row["n_selected"]:
            advice.append(f"lam={chosen.lam:.3g} is the largest tried: no predictor seems to help")
    ranks = {trial.rank for trial in tried}
    if len(ranks) > 1 and chosen.rank == max(ranks) and not paths.has_levelled_off:
        remedy = "raise max_rank" if paths.grid.further_ranks else "try larger ranks"
        advice.append(f"rank {chosen.rank} is the largest tried, so {remedy}")
    if len(weights := sorted(paths.grid.profile_lams)) > 1 and chosen.rank > 1:
        if (weight := chosen.lams.profile_lam) == weights[-1]:
            advice.append(f"profile_lam={weight:.3g} is the largest tried, so try larger ones")
        elif weight == weights[0] > 0:
            advice.append(f"profile_lam={weight:.3g} is the smallest tried, so try smaller ones")
    if advice:
        warn(f"The best point is on the edge of the grid: {'; '.join(advice)}.", GridWarning)
