"""The checkpoint file. Its names are all spelled out here, so the code's are free to change.

The keys of work items, and the checksum of the loaded rows, are part of the format too.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from distcptd import archive
from distcptd.engine.scheduling.rounds import TaskResult
from distcptd.model.params import Params
from distcptd.settings.fit import FitSettings
from distcptd.settings.sweep import SweepSettings
from distcptd.solver.result import SolverResult
from distcptd.solver.search.path import PathPoint
from distcptd.solver.search.stages import Start
from distcptd.solver.working_set import Screening

FORMAT_VERSION = 1


def _unchanged(names: str) -> dict[str, str]:
    return {name: name for name in names.split()}


# Each class under its stored name, with a mapping from its stored fields to its attributes.
STORED_CLASSES: dict[str, tuple[type, dict[str, str]]] = {
    "Outcome": (TaskResult, _unchanged("value error passes seconds")),
    "Params": (Params, _unchanged("columns theta rank n_matrices n_exits")),
    "Descent": (
        SolverResult,
        _unchanged("params delta objective loss kkt converged history") | {"frontier": "screening"},
    ),
    "Frontier": (Screening, {"variables": "predictors", "nearness": "gradient_ratio"}),
    "Start": (Start, _unchanged("params n_best_starts objective contenders gain")),
    "PathPoint": (
        PathPoint,
        {"descent": "result"} | _unchanged("n_best_starts held_out_loss held_out_variance"),
    ),
}
_STORED_NAMES = {kind: name for name, (kind, _) in STORED_CLASSES.items()}


def _encoded(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(map(_encoded, value))
    if not dataclasses.is_dataclass(value):
        return value
    if isinstance(value, Params):
        value = value.combined()
    name = _STORED_NAMES[type(value)]
    _, attributes = STORED_CLASSES[name]
    return {"class": name} | {key: _encoded(getattr(value, a)) for key, a in attributes.items()}


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    kind, attributes = STORED_CLASSES[value["class"]]
    return kind(
        **{attributes[key]: _decoded(item) for key, item in value.items() if key != "class"}
    )


def stored_settings(settings: FitSettings, grid: SweepSettings | None) -> dict[str, Any]:
    """Return a job's settings under the names that a checkpoint has for them."""
    stored = {"job": "fit" if grid is None else "sweep", **vars(settings)}
    stored["seed"] = stored.pop("random_state")
    if grid:
        plural = {"gate_lam": "gate_lams", "profile_lam": "profile_lams"}
        stored |= {plural.get(name, name): value for name, value in vars(grid).items()}
        if grid.preset:  # it would choose these otherwise than their defaults say
            left_alone = (
                "splines",
                "interactions",
                "n_knots",
                "shared",
                "deviation_factor",
                "n_init",
            )
            stored["settings given"] = [name for name in left_alone if name in grid._given]
    for name in ("max_rank", "max_seconds", "_given"):
        stored.pop(name, None)  # no stored point depends on it, so a resumed sweep may change it
    return stored


def to_bytes(identity: Mapping[str, Any], results: Mapping[str, TaskResult]) -> bytes:
    """Return the file for the run that ``identity`` describes, with its ``results`` so far."""
    outcomes = {key: _encoded(result) for key, result in results.items()}
    return archive.pack("checkpoint", FORMAT_VERSION, {"identity": identity, "outcomes": outcomes})


def from_bytes(raw: bytes, name: str) -> tuple[dict[str, Any], dict[str, TaskResult]]:
    """Undo :func:`to_bytes`. Errors call the file ``name``."""
    with archive.unpacking(raw, name, "checkpoint", FORMAT_VERSION) as contents:
        results = {key: _decoded(stored) for key, stored in contents["outcomes"].items()}
        return dict(contents["identity"]), results
