"""The model file. Its names are all spelled out here, so the code's are free to change.

Settings are stored under their public names. One that a file lacks takes its default.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from distcptd import archive, storage
from distcptd.data.encoding.derived import Curve, Derived, Interaction
from distcptd.data.encoding.panel import Panel
from distcptd.data.encoding.scan import MOST_LEVELS
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.data.inputs.input_table import FrameLabels
from distcptd.data.inputs.roles import RowOptions
from distcptd.data.values.dates import DAY_FIRST, MONTH_FIRST
from distcptd.data.values.lists import LabelList
from distcptd.data.values.notation import Notation
from distcptd.data.values.rules import ParseRules
from distcptd.engine.shards.layout import check_limits
from distcptd.engine.shards.scaling import LARGEST_VALUE
from distcptd.errors import InputError, listing
from distcptd.inference.maximum import FirstFit
from distcptd.model.mixture import Mixture
from distcptd.results.fitted import RUNNER_UP_FIELDS, FitStatistics, FittedModel
from distcptd.settings.declaration import declarations
from distcptd.settings.fit import FitSettings, fit_settings
from distcptd.solver.design import people_of
from distcptd.solver.result import HISTORY_FIELDS
from distcptd.version import __version__

FORMAT_VERSION = 3

# These keys are the names of attributes too. Renaming one of those takes a mapping here.
_VARIABLE_KEYS = ("name", "kind", "levels", "missing_is_level", "merges_numbers", "order")
_ROW_KEYS = ("weight", "count", "groups", "where", "missing")
_NOTATIONS = set(product(".,", (False, True), (None, DAY_FIRST, MONTH_FIRST)))
_RECORD_KEYS = (
    "n_rows",
    "log_likelihood",
    "objective",
    "kkt",
    "converged",
    "n_best_starts",
    "history",
)
_OPTIONAL_KEYS = ("member_frequencies", "loss", "runners_up", "n_people", "row_shares")


def _stored_variables(variables: Sequence[Variable]) -> list[dict[str, Any]]:
    return [{key: getattr(variable, key) for key in _VARIABLE_KEYS} for variable in variables]


def _stored_effect(effect: Derived) -> dict[str, Any]:
    names = [source.name for source in effect.sources]
    if isinstance(effect, Curve):
        numbers = {"knots": effect.knots.tolist(), "values": effect.values.tolist()}
        return {"kind": "spline", "of": names, **numbers}
    means = [part.tolist() for part in effect.means]
    return {"kind": "interaction", "of": names, "means": means, "centred": effect.is_centred}


def _stored_list(listed: LabelList) -> dict[str, Any]:
    """A map is stored as pairs, since a code may be any text."""
    code_map = listed.code_map
    return {
        "separator": listed.separator,
        "labels": listed.labels,
        "pooled": listed.pooled,
        "code_map": list(code_map.items()) if isinstance(code_map, Mapping) else code_map,
    }


def _stored_panel(panel: Panel | None) -> dict[str, Any] | None:
    """The settings name its other columns."""
    if panel is None:
        return None
    return {"time": _stored_variables([panel.time] if panel.time else []), "times": panel.times}


def to_bytes(model: FittedModel) -> bytes:
    """Return the content of the model's file."""
    mixture = model.mixture
    rules = model.encoding.rules
    notations = {
        name: {"decimal": n.decimal, "is_settled": n.is_certain, "date_order": n.date_order}
        for name, n in rules.local_notations.items()
    }
    contents = {
        "encoding": {
            "responses": _stored_variables(model.encoding.responses),
            "predictors": _stored_variables(model.encoding.predictors),
            "derived": list(map(_stored_effect, model.encoding.derived)),
            "panel": _stored_panel(model.encoding.panel),
            "na_values": rules.na_values,
            "na_values_by_column": rules.na_values_by_column,
            "date_format": rules.date_format,
            "merge_case": rules.merge_case,
            "notations": notations,
            "multi_valued": {name: _stored_list(listed) for name, listed in rules.lists.items()},
        },
        "rows": {key: getattr(model.rows, key) for key in _ROW_KEYS},
        "labels": {"predictors": model.labels.predictors, "responses": model.labels.responses},
        "min_cases": model.rows.min_cases,
        "as_arrays": model.rows.as_arrays,
        "separated": model.statistics.separated,
        "warnings": model.statistics.warnings,
        "member_frequencies": model.statistics.member_frequencies,
        "loss": model.statistics.loss,
        "first_fit": model.statistics.first_fit and model.statistics.first_fit._asdict(),
        "runners_up": model.statistics.runners_up,
        "settings": vars(model.settings),
        "record": {key: getattr(model.statistics, key) for key in _RECORD_KEYS},
        "named": model.x_has_names,
        "flat": model.y_is_vector,
        "mean": model.mean,
        "deviation": model.deviation,
        "extremes": model.extremes,
        "component_names": model.component_names,
        "delta": mixture.delta,
        "intercept": mixture.intercept,
        "columns": mixture.selected,
        "coef": mixture.coef[mixture.selected],
        "gate": mixture.gate if mixture.gating else None,
        "transitions": mixture.params.on(mixture.selected).transitions,
        "n_people": model.statistics.n_people,
        "row_shares": model.statistics.row_shares,
    }
    return archive.pack("model", FORMAT_VERSION, contents)


