"""The package's shape: the direction of its imports, and how its public face is documented."""

import ast
import inspect
import re
import typing

import pytest
import typer

import distcptd
from distcptd import cli, metrics, report
from tests.helpers import ONLY_RETURNED, ROOT

# From the top down. A part may import those after it, and a file belongs to the longest match.
LAYERS = [
    "__main__", "cli", "report", "metrics", "estimators",
    "jobs", "jobs.fits", "jobs.arguments", "jobs.running", "results",
    "diagnostics", "sweep", "engine.backends", "engine", "engine.scheduling", "engine.shards",
    "inference", "solver.search", "solver",
    "data.encoding", "data.inputs", "data.sources", "data.files", "data.formats", "data",
    "kernels", "rows", "model", "compiled", "responses", "visits", "hashing",
    "archive", "storage", "web", "settings", "pickles", "errors", "interrupts", "version",
]  # fmt: skip
PACKAGE = ROOT / "distcptd"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in sorted(PACKAGE.rglob("*.py"))
}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer(name):
    return max((part for part in LAYERS if f"{name}.".startswith(f"{part}.")), key=len)


def test_imports_point_down():
    for module, tree in TREES.items():
        for name in imports(tree) if module != "__init__" else ():
            top, _, rest = name.partition(".")
            if top == "distcptd":
                assert LAYERS.index(layer(rest)) >= LAYERS.index(layer(module)), (module, name)


def test_only_the_backends_know_the_clusters_and_the_data_knows_no_maths():
    for module, tree in TREES.items():
        for name in imports(tree):
            if name.partition(".")[0] in ("ray", "dask", "distributed"):
                assert layer(module) == "engine.backends", (module, name)
            if module.startswith("data."):
                assert not name.startswith(
                    ("distcptd.model", "distcptd.kernels", "distcptd.rows")
                ), (module, name)


def public_callables():
    for module in (distcptd, metrics, report):
        for name in module.__all__:
            thing = getattr(module, name)
            yield name, thing
            methods = (
                inspect.getmembers(thing, inspect.isfunction) if inspect.isclass(thing) else ()
            )
            for member, method in methods:
                if member[0] != "_" and method.__module__.startswith("distcptd"):
                    yield f"{name}.{member}", method


def test_whatever_is_public_documents_its_parameters_and_what_it_returns():
    for name, thing in public_callables():
        text = inspect.getdoc(thing)
        assert text.partition("\n")[0].endswith("."), name
        if name in ONLY_RETURNED or (inspect.isclass(thing) and issubclass(thing, Exception)):
            continue
        entries = re.findall(r"^\**(\w+(?:, \w+)*)(?: : .*)?\n    ", text, re.MULTILINE)
        signature = inspect.signature(thing)
        undocumented = signature.parameters.keys() - {"self", *", ".join(entries).split(", ")}
        assert not undocumented, name
        if inspect.isfunction(thing) and signature.return_annotation is not None:
            assert "\nReturns\n-------\n" in text, name


def test_the_types_that_public_functions_return_are_exported():
    for name, thing in public_callables():
        kind = typing.get_type_hints(thing).get("return") if inspect.isfunction(thing) else None
        if getattr(kind, "__module__", "").startswith("distcptd"):
            assert getattr(distcptd, kind.__name__, None) is kind, name


def test_every_flag_has_a_sentence_of_help():
    for name, command in typer.main.get_command(cli._app).commands.items():
        for flag in command.params:
            assert re.fullmatch(r"[A-Z].* .* .*\.", flag.help or ""), (name, flag.name)


def test_a_name_that_is_not_public_is_an_attribute_error():
    with pytest.raises(AttributeError):
        distcptd.absent  # noqa: B018
