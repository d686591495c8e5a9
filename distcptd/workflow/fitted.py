"""A fitted model with all that is needed to use it, and its file."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from distcptd import archive, storage
from distcptd.data.encoding import Encoding, Variable
from distcptd.model.mixture import Mixture

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """How the fit went. ``log_likelihood`` is the weighted sum over the training rows."""

    n_rows: int
    log_likelihood: float
    objective: float
    kkt: float
    converged: bool
    n_best_starts: int
    history: np.ndarray


@dataclass(frozen=True)
class Fitted:
    """
    Attributes
    ----------
    mean, deviation : (p,)
        Of the training rows' columns. The mean stands in for a missing value.
    settings
        The arguments of ``CPTDClassifier`` that repeat the fit.
    named, flat
        Whether the predictors had names, and whether Y was a vector.
    """

    mixture: Mixture
    encoding: Encoding
    mean: np.ndarray
    deviation: np.ndarray
    settings: dict[str, Any]
    record: Record
    named: bool = True
    flat: bool = False

    @cached_property
    def classes(self) -> list[np.ndarray]:
        return [np.array(response.levels) for response in self.encoding.responses]

    @property
    def selected(self) -> np.ndarray:
        """The predictors, by index, that have a coefficient other than zero."""
        return np.unique(self.encoding.group[self.mixture.selected])

    def effect_sizes(self) -> np.ndarray:
        """Return (predictors, R): the norm of the standardized coefficients in each component."""
        squares = np.zeros((len(self.encoding.predictors), len(self.mixture.delta)))
        each = np.square(self.mixture.coef).sum(axis=2) * self.deviation[:, None] ** 2
        np.add.at(squares, self.encoding.group, each)
        return np.sqrt(squares)

    def gate_sizes(self) -> np.ndarray:
        """Return (predictors,): the norm of the standardized coefficients in the gate."""
        gate, size = self.mixture.gate, len(self.encoding.predictors)
        each = (
            0 * self.mean if gate is None else np.square(gate[1:]).sum(axis=1) * self.deviation**2
        )
        return np.sqrt(np.bincount(self.encoding.group, each, size))

    def to_bytes(self) -> bytes:
        mixture, columns = self.mixture, self.mixture.selected
        contents = {
            "encoding": asdict(self.encoding),
            "settings": self.settings,
            "record": asdict(self.record),
            "named": self.named,
            "flat": self.flat,
            "mean": self.mean,
            "deviation": self.deviation,
            "delta": mixture.delta,
            "intercept": mixture.intercept,
            "columns": columns,
            "coef": mixture.coef[columns],
            "gate": mixture.gate,
        }
        return archive.pack("model", FORMAT_VERSION, contents)

    @classmethod
    def from_bytes(cls, raw: bytes, name: str) -> "Fitted":
        with archive.unpacking(raw, name, "model", FORMAT_VERSION) as contents:
            encoding = _encoding(**contents["encoding"])
            delta, intercept, gate = contents["delta"], contents["intercept"], contents["gate"]
            mean, deviation, p = contents["mean"], contents["deviation"], len(encoding.group)
            coef = np.zeros((p, len(delta), encoding.n_levels.sum()))
            coef[contents["columns"]] = contents["coef"]
            expected = [(intercept, coef.shape[1:]), (coef, coef.shape)]
            expected += [(mean, (p,)), (deviation, (p,))]
            expected += [] if gate is None else [(gate, (1 + p, len(delta)))]
            sound = all(a.shape == shape and np.isfinite(a).all() for a, shape in expected)
            if not (sound and (delta > 0).all() and abs(delta.sum() - 1) < 1e-6):
                raise ValueError("its arrays do not fit together")
            mixture = Mixture(delta, intercept, coef, encoding.n_levels, gate)
            record, settings = Record(**contents["record"]), dict(contents["settings"])
            named, flat = contents["named"], contents["flat"]
            return cls(mixture, encoding, mean, deviation, settings, record, named, flat)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the file format, so that a pickle outlives changes to the classes within.
        return Fitted.from_bytes, (self.to_bytes(), "The pickled model")

    def save(self, address: storage.Address, options: storage.Options = None) -> None:
        storage.write_bytes(address, self.to_bytes(), options)

    @classmethod
    def load(cls, address: storage.Address, options: storage.Options = None) -> "Fitted":
        return cls.from_bytes(storage.read_bytes(address, options), storage.shown(address))


def _encoding(responses: Any, predictors: Any, na_values: Any, date_format: str | None) -> Encoding:
    def variables(stored: Any) -> tuple[Variable, ...]:
        return tuple(Variable(**{**item, "levels": tuple(item["levels"])}) for item in stored)

    markers = None if na_values is None else tuple(na_values)
    return Encoding(variables(responses), variables(predictors), markers, date_format)