def from_bytes(raw: bytes, name: str) -> FittedModel:
    """Undo :func:`to_bytes`. Errors call the file ``name``. Released pickles call this too."""
    with archive.unpacking(raw, name, "model", FORMAT_VERSION) as contents:
        settings = _settings(contents["settings"], name)
        encoding = _encoding(contents["encoding"], settings)
        check_limits(encoding, len(contents["delta"]))
        labels = contents.get("labels", {})
        record = {key: contents["record"][key] for key in _RECORD_KEYS}
        texts: Any = {key: _texts(contents.get(key, ())) for key in ("separated", "warnings")}
        model = FittedModel(
            mixture=_with_people(_mixture(contents, encoding), contents, encoding, settings),
            encoding=encoding,
            mean=contents["mean"],
            deviation=contents["deviation"],
            settings=settings,
            statistics=FitStatistics(
                **record,
                **texts,
                **{key: contents[key] for key in _OPTIONAL_KEYS if key in contents},
                first_fit=FirstFit(**first) if (first := contents.get("first_fit")) else None,
            ),
            x_has_names=contents["named"],
            y_is_vector=contents["flat"],
            rows=RowOptions(
                **contents.get("rows", {}),
                min_cases=contents.get("min_cases"),
                as_arrays=_texts(contents.get("as_arrays", ())),
            ),
            labels=FrameLabels(**{role: _texts(texts) for role, texts in labels.items()}),
            extremes=contents.get("extremes"),
            component_names=_texts(contents.get("component_names", ())),
        )
        _check_types(model)
        return model


def save(model: FittedModel, address: storage.Address, options: storage.Options = None) -> None:
    storage.write_bytes(address, to_bytes(model), options)


def load(address: storage.Address, options: storage.Options = None) -> FittedModel:
    return from_bytes(archive.read(address, options), storage.shown(address))


def _texts(stored: Any) -> tuple[str, ...]:
    if not (isinstance(stored, list | tuple) and all(isinstance(text, str) for text in stored)):
        raise ValueError(f"{stored!r:.40} is no list of texts")
    "".join(stored).encode()  # JSON can spell half a character, which Arrow refuses
    return tuple(stored)


def _variable(stored: Mapping[str, Any]) -> Variable:
    """Format 1 has no ``merges_numbers``, and was fitted with it."""
    lists = {"levels": tuple(stored["levels"]), "order": tuple(stored.get("order", ()))}
    variable = Variable(**{"merges_numbers": True, **stored, **lists})
    types = set(map(type, variable.levels))
    if variable.kind == "category":
        sound = types in ({bool}, {int}, {float}, {str}) and len(variable.levels) <= MOST_LEVELS
    else:
        sound = variable.kind in ("number", "date") and not types
    codes = variable.codes_in_order
    sound &= set(map(type, codes)) <= {int} and sorted(codes) == list(range(len(variable.levels)))
    if not (sound and isinstance(variable.name, str)):
        raise ValueError(f"the column {variable.name!r:.40} makes no sense")
    return variable


