"""All that the user said of a fit, and its check against the predictors and a checkpoint."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np

from distcptd import checks, storage
from distcptd.engine.backends import Where
from distcptd.engine.checkpoint import Checkpoint
from distcptd.engine.rounds import Watcher
from distcptd.errors import InputError
from distcptd.solver.settings import Settings
from distcptd.workflow.inputs import Input


def _penalty_factor(given: Any, names: Sequence[str]) -> np.ndarray:
    factor = np.ones(len(names))
    if isinstance(given, Mapping):
        for key in sorted(given, key=lambda key: key in names):  # an exact name wins over a glob
            value = checks.number(f"The penalty_factor of {key!r}", given[key])
            factor[checks.places(key, names, "For penalty_factor, there is no predictor")] = value
    elif given is not None:
        values = None if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
        if values is None or len(values) != len(names):
            raise InputError(
                f"penalty_factor must have one value for each of the {len(names)} predictors, "
                "or be a dictionary from names to values."
            )
        factor[:] = [checks.number("Each penalty_factor", value) for value in values]
    return factor


@dataclass(frozen=True)
class Spec:
    """``seeded`` is False if the seed was drawn for them."""

    settings: Settings
    penalty_factor: Any = None
    gate_only: Any = None
    where: Where = field(default_factory=Where)
    checkpoint: storage.Address | None = None
    watch: Watcher = lambda _: None
    seeded: bool = True

    def per_predictor(self, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Return each predictor's penalty factor, and whether it is for the gate alone."""
        gate_only, keys = np.zeros(len(names), bool), self.gate_only
        for key in () if keys is None else [keys] if isinstance(keys, str | Integral) else keys:
            gate_only[checks.places(key, names, "For gate_only, there is no predictor")] = True
        if gate_only.any() and not self.settings.gating:
            raise InputError("gate_only has no effect without gating. Set gating too.")
        return _penalty_factor(self.penalty_factor, names), gate_only

    def opened(self, data: Input, more: Mapping[str, Any]) -> tuple["Spec", Checkpoint]:
        """Open the checkpoint, taking its seed if none was given, and refuse other settings."""
        factor, gate_only = self.per_predictor(data.roles.predictors)
        checkpoint, spec = Checkpoint(self.checkpoint, data.options), self
        if not self.seeded and (seed := checkpoint.recalled("seed")) is not None:
            spec = replace(self, settings=replace(self.settings, seed=seed))
        if self.checkpoint is not None:
            named = by_name(data.roles.predictors, factor, gate_only)
            checkpoint.require({**asdict(spec.settings), **named, **more})
        return spec, checkpoint


def by_name(names: Sequence[str], factor: np.ndarray, gate_only: np.ndarray) -> dict[str, Any]:
    """Return ``penalty_factor`` and ``gate_only`` as they are saved."""
    factors = {names[k]: float(factor[k]) for k in np.flatnonzero(factor != 1).tolist()}
    gated = [names[k] for k in np.flatnonzero(gate_only).tolist()]
    return {"penalty_factor": factors or None, "gate_only": gated or None}
