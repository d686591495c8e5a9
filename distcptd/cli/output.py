"""What commands print on stdout, and where they may write."""

import json
import math
import os
import shutil
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from distcptd.errors import InputError

if TYPE_CHECKING:
    from distcptd.workflow.fitted import Fitted
    from distcptd.workflow.inputs import Input
    from distcptd.workflow.sections import Section

BEST_FILE, RESULTS_FILE = "best.cptd", "results.csv"


def _plain(value: Any) -> Any:
    """JSON has no NaN, and knows nothing of NumPy."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(contents: dict[str, Any]) -> None:
    print(json.dumps(_plain(contents), indent=2))


def print_sections(sections: Sequence["Section"]) -> None:
    from distcptd.workflow.sections import as_text

    print(as_text(sections, max(60, shutil.get_terminal_size((100, 24)).columns)))


def model_facts(fitted: "Fitted") -> dict[str, Any]:
    record, encoding = fitted.record, fitted.encoding
    return {
        "n_rows": record.n_rows,
        "log_likelihood": record.log_likelihood,
        "objective": record.objective,
        "converged": record.converged,
        "n_iter": len(record.history),
        "n_best_starts": record.n_best_starts,
        "rank": len(fitted.mixture.delta),
        "effective_rank": fitted.mixture.effective_rank,
        "lam": fitted.settings["lam"],
        "delta": fitted.mixture.delta,
        "levels": {response.name: response.levels for response in encoding.responses},
        "predictors": encoding.predictor_names,
        "selected": [encoding.predictor_names[k] for k in fitted.selected],
        "settings": fitted.settings,
    }


def refuse_overwriting(out: str, data: "Input | None", *others: str | None) -> None:
    """Refuse an output that is one of the command's own inputs."""
    from distcptd import storage

    def identity(address: str) -> str:
        return address if "://" in address else os.path.realpath(os.path.expanduser(address))

    read = [span.file.name for span in data.source.spans if span.file] if data else []
    if identity(storage.shown(out)) in {identity(storage.shown(a)) for a in [*read, *others] if a}:
        raise InputError(f"The output {storage.shown(out)} is also an input. Name another file.")