def _effect(stored: Mapping[str, Any], predictors: Mapping[str, Variable]) -> Derived:
    sources = [predictors[name] for name in _texts(stored["of"])]
    effect: Derived
    if stored["kind"] == "spline":
        (source,) = sources
        arrays = knots, values = [np.array(stored[key], float) for key in ("knots", "values")]
        effect = Curve((source,), knots, values)
        sound = knots.ndim == 1 and values.shape == (len(knots), effect.width)
        sound = sound and effect.width > 0 and not source.levels and all(np.diff(knots) > 0)
    else:
        first, second = sources
        arrays = a, b = [np.array(means, float) for means in stored["means"]]
        effect = Interaction((first, second), (a, b), stored["centred"] is True)
        sound = stored["kind"] == "interaction" and first is not second
        sound = sound and (a.shape, b.shape) == ((first.width,), (second.width,))
    if not (sound and all((np.abs(array) < LARGEST_VALUE).all() for array in arrays)):
        raise ValueError(f"the effect {effect.name!r:.40} makes no sense")
    return effect


def _label_list(stored: Mapping[str, Any]) -> LabelList:
    if (separator := stored["separator"]) is not None and not all(_texts([separator])):
        raise ValueError("a separator is empty")
    code_map = stored.get("code_map")
    if isinstance(code_map, list):
        code_map = {_texts([code])[0]: _texts(labels) for code, labels in code_map}
    elif code_map is not None and not (type(code_map) is int and code_map > 0):
        raise ValueError("a code map makes no sense")
    pooled = _texts(stored.get("pooled", ()))
    return LabelList(separator, _texts(stored["labels"]), pooled=pooled, code_map=code_map)


def _notation(stored: Mapping[str, Any]) -> Notation:
    if (stored["decimal"], stored["is_settled"], stored["date_order"]) not in _NOTATIONS:
        raise ValueError("a column's notation makes no sense")
    return Notation(stored["decimal"], stored["is_settled"], date_order=stored["date_order"])


def _panel(stored: Mapping[str, Any], settings: FitSettings) -> Panel | None:
    if settings.subject is None:
        return None
    time = _variable(*stored["panel"]["time"]) if settings.time else None
    times = np.array(stored["panel"]["times"], float).reshape(-1)
    if time and not (time.name == settings.time and len(times) and all(np.diff(times) > 0)):
        raise ValueError("its times make no sense")
    if time and time.levels and not np.isin(times, range(len(time.levels))).all():
        raise ValueError("its times make no sense")
    return Panel(settings.subject, time, settings.absorbing, tuple(times.tolist()))


def _encoding(stored: Mapping[str, Any], settings: FitSettings) -> Encoding:
    by_column = stored.get("na_values_by_column", {})
    rules = ParseRules(
        na_values=None if stored["na_values"] is None else _texts(stored["na_values"]),
        na_values_by_column={name: _texts(codes) for name, codes in by_column.items()},
        date_format=stored["date_format"],
        merge_case=stored.get("merge_case"),
        local_notations={name: _notation(n) for name, n in stored.get("notations", {}).items()},
        lists={name: _label_list(item) for name, item in stored.get("multi_valued", {}).items()},
    )
    responses = tuple(map(_variable, stored["responses"]))
    predictors = tuple(map(_variable, stored["predictors"]))
    by_name = {predictor.name: predictor for predictor in predictors}
    derived = tuple(_effect(effect, by_name) for effect in stored.get("derived", ()))
    return Encoding(responses, predictors, rules, derived, _panel(stored, settings))


def _settings(stored: Mapping[str, Any], name: str) -> FitSettings:
    if unknown := sorted(stored.keys() - declarations(FitSettings).keys()):
        raise InputError(
            f"{name} has settings that distcptd {__version__} does not know: {listing(unknown)}. "
            "Upgrade distcptd."
        )
    return fit_settings(stored)


