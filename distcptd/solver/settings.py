"""The settings of a fit, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

from distcptd.checks import choice, number, switch, whole_number
from distcptd.errors import InputError

MOST_COMPONENTS = 1000


@dataclass(frozen=True)
class Settings:
    """What to fit and how. ``CPTDClassifier`` documents each field."""

    rank: int
    lam: float
    penalty: str
    l1_ratio: float
    gating: bool
    gate_lam: float | None
    solver: str
    fit_intercept: bool
    standardize: bool
    smoothing: float
    n_init: int
    tol: float
    max_iter: int
    seed: int

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> "Settings":
        """Pick the settings out of ``values``."""
        return cls(**{field.name: values[field.name] for field in fields(cls)})

    def __post_init__(self) -> None:
        checked = {
            "rank": whole_number("rank", self.rank, most=MOST_COMPONENTS),
            "lam": number("lam", self.lam),
            "penalty": choice("penalty", self.penalty, ("global", "local", "entrywise")),
            "l1_ratio": number("l1_ratio", self.l1_ratio, most=1),
            "gating": switch("gating", self.gating),
            "gate_lam": None if self.gate_lam is None else number("gate_lam", self.gate_lam),
            "solver": choice("solver", self.solver, ("gram", "rowwise")),
            "fit_intercept": switch("fit_intercept", self.fit_intercept),
            "standardize": switch("standardize", self.standardize),
            "smoothing": number("smoothing", self.smoothing),
            "n_init": whole_number("n_init", self.n_init),
            "tol": number("tol", self.tol, positive=True),
            "max_iter": whole_number("max_iter", self.max_iter),
            "seed": whole_number("The seed (random_state)", self.seed, least=0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        if self.gate_lam is not None and not self.gating:
            raise InputError("gate_lam has no effect without gating. Set gating too.")
        if self.gating and self.solver == "rowwise":
            raise InputError("solver='rowwise' is the paper's algorithm, which has no gating.")
