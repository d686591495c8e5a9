"""What commands print on stdout."""

import json
import math
import shutil
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from distcptd.errors import without_controls

if TYPE_CHECKING:
    from distcptd.data.inputs.roles import RowOptions
    from distcptd.results.fitted import FittedModel
    from distcptd.results.sections import Section

BEST_FILE = "best.cptd"
RESULTS_FILE = "results.csv"


def _plain(value: Any) -> Any:
    """Convert NumPy's types to Python's, and NaN and infinity to None, as JSON needs."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Result(NamedTuple):
    """What a command prints: ``contents`` with ``--json``, and otherwise ``text``."""

    contents: dict[str, Any]
    text: Sequence["Section | str"]

    def show(self, as_json: bool) -> None:
        if as_json:
            print(json.dumps(_plain(self.contents), indent=2), flush=True)
            return
        from distcptd.results.sections import as_text

        width = max(60, shutil.get_terminal_size((100, 24)).columns)
        parts = (part if isinstance(part, str) else as_text([part], width) for part in self.text)
        print(without_controls("\n\n".join(filter(None, parts))), flush=True)


def rows_json(rows: "RowOptions") -> dict[str, Any]:
    """Return what ``--json`` prints of how rows were weighted, counted, grouped and chosen."""
    return {"weight": rows.weight, "count": rows.count, "groups": rows.groups, "where": rows.where}


def model_json(model: "FittedModel") -> dict[str, Any]:
    """Return what ``--json`` prints of a model."""
    from distcptd.results.profile_map import n_directions
    from distcptd.results.transitions import transition_matrix

    statistics = model.statistics
    encoding = model.encoding
    return {
        "n_rows": statistics.n_rows,
        "log_likelihood": statistics.log_likelihood,
        "objective": statistics.objective,
        "converged": statistics.converged,
        "n_iter": len(statistics.history),
        "n_best_starts": statistics.n_best_starts,
        "runners_up": [
            dict(zip(other.dtype.names, other.tolist(), strict=True))
            for other in statistics.runners_up
        ],
        "rank": len(model.mixture.delta),
        "effective_rank": model.mixture.effective_rank,
        "profile_directions": n_directions(model),
        "lam": model.settings.lam,
        "delta": model.mixture.delta,
        "component_names": model.component_names,
        "levels": {response.name: response.levels for response in encoding.responses},
        "predictors": encoding.predictor_names,
        "selected": [encoding.predictor_names[k] for k in model.selected],
        "level_order": {
            v.name: [v.levels[code] for code in v.order] for v in encoding.responses if v.order
        },
        "selected_effects": [encoding.effects[k].name for k in model.selected_effects],
        "shapes": model.shapes(),
        "varying": [encoding.predictor_names[k] for k in model.varying],
        "separated": statistics.separated,
        "n_people": statistics.n_people,
        "times": model.times,
        "transition_matrix": transition_matrix(model),
        **rows_json(model.rows),
        "settings": vars(model.settings),
    }
