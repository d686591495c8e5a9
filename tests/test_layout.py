import ast

import pytest

import distcptd
from tests.helpers import ROOT

# From the top down. A part may import those after it.
LAYERS = [
    "__main__", "__init__", "cli", "report", "metrics", "estimators", "workflow", "sweep", "engine",
    "solver", "data", "model", "archive", "storage", "checks", "defaults", "errors", "interrupts",
]  # fmt: skip
PACKAGE = ROOT / "distcptd"


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_and_only_the_engine_knows_the_clusters():
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for top, second, *_ in (f"{name}.".split(".") for name in imports(path)):
            if top == "distcptd" and second != "__version__":
                assert LAYERS.index(second) >= LAYERS.index(part), f"{path} imports {second}"
            assert top not in ("ray", "dask", "distributed") or part == "engine", path


def test_every_public_name_resolves():
    assert all(getattr(distcptd, name).__doc__ for name in distcptd.__all__)
    with pytest.raises(AttributeError):
        distcptd.absent  # noqa: B018
