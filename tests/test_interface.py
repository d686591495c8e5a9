"""What a release has offered stays: names, arguments, flags, defaults, attributes and keys.

Each line of ``stored/interface*.txt`` is one such promise. After adding to the interface, record
the additions in a new file: ``python -m tests.test_interface interface-3.txt``.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import pytest
import typer

import distcptd
from distcptd import cli, metrics, report
from tests.helpers import ONLY_RETURNED

STORED = Path(__file__).parent / "stored"
ROWS = str(STORED / "rows.csv")
_BY_NAME = (".levels", ".level_order", ".shapes", ".selection_frequency")
RESPONSES = ["pain", "smoker"]
COMMAND_LINE = typer.main.get_command(cli._app)


def signature_lines(name, function):
    yield name
    if inspect.isclass(function) and issubclass(function, Exception):
        yield from (f"{name} is a {base.__name__}" for base in function.__mro__[1:-2])
        return
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        positional = parameter.kind not in (parameter.KEYWORD_ONLY, parameter.VAR_KEYWORD)
        yield f"{name} {parameter.name}" + f" {place}" * positional
        if parameter.default is not parameter.empty:
            yield f"{name} {parameter.name} = {parameter.default!r}"


def object_lines(thing):
    """The methods and attributes of something that the package returned."""
    name = type(thing).__name__
    for member, method in inspect.getmembers(type(thing), inspect.isfunction):
        if member[0] != "_" and method.__module__.startswith("distcptd"):
            yield from signature_lines(f"{name}.{member}", method)
    if isinstance(thing, tuple):
        yield from (f"{name}[{place}] is {field}" for place, field in enumerate(thing._fields))
    else:
        yield from (f"{name} has {field}" for field in vars(thing) if field[0] != "_")


def python_lines():
    for module in (distcptd, metrics, report):
        for name in module.__all__:
            if name not in ONLY_RETURNED:
                yield from signature_lines(name, getattr(module, name))
    data = distcptd.Dataset(ROWS, RESPONSES)
    model = distcptd.CPTDClassifier(n_init=1, random_state=0).fit(data)
    search = distcptd.CPTDClassifierCV([1], 2, cv=2, random_state=0).fit(data)
    returned = [model, search, model.predict_top(data), model.evaluate(data), distcptd.simulate(5)]
    returned.append(distcptd.bootstrap(model, data, n_replicates=2))
    returned += [distcptd.infer(model, data), distcptd.diagnose(model, data)]
    returned.append(distcptd.compare_ranks(data, ranks=[1]))
    for thing in returned:
        yield from object_lines(thing)
    tables = {
        "history_": model.history_,
        "results_": search.results_,
        "coef_table": model.coef_table(),
        "effect_curve": model.effect_curve("age"),
        "average_effects": model.average_effects(data, "age"),
    }
    for name, table in tables.items():
        yield from (f"{name} has {field} {table.dtype[field]}" for field in table.dtype.names)
    for place, field in enumerate(dataclasses.fields(model.evaluate(data))):
        yield f"Scores field {place} is {field.name}"


def flag_lines():
    for name, command in COMMAND_LINE.commands.items():
        for flag in command.params:
            for spelling in (*flag.opts, *flag.secondary_opts):
                yield f"distcptd {name} {spelling}"
            if not flag.required:
                yield f"distcptd {name} {flag.opts[0]} = {flag.default!r}"
            if flag.multiple:
                yield f"distcptd {name} {flag.opts[0]} may be repeated"


def key_paths(value, prefix):
    """The keys of a JSON value, but for those that are names from the data."""
    if isinstance(value, list):
        for item in value[:1]:
            yield from key_paths(item, f"{prefix}[]")
    elif isinstance(value, dict) and not prefix.endswith(_BY_NAME):
        for key, item in value.items():
            yield f"{prefix}.{key}"
            yield from key_paths(item, f"{prefix}.{key}")


def output_lines(folder):
    data = [ROWS, "--responses", ",".join(RESPONSES)]
    model = f"{folder}/model.cptd"
    extras = ["--top", "2", "--proba", "--responsibilities", "--log-likelihood"]
    items = [*data, "--predictors", "", "--n-init", "1"]
    tables = ["ranks.csv", "residuals.csv", "estimates.csv", "outcomes.csv"]
    tables += ["members.csv", "effects.csv", "stability.csv", "calibration.csv", "forecast.csv"]
    files = [f"{folder}/{name}" for name in tables]
    runs = {
        "inspect": data,
        "fit": [*data, "--n-init", "1", "--out", model],
        "sweep": [*data, "--ranks", "1", "--lams", "2", "--cv", "2", "--out", folder],
        "show": [model, "--coefficients", f"{folder}/coefficients.csv"],
        "predict": [model, ROWS, *extras, "--out", f"{folder}/predictions.csv"],
        "score": [model, ROWS, "--out", files[7]],
        "bootstrap": [model, ROWS, "--n-replicates", "2"],
        "compare-ranks": [*items, "--ranks", "1,2", "--models", folder, "--out", files[0]],
        "diagnose": [model, ROWS, "--out", files[1]],
        "infer": [model, ROWS, "--out", files[2]],
        "distal": [f"{folder}/rank-2.cptd", ROWS, "--outcomes", "age", "--out", files[3]],
        "describe": [model, ROWS, "--out", files[4]],
        "effects": [model, ROWS, "--out", files[5]],
        "stability": [model, ROWS, "--n-replicates", "2", "--out", files[6]],
        "name": [model, "a,b", "--out", f"{folder}/named.cptd"],
        "forecast": [STORED / "people-3.cptd", STORED / "people.csv", "--out", files[8]],
        "report": [model, "--out", f"{folder}/report.html"],
        "simulate": ["--n-rows", "5", "--out", f"{folder}/simulated"],
    }
    assert runs.keys() == COMMAND_LINE.commands.keys(), "give each command a run here"
    for name, arguments in runs.items():
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            COMMAND_LINE.main([name, *map(str, arguments), "--json"], standalone_mode=False)
        yield from key_paths(json.loads(printed.getvalue()), f"distcptd {name} --json ")
    for name in ("results.csv", "coefficients.csv", "predictions.csv", *tables):
        header = Path(folder, name).read_text("utf-8").splitlines()[0]
        for place, column in enumerate(header.split(",")):
            yield f"{name} column {place} is {column}"


def offered():
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return {*python_lines(), *flag_lines(), *output_lines(folder)}


def promised():
    files = STORED.glob("interface*.txt")
    lines = {line for file in files for line in file.read_text("utf-8").splitlines()}
    return lines - {"fit_separately settings 5"}  # **settings has no place that a call could use


@pytest.fixture(scope="module")
def today():
    return offered()


def test_all_that_was_released_is_still_offered(today):
    assert sorted(promised() - today) == []


def test_all_that_is_offered_is_recorded(today):
    assert sorted(today - promised()) == []


if __name__ == "__main__":
    additions = sorted(offered() - promised())
    with open(STORED / sys.argv[1], "x", encoding="utf-8") as new_file:
        new_file.write("\n".join(additions) + "\n")
