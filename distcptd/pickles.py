"""The names under which pickles know our classes, so that moving a module breaks none.

Pickle finds a class by its module and name. Classes that users may pickle are therefore recorded
as members of ``distcptd`` itself, and paths that released pickles hold stay importable.
"""

import sys
import types
from typing import Any, TypeVar

Class = TypeVar("Class", bound=type)

# Stands for a class of which only the pickled attributes are read.
_ATTRIBUTES = "types:SimpleNamespace"

# Modules that are gone, with the names that pickles take from them and where those are now.
_RETIRED: dict[str, dict[str, str]] = {
    "distcptd.data.values.reading": {"Reading": _ATTRIBUTES},
    "distcptd.inference.parameters": {"Panel": _ATTRIBUTES, "Parameters": _ATTRIBUTES},
    "distcptd.inference.rows": {"RowModel": _ATTRIBUTES},
    "distcptd.kernels.subset": {"Subset": _ATTRIBUTES},
    "distcptd.solver.params": {"Params": _ATTRIBUTES},
    "distcptd.workflow": {},
    "distcptd.workflow.fitted": {"Fitted": "distcptd.results.model_file"},
    "distcptd.workflow.scoring": {"Scores": "distcptd:Scores"},
}


def exported(kind: Class) -> Class:
    """Make pickles name a class as ``distcptd.<name>``, wherever it is defined."""
    kind.__module__ = "distcptd"
    return kind


class _RetiredModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        import pkgutil

        if name not in _RETIRED[self.__name__]:
            raise AttributeError(name)
        return pkgutil.resolve_name(_RETIRED[self.__name__][name])


def register_retired_modules() -> None:
    """Let pickle import the modules that are gone. This imports nothing itself."""
    for name in _RETIRED:
        sys.modules.setdefault(name, _RetiredModule(name))
