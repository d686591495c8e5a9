"""The IDs of groups, strata and people, which are read as written even if they look missing.

Stratum 7 is no refusal because 7 is one in other columns, and "NA" is also Namibia.
"""

from distcptd.data.encoding.scan import Scan
from distcptd.data.inputs.roles import Roles
from distcptd.data.sources.source import Source
from distcptd.data.values.comparison import number_of
from distcptd.errors import DataWarning, warn


def _of_design(roles: Roles, scan: Scan) -> list[str]:
    names = dict.fromkeys((roles.groups, roles.strata, roles.subject))
    return [name for name in names if name and name in scan.columns]


def as_written(source: Source, roles: Roles, scan: Scan) -> Source:
    """Where IDs are missing, take away those of the general missing codes that could be IDs."""
    rules = source.spans[0].rules
    own_codes = {}
    for name in _of_design(roles, scan):
        scanned = scan.columns[name]
        has_another_role = name in (*roles.responses, *roles.predictors)
        if not scanned.n_missing or has_another_role or rules.given_codes(name) != rules.na_values:
            continue
        words = ("NA",) if scanned.n_numbers < scanned.n_values else ()
        codes = rules.text_codes(name, source.spans[0].is_untyped(name))
        kept = tuple(code for code in codes if code not in words and number_of(code) is None)
        if kept != codes:
            own_codes[name] = kept
    if not own_codes:
        return source
    return source.with_rules(na_values_by_column={**rules.na_values_by_column, **own_codes})


def warn_of_codes(roles: Roles, before: Scan, after: Scan) -> None:
    """Point out the IDs that :func:`as_written` has kept from being missing."""
    for name in _of_design(roles, before):
        if (count := before.columns[name].n_missing) and not after.columns[name].n_missing:
            warn(
                f"In {count:,} rows, {name!r} has what means missing in other columns, as NA or a "
                "code of na_values does. It was read as an ID. If it is none, leave those rows out "
                "with where.",
                DataWarning,
            )
