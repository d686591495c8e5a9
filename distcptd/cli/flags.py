"""Making flags of declared settings.

A command has a parameter of type ``Annotated[Values, Flags(...)]``. The command line shows a flag
for each of the settings, and the command is given their parsed values in one dictionary.
"""

import functools
import inspect
import typing
from collections.abc import Callable, Collection
from dataclasses import dataclass, fields
from typing import Annotated, Any

from typer import Context, Option

from distcptd.cli.output import Result
from distcptd.settings import checks
from distcptd.settings.declaration import Declaration, declarations

_JsonFlag = Annotated[bool, Option("--json", help="Print the result as one JSON object.")]
_AS_JSON = inspect.Parameter(
    "as_json", inspect.Parameter.KEYWORD_ONLY, default=False, annotation=_JsonFlag
)


class Values(dict[str, Any]):
    """Settings by name. Those that are ``named`` were given on the command line."""

    named: frozenset[str] = frozenset()


@dataclass(frozen=True)
class _SettingFlag:
    """The flag for one setting. If it is ``optional``, the setting is left out unless given."""

    setting: str
    annotation: Any
    declared: Declaration
    optional: bool

    @property
    def name(self) -> str:
        return self.declared.flag.name or self.setting

    @property
    def spelling(self) -> str:
        return "--" + self.name.replace("_", "-")

    def _type_and_default(self) -> tuple[Any, Any]:
        flag = self.declared.flag
        default = self.declared.default if flag.default is None else flag.default
        if flag.parse is not None:
            text = None if default is None else ",".join(map(str, checks.as_tuple(default)))
            return list[str] if flag.repeatable else str, text
        if default is not None:
            return type(default), default
        kinds = set(typing.get_args(self.annotation)) - {type(None)}
        return kinds.pop() if len(kinds) == 1 else str, None

    @functools.cached_property
    def parameter(self) -> inspect.Parameter:
        flag = self.declared.flag
        kind, default = self._type_and_default()
        is_plain = default is False and not flag.negatable
        spellings = [self.spelling, *filter(None, [flag.short])] if is_plain else []
        text = flag.help or self.declared.help
        if self.optional and default is not None:
            text = f"{text} The default is {default:g}."
            default = None
        option = Option(
            *spellings, help=text, metavar=flag.metavar, show_default=default is not None
        )
        annotation = Annotated[kind if default is not None else kind | None, option]  # type: ignore[valid-type]
        return inspect.Parameter(
            self.name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation
        )

    def parsed(self, given: Any) -> Any:
        parse = self.declared.flag.parse
        return given if parse is None or given is None else parse(self.spelling, given)


class Flags:
    """The settings of a dataclass, as flags: ``only`` some, or all ``without`` some.

    Those that are ``optional`` are passed to the command only if they were given.
    """

    def __init__(
        self,
        kind: type,
        only: Collection[str] | None = None,
        without: Collection[str] = (),
        optional: bool = False,
    ) -> None:
        annotations = {item.name: item.type for item in fields(kind)}
        self.members = [
            _SettingFlag(name, annotations[name], declared, optional)
            for name, declared in declarations(kind).items()
            if (only is None or name in only) and name not in without
        ]


def with_flags(command: Callable[..., Result]) -> Callable[..., None]:
    """Return a function that Typer can call: it runs ``command`` and prints its result."""
    groups: dict[str, list[_SettingFlag]] = {}
    parameters = [inspect.Parameter("context", inspect.Parameter.KEYWORD_ONLY, annotation=Context)]
    for name, parameter in inspect.signature(command).parameters.items():
        extras = getattr(parameter.annotation, "__metadata__", ())
        if members := [m for extra in extras if isinstance(extra, Flags) for m in extra.members]:
            groups[name] = members
            parameters += [member.parameter for member in members]
        else:
            parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
    parameters.append(_AS_JSON)

    @functools.wraps(command)
    def run(context: Context, as_json: bool, **given: Any) -> None:
        grouped = {name: _values(members, given, context) for name, members in groups.items()}
        command(**given, **grouped).show(as_json)

    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def _values(members: list[_SettingFlag], given: dict[str, Any], context: Context) -> Values:
    """Take the members' flags out of ``given``, and return their values by setting."""
    values = Values()
    for member in members:
        value = member.parsed(given.pop(member.name))
        source = context.get_parameter_source(member.name)
        if source and source.name != "DEFAULT":
            values.named |= {member.setting}
        elif value is not None and member.declared.flag.parse and source:
            value = member.declared.default  # the object itself, which may mark a default
        if value is not None or not member.optional:
            values[member.setting] = value
    return values
