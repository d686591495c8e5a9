"""A sweep's table as users get it: read back from its file, and summarized."""

import csv
import io

import numpy as np

from distcptd.errors import InputError
from distcptd.results.sections import Section
from distcptd.sweep.trials import RESULT_COLUMNS

# A stored table may lack these columns.
_OPTIONAL_CELLS = {"paired_se": "", "deviation_factor": "", "profile_lam": "0"}


def criterion(results: np.ndarray) -> np.ndarray:
    """Return what a sweep minimized: the validation loss, or else BIC. Failures get infinity."""
    validated = np.isfinite(results["validation_loss"]).any()
    return np.asarray(np.nan_to_num(results["validation_loss" if validated else "bic"], nan=np.inf))


def sweep_summary(results: np.ndarray, judged_by: str) -> Section:
    """Show each rank's best point, and the chosen one. ``judged_by`` may be empty."""
    validated = bool(np.isfinite(results["validation_loss"]).any())
    gated = bool(np.isfinite(results["gate_lam"]).any())
    paired, shrunk = (
        name in (results.dtype.names or ()) and bool(np.isfinite(results[name]).any())
        for name in ("paired_se", "deviation_factor")
    )
    has_norm = "profile_lam" in (results.dtype.names or ()) and results["profile_lam"].any()
    losses = criterion(results)
    ranks = results["rank"]
    best = {int(np.flatnonzero(ranks == r)[losses[ranks == r].argmin()]) for r in np.unique(ranks)}
    baseline = losses[ranks == 1].min(initial=np.inf)
    rows = []
    for k in sorted(best | set(np.flatnonzero(results["chosen"]).tolist())):
        row = results[k]
        cells = {"rank": str(row["rank"]), "lam": f"{row['lam']:.4g}"}
        if gated:
            cells["gate_lam"] = f"{row['gate_lam']:.4g}"
        if shrunk:
            cells["deviation"] = f"{row['deviation_factor']:.3g}".replace("nan", "")
        if has_norm:
            cells["profile_lam"] = f"{row['profile_lam']:.3g}"
        if validated:
            cells["held-out deviance"] = f"{2 * losses[k]:.3f} ± {2 * row['validation_se']:.3f}"
        else:
            cells["BIC"] = f"{losses[k]:,.1f}"
        if paired:
            excess = losses[k] - losses.min()
            cells["above best"] = f"{2 * excess:.4f} ± {2 * row['paired_se']:.4f}" if excess else ""
        cells["vs rank 1"] = f"{losses[k] / baseline:.3f}" if 0 < baseline < np.inf else ""
        cells["nonempty"] = f"{row['effective_rank']:.3g}"
        cells["predictors"] = f"{row['n_selected']:.0f}"
        cells[""] = "chosen" if row["chosen"] else "failed" if row["error"] else ""
        rows.append(cells)
    title = f"Each rank's best of {len(results)} points"
    if judged_by:
        title += f", judged by {judged_by}"
    if validated:
        title += " (deviance a row)"
    return Section.of([title], rows)


def parse_csv(raw: bytes, name: str) -> np.ndarray:
    """Read the table back from a ``results.csv``."""
    parsers = {
        "f": lambda text: float(text or "nan"),
        "i": int,
        "b": lambda t: t.lower() == "true",
        "O": str,
    }
    try:
        records = csv.DictReader(io.StringIO(raw.decode("utf-8-sig")))
        rows = [
            tuple(parsers[RESULT_COLUMNS[c].kind](r[c]) for c in RESULT_COLUMNS.names or ())
            for r in (_OPTIONAL_CELLS | record for record in records)
        ]
        results = np.array(rows, RESULT_COLUMNS)
        if results["chosen"].sum() != 1:
            raise ValueError("no one row is chosen")
    except (KeyError, ValueError, TypeError, AttributeError, csv.Error) as error:
        raise InputError(f"{name} is damaged, or is not the table of a sweep ({error}).") from None
    return results
