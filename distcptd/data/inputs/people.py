"""Giving the columns of ``subject``, ``time`` and ``absorbing`` their roles in a table."""

from dataclasses import replace
from itertools import compress

from distcptd.data.inputs.input_table import InputTable
from distcptd.data.inputs.roles import Roles, one_column
from distcptd.errors import InputError
from distcptd.settings import checks
from distcptd.settings.fit import ModelSettings

_ROLES = ("subject", "time", "absorbing")


def names_in(settings: ModelSettings | Roles | None) -> dict[str, str]:
    """Return the columns that ``settings`` name, by their roles."""
    return {role: name for role in _ROLES if (name := getattr(settings, role, None))}


def _named(data: InputTable, names: dict[str, str]) -> dict[str, str]:
    if names and not data.x_has_names:
        raise InputError(
            f"subject is the name of a column, {names['subject']!r}, but X has no names. Pass a "
            "data frame that has that column, or a Dataset."
        )
    return {role: str(one_column(name, data.source, role)) for role, name in names.items()}


def for_fitting(data: InputTable, settings: ModelSettings | None) -> InputTable:
    """Such a column is no response. Only the time may be a predictor, if it is named as one."""
    if settings is None or not (found := _named(data, names_in(settings))):
        return data
    roles, filters = data.roles, data.roles.row_filter
    others = {"the weight": filters.weight, "the count": filters.count}
    for role, name in found.items():
        if same := [other for other, own in others.items() if own == name]:
            raise InputError(f"Column {name!r} cannot be both {same[0]} and {role}.")
        others[role] = name
    if found.get("absorbing") and data.rows.missing == "drop":
        raise InputError(
            "missing='drop' cannot go with absorbing: it would drop the rows of those who are "
            "absorbed, where predictors are often missing. Fill those in, or leave missing alone."
        )
    moving = checks.as_tuple(settings.transition_predictors)
    wanted = [*roles.asked_for, *(name for name in moving if isinstance(name, str))]
    taken = set(found.values())
    unwanted = taken - {found.get("time") if found.get("time") in wanted else None}
    predictors = tuple(name for name in roles.predictors if name not in unwanted)
    is_response = [name not in taken for name in roles.responses]
    if not any(is_response) and not data.source.provisional_lists:
        raise InputError("No response is left besides subject, time and absorbing.")
    complete = tuple(name for name in filters.complete if name not in taken)
    roles = replace(
        roles,
        predictors=predictors,
        responses=tuple(compress(roles.responses, is_response)),
        row_filter=replace(filters, complete=complete),
        **found,  # type: ignore[arg-type]
    )
    return replace(data, roles=roles)


def for_applying(data: InputTable, names: dict[str, str]) -> InputTable:
    """Refuse a table that does not say who its rows are of, and when. It may lack the absorbing."""
    source = data.source
    if "absorbing" in names and source.column_named(names["absorbing"]) not in source.kinds:
        names = {role: name for role, name in names.items() if role != "absorbing"}
    return replace(data, roles=replace(data.roles, **_named(data, names)))  # type: ignore[arg-type]