def _mixture(contents: Mapping[str, Any], encoding: Encoding) -> Mixture:
    """Return the stored mixture, once the shapes and values of all arrays have been checked."""
    delta, gate = contents["delta"], contents["gate"]
    p, rank, width = encoding.n_columns, len(delta), encoding.n_levels.sum()
    coef = np.zeros((p, rank, width))
    coef[contents["columns"]] = np.reshape(contents["coef"], (-1, rank, width))
    expected = [
        (coef, (p, rank, width)),
        (contents["intercept"], (rank, width)),
        (delta, (rank,)),
        (contents["mean"], (p,)),
        (contents["deviation"], (p,)),
    ]
    if gate is not None:
        expected.append((gate, (1 + p, rank)))
    if (extremes := contents.get("extremes")) is not None:
        expected.append((extremes, (2, p)))
    if (shares := contents.get("row_shares")) is not None:
        expected.append((shares, (rank,)))
    if (members := contents.get("member_frequencies")) is not None:
        expected.append((members, (rank, width)))
    sound = all(
        array.shape == shape and array.dtype.kind == "f" and np.isfinite(array).all()
        for array, shape in expected
    )
    if not (sound and (delta > 0).all() and abs(delta.sum() - 1) < 1e-6):
        raise ValueError("its arrays do not fit together")
    return Mixture.of(delta, contents["intercept"], coef, encoding.n_levels, gate)


def _with_people(
    mixture: Mixture, contents: Mapping[str, Any], encoding: Encoding, settings: FitSettings
) -> Mixture:
    if encoding.panel is None:
        return mixture
    people = people_of(encoding, settings, len(encoding.panel.times))
    params, stored = mixture.params, contents["transitions"]
    if people.n_matrices:
        transitions = np.zeros((len(params.theta), *people.sticky_logits(params.rank).shape))
        terms = np.append(0, 1 + np.array(contents["columns"], int))
        if stored.shape != transitions[terms].shape or not np.isfinite(stored).all():
            raise ValueError("its transitions do not fit together")
        transitions[terms] = stored
        params = params.with_transitions(transitions)
    return replace(mixture, params=params, posterior=people)


def _check_types(model: FittedModel) -> None:
    """Refuse now what would fail later, in a summary or a prediction."""
    statistics = model.statistics
    encoding = model.encoding
    rules = encoding.rules
    names = [*encoding.response_names, *encoding.predictor_names]
    numbers = (getattr(statistics, key) for key in _RECORD_KEYS if key != "history")
    texts = (rules.date_format, *(getattr(model.rows, key) for key in _ROW_KEYS))
    switches = [model.x_has_names, model.y_is_vector, rules.merge_case]
    for variable in (*encoding.responses, *encoding.predictors):
        switches += [variable.missing_is_level, variable.merges_numbers]
    sound = (
        all(isinstance(switch, bool | None) for switch in switches),
        len(set(names)) == len(names),
        len(encoding.columns_of) == len(encoding.effects),
        isinstance(model.settings.ordinal, dict | None),
        not any(isinstance(value, np.ndarray) for value in vars(model.settings).values()),
        (statistics.first_fit is not None) == model.settings.fix_profiles,
        tuple(map(type, statistics.first_fit or (0, False))) == (int, bool),
        isinstance(statistics.loss, float | None),
        isinstance(statistics.n_people, int) == (encoding.panel is not None),
        isinstance(model.rows.min_cases, int | None),
        encoding.responses and all(response.levels for response in encoding.responses),
        all(isinstance(n, float) or (isinstance(n, int) and abs(n) < 2**63) for n in numbers),
        all(isinstance(text, str | None) for text in texts),
        statistics.history.dtype == HISTORY_FIELDS and statistics.history.ndim == 1,
        statistics.runners_up.dtype == RUNNER_UP_FIELDS and statistics.runners_up.ndim == 1,
        len({*model.component_names}) == len(model.component_names),
        len(model.component_names) in (0, model.mixture.effective_rank),
        len(model.labels.predictors) in (0, len(encoding.predictors)),
        len(model.labels.responses) in (0, len(encoding.responses)),
    )
    if not all(sound):
        raise ValueError("its entries do not fit together")
