"""How a setting is declared, and what follows from the declaration.

A setting is a field of a dataclass, made by :func:`setting`. The estimators inherit these
dataclasses, which gives them their arguments and defaults. The commands make a flag of each
field, docstrings list them, and model files and checkpoints store them by name.
"""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeAlias, TypeVar

Documented = TypeVar("Documented")
# It is given the setting's name and a value. It returns the value, or raises an InputError.
Check: TypeAlias = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Flag:
    """How a setting is spelled on the command line, where its name and type do not say it all.

    Attributes
    ----------
    parse
        Is given the flag's name and text, and returns the setting's value.
    repeatable
        Whether the flag may be given several times. ``parse`` is then given a list of texts.
    metavar
        What ``--help`` shows in place of the value.
    short
        A second spelling of one letter, such as ``-q``.
    negatable
        Whether a switch that is off by default has a --no- form, since a preset may turn it on.
    name, default, help
        The flag's own, if they differ from the setting's. A default must then be an integer.
    """

    parse: Callable[[str, Any], Any] | None = None
    repeatable: bool = False
    metavar: str | None = None
    short: str | None = None
    negatable: bool = False
    name: str | None = None
    default: int | None = None
    help: str | None = None


@dataclass(frozen=True)
class Declaration:
    """All that is known of one setting. :func:`setting` describes the attributes."""

    default: Any
    check: Check | None
    help: str
    in_python: str
    flag: Flag


def setting(
    default: Any, check: Check | None, help: str, *, in_python: str = "", flag: Flag | None = None
) -> Any:
    """Declare a setting, as the value of a dataclass field.

    Parameters
    ----------
    default
        The value that it has unless given. Files that lack the setting get this value too, so it
        must mean what the package did before the setting existed.
    check
        Refuses a bad value. It is skipped for None if the default is None. There is no check
        where only the data can tell.
    help
        Sentences for both the docstring and ``--help``.
    in_python
        More sentences, for the docstring alone.
    flag
        The spelling on the command line.
    """
    declaration = Declaration(default, check, help, in_python, flag or Flag())
    return field(default=default, metadata={"setting": declaration})


def declarations(kind: Any) -> dict[str, Declaration]:
    """Return the settings of a dataclass by name, in the order of its arguments."""
    in_order = sorted(fields(kind), key=lambda item: bool(item.kw_only))
    return {item.name: item.metadata["setting"] for item in in_order if item.metadata}


def redeclared(kind: type, name: str, **changes: Any) -> Any:
    """Declare a setting as ``kind`` does, but for some ``changes``."""
    declared = replace(declarations(kind)[name], **changes)
    return field(default=declared.default, metadata={"setting": declared})


def checked_values(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return every setting of ``kind``: its checked value in ``values``, or else its default."""
    result = {}
    for name, declared in declarations(kind).items():
        value = values.get(name, declared.default)
        unset = value is None and declared.default is None
        result[name] = value if unset or declared.check is None else declared.check(name, value)
    return result


def describing(kind: Any = None, **shared: str) -> Callable[[Documented], Documented]:
    """Return a decorator that fills a docstring's line ``{name}`` with each ``shared`` text.

    The line ``{settings}`` lists the settings of ``kind``, or else of the decorated dataclass.
    """

    def decorate(thing: Documented) -> Documented:
        text = inspect.cleandoc(thing.__doc__ or "")
        if "{settings}" in text:
            text = text.replace("{settings}", described_settings(kind or thing))
        for name, lines in shared.items():
            text = text.replace(f"{{{name}}}", lines)
        thing.__doc__ = text
        return thing

    return decorate


def described_settings(kind: Any) -> str:
    """List the settings of a dataclass as the parameters of a docstring."""
    entries = []
    for name, declared in declarations(kind).items():
        text = textwrap.fill(
            f"{declared.help} {declared.in_python}".strip(), 88, break_on_hyphens=False
        )
        entries += [f"{name} : default {declared.default!r}", textwrap.indent(text, "    ")]
    return "\n".join(entries)
