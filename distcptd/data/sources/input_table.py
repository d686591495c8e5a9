"""The data of a job, opened but not yet read."""

from dataclasses import dataclass

from distcptd import storage
from distcptd.data.sources.roles import Roles
from distcptd.data.sources.source import Source


@dataclass(frozen=True)
class InputTable:
    """A table with the roles of its columns.

    Attributes
    ----------
    from_arrays
        Whether it came as X and Y, rather than as a ``Dataset``.
    x_has_names, y_is_vector
        Whether the predictors came with names, and whether Y had one axis only.
    owner
        The name of the backend that already holds the table, if any.
    """

    source: Source
    roles: Roles
    from_arrays: bool = False
    x_has_names: bool = True
    y_is_vector: bool = False
    storage_options: storage.Options = None
    owner: str | None = None


@dataclass(frozen=True)
class ExpectedColumns:
    """The columns that a table must have to match the training data, and how those were read.

    Predictors are matched ``by_name`` if both tables have names, and else by position.
    """

    responses: tuple[str, ...]
    predictors: tuple[str, ...]
    by_name: bool
    na_values: tuple[str, ...] | None
    date_format: str | None
