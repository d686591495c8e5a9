"""The model file. Its names are all spelled out here, so the code's are free to change.

Settings are stored under their public names. One that a file lacks takes its default.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distcptd import archive, storage
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.errors import InputError, listing
from distcptd.model.mixture import Mixture
from distcptd.results.fitted import FitStatistics, FittedModel
from distcptd.settings.declaration import declarations
from distcptd.settings.fit import FitSettings, fit_settings
from distcptd.version import __version__

FORMAT_VERSION = 1

# These keys are the names of attributes too. Renaming one of those takes a mapping here.
_VARIABLE_KEYS = ("name", "kind", "levels", "missing_is_level")
_RECORD_KEYS = (
    "n_rows",
    "log_likelihood",
    "objective",
    "kkt",
    "converged",
    "n_best_starts",
    "history",
)


def _stored_variables(variables: Sequence[Variable]) -> list[dict[str, Any]]:
    return [{key: getattr(variable, key) for key in _VARIABLE_KEYS} for variable in variables]


def to_bytes(model: FittedModel) -> bytes:
    """Return the content of the model's file."""
    mixture = model.mixture
    contents = {
        "encoding": {
            "responses": _stored_variables(model.encoding.responses),
            "predictors": _stored_variables(model.encoding.predictors),
            "na_values": model.encoding.na_values,
            "date_format": model.encoding.date_format,
        },
        "settings": vars(model.settings),
        "record": {key: getattr(model.statistics, key) for key in _RECORD_KEYS},
        "named": model.x_has_names,
        "flat": model.y_is_vector,
        "mean": model.mean,
        "deviation": model.deviation,
        "delta": mixture.delta,
        "intercept": mixture.intercept,
        "columns": mixture.selected,
        "coef": mixture.coef[mixture.selected],
        "gate": mixture.gate,
    }
    return archive.pack("model", FORMAT_VERSION, contents)


def from_bytes(raw: bytes, name: str) -> FittedModel:
    """Undo :func:`to_bytes`. Errors call the file ``name``. Released pickles call this too."""
    with archive.unpacking(raw, name, "model", FORMAT_VERSION) as contents:
        encoding = _encoding(contents["encoding"])
        coef = np.zeros((encoding.n_columns, len(contents["delta"]), encoding.n_levels.sum()))
        coef[contents["columns"]] = contents["coef"]
        model = FittedModel(
            mixture=Mixture(
                contents["delta"], contents["intercept"], coef, encoding.n_levels, contents["gate"]
            ),
            encoding=encoding,
            mean=contents["mean"],
            deviation=contents["deviation"],
            settings=_settings(contents["settings"], name),
            statistics=FitStatistics(**{key: contents["record"][key] for key in _RECORD_KEYS}),
            x_has_names=contents["named"],
            y_is_vector=contents["flat"],
        )
        _check_arrays(model)
        return model


def save(model: FittedModel, address: storage.Address, options: storage.Options = None) -> None:
    storage.write_bytes(address, to_bytes(model), options)


def load(address: storage.Address, options: storage.Options = None) -> FittedModel:
    return from_bytes(storage.read_bytes(address, options), storage.shown(address))


def _encoding(stored: Mapping[str, Any]) -> Encoding:
    def variables(items: Any) -> tuple[Variable, ...]:
        return tuple(Variable(**item | {"levels": tuple(item["levels"])}) for item in items)

    return Encoding(
        responses=variables(stored["responses"]),
        predictors=variables(stored["predictors"]),
        na_values=None if stored["na_values"] is None else tuple(stored["na_values"]),
        date_format=stored["date_format"],
    )


def _settings(stored: Mapping[str, Any], name: str) -> FitSettings:
    if unknown := sorted(stored.keys() - declarations(FitSettings).keys()):
        raise InputError(
            f"{name} has settings that distcptd {__version__} does not know: {listing(unknown)}. "
            "Upgrade distcptd."
        )
    return fit_settings(stored)


def _check_arrays(model: FittedModel) -> None:
    mixture = model.mixture
    p, rank, n_levels = mixture.coef.shape
    expected = [
        (mixture.coef, (p, rank, n_levels)),
        (mixture.intercept, (rank, n_levels)),
        (model.mean, (p,)),
        (model.deviation, (p,)),
    ]
    if mixture.gate is not None:
        expected.append((mixture.gate, (1 + p, rank)))
    sound = all(array.shape == shape and np.isfinite(array).all() for array, shape in expected)
    if not (sound and (mixture.delta > 0).all() and abs(mixture.delta.sum() - 1) < 1e-6):
        raise ValueError("its arrays do not fit together")
