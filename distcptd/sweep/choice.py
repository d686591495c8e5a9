"""Comparing a sweep's points: when a path or the ranks may end, and which point is chosen.

Two points are scored on the same rows, and a row that is hard for one is hard for the other. So
the error of their difference is far below that of either loss, and it is the one that counts.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from distcptd.engine.scheduling.workflows import Workflow, WorkItem
from distcptd.kernels.requests import LossDifferences
from distcptd.model.params import Params
from distcptd.rows.tasks import Task, ask
from distcptd.solver.search.path import Split
from distcptd.sweep.trials import Trial

# A gain of no more than this much held-out log-likelihood, over all rows, is a tie.
_TIE = 2.0
# A further rank is tried if each of the last components added this share of the whole gain.
_LEAST_GAIN_OF_A_COMPONENT = 0.008
# Or this share, where the components are shrunk toward each other and so cost few parameters.
_LEAST_GAIN_OF_A_SHRUNK_COMPONENT = 0.002
# A lower rank may tie with the best if it gives up no more than this share of the whole gain.
_NEGLIGIBLE_SHARE = 0.005


def _tie(trial: Trial) -> float:
    """Return the largest difference of scores that counts as none."""
    n_held_out = sum(split.held_out.n_rows for split in trial.splits if split.held_out)
    return min(_TIE / n_held_out, 1e-3) if n_held_out else _TIE / 10


def ties(trial: Trial, best: Trial) -> bool:
    return trial.score <= best.score + _tie(best)


def largest_tying_lam(trials: Iterable[Trial], best: Trial) -> float:
    """Return the largest ``lam`` at which a model like the ``best`` is all but as good."""
    kind = best.rank, best.lams.deviation_factor
    alike = (trial for trial in trials if (trial.rank, trial.lams.deviation_factor) == kind)
    most = best.score + 2 * _tie(best)
    return max((trial.lam for trial in alike if trial.score <= most), default=best.lam)


def has_turned(walked: Sequence[Trial], upward: bool) -> bool:
    """Whether a walk toward larger or smaller penalties has nothing more to gain.

    BIC jumps as predictors enter, so it is given more steps than a held-out loss.
    """
    last = walked[-1]
    if upward and last.row["n_selected"] == 0:
        return True
    scores = np.minimum([trial.score for trial in walked], 1e300)
    held_out = [split.held_out for split in last.splits if split.held_out]
    if held_out and scores[-1] > scores.min() + 2 * _TIE / sum(part.n_rows for part in held_out):
        return True
    n_steps = 2 if held_out else 4
    if len(scores) <= n_steps or last.row["n_selected"] == 0:
        return False
    return bool(scores[-n_steps:].min() > scores[:-n_steps].min() - _tie(last))


def _loss_differences(fits: Sequence[tuple[Split, Params]]) -> Task[np.ndarray]:
    first, *rest = (split.held_out_loss(params) for split, params in fits)
    totals = yield from ask(LossDifferences(first, rest))
    return np.asarray(totals.reshape(-1, 2).T)


def paired_errors(trials: Sequence[Trial], reference: Trial) -> Workflow[np.ndarray]:
    """Return the standard error of each trial's loss less that of ``reference``, on the same rows.

    It is NaN where a fit failed, or where no rows are held out.
    """
    errors = np.full(len(trials), np.nan)
    held_out = [split.held_out for split in reference.splits if split.held_out]
    if not held_out or reference.error:
        return errors
    fitted = [k for k, trial in enumerate(trials) if not trial.error]
    items: list[WorkItem | Workflow[None]] = []
    compared = [reference, *(trials[k] for k in fitted)]
    for s in range(len(reference.splits)):
        fits = [(trial.splits[s], trial.points[s].result.params) for trial in compared]
        items.append(WorkItem("", _loss_differences, (fits,)))
    of_splits = np.array([result.unwrap() for result in (yield items)])
    fractions = np.array([1 / part.subset.normalizer for part in held_out])
    fractions /= fractions.sum()
    mean, square = np.tensordot(fractions, of_splits, 1)
    per_row = np.square(fractions) @ [1 / part.effective_units for part in held_out]
    errors[fitted] = np.sqrt(np.maximum(square - mean**2, 0) * per_row)
    return errors


def has_levelled_off(of_ranks: Sequence[Trial]) -> Workflow[bool]:
    """Whether the last of each rank's best trials gains next to nothing over those before it."""
    *lower, last = of_ranks
    if not lower or last.error:
        return bool(last.error)
    rival = min(lower, key=lambda trial: trial.score)
    gain = rival.score - last.score
    is_shrunk = last.row["deviation_factor"] > 0
    of_one = _LEAST_GAIN_OF_A_SHRUNK_COMPONENT if is_shrunk else _LEAST_GAIN_OF_A_COMPONENT
    least_share = of_one * (last.rank - lower[-1].rank)
    if gain <= max(_tie(last), least_share * (lower[0].score - last.score)):
        return True
    (error,) = yield from paired_errors([rival], last)
    return bool(gain <= error)


def _other_penalties(trial: Trial) -> tuple[float, ...]:
    """Return what breaks a tie in favour of the larger penalties besides ``lam``."""
    return -(trial.gate_lam or 0), -(trial.lams.deviation_factor or 0), -trial.lams.profile_lam


def best_trial(trials: Sequence[Trial]) -> Trial:
    """Return the trial of the least score. The order of ``trials`` has no say."""
    return min(trials, key=lambda t: (t.score, -t.lam, t.rank, *_other_penalties(t)))


def least_loss(trials: Sequence[Trial], errors: np.ndarray) -> Trial:
    """Return the best trial of the least rank that ties with the best of all.

    A surplus component does next to no harm, so chance alone would often let it win. A trial
    therefore also ties if it is behind by less than two of its :func:`paired_errors` against the
    :func:`best_trial`, and by a negligible share of what that one gains over the lowest rank.
    """
    best = best_trial(trials)
    lowest = min(trial.rank for trial in trials if not trial.error or best.error)
    gain = min(trial.score for trial in trials if trial.rank == lowest) - best.score
    margins = np.fmax(np.minimum(2 * errors, _NEGLIGIBLE_SHARE * gain), _tie(best))
    pairs = zip(trials, margins, strict=True)
    rank = min(trial.rank for trial, margin in pairs if trial.score <= best.score + margin)
    return best_trial([trial for trial in trials if trial.rank == rank])


def simplest_within_error(trials: Sequence[Trial], errors: np.ndarray) -> Trial:
    """Return the least rank and largest penalty that the :func:`best_trial` does not clearly beat.

    ``errors`` are the :func:`paired_errors` against that one.
    """
    least = best_trial(trials).score
    pairs = zip(trials, np.nan_to_num(errors), strict=True)
    near = [trial for trial, error in pairs if trial.score <= least + error]
    return min(near, key=lambda t: (t.rank, -t.lam, t.score, *_other_penalties(t)))
