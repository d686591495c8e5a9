"""The data of a job, opened but not yet read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from distcptd import storage
from distcptd.data.inputs.roles import Roles, RowOptions
from distcptd.data.sources.source import Source
from distcptd.data.values.rules import ParseRules
from distcptd.settings.survey import SurveySettings


@dataclass(frozen=True)
class Arguments:
    """The data as a call gives it: a ``Dataset`` alone as ``X``, or arrays.

    ``groups`` and ``strata`` are each the name of a column, or for arrays one value a row.
    ``outcomes``, ``adjust`` and ``variables`` are each names of columns, or for arrays a table of
    its own. So are the replicate weights of the ``survey``.
    """

    X: Any
    Y: Any = None
    sample_weight: Any = None
    counts: Any = None
    groups: Any = None
    strata: Any = None
    outcomes: Any = None
    adjust: Any = None
    survey: SurveySettings = field(default_factory=SurveySettings)
    variables: Any = None

    @property
    def vectors(self) -> dict[str, Any]:
        """Those that may be the name of one column, or one value a row."""
        fpc = None if isinstance(self.survey.fpc, Real) else self.survey.fpc
        return {"groups": self.groups, "strata": self.strata, "fpc": fpc}

    @property
    def tables(self) -> dict[str, Any]:
        """Those that were given, of the ones that may be names of columns or a table."""
        each = {role: getattr(self, role) for role in ("variables", "outcomes", "adjust")}
        each["replicate_weights"] = self.survey.replicate_weights
        return {role: value for role, value in each.items() if value is not None}


@dataclass(frozen=True)
class FrameLabels:
    """The labels of data frames' columns, as text, where they are not all strings.

    Such columns are named by their position, as those of an array are, but matched by label.
    """

    predictors: tuple[str, ...] = ()
    responses: tuple[str, ...] = ()


@dataclass(frozen=True)
class InputTable:
    """A table with the roles of its columns.

    Attributes
    ----------
    rows
        The options that chose and weighted its rows, as far as they name the user's columns.
    from_arrays
        Whether it came as X and Y, rather than as a ``Dataset``.
    x_has_names, y_is_vector
        Whether the predictors came with names, and whether Y had one axis only.
    owner
        The name of the backend that already holds the table, if any.
    undecided
        The columns of codes of which the scan is to tell whether their value labels apply.
    with_labels
        While multi-valued columns have provisional labels, so have the roles. Given the source
        with all labels, this function returns the table with its final roles.
    survey
        How variances are estimated. The columns that it names are among the ``roles``.
    """

    source: Source
    roles: Roles
    rows: RowOptions = field(default_factory=RowOptions)
    from_arrays: bool = False
    x_has_names: bool = True
    y_is_vector: bool = False
    labels: FrameLabels = field(default_factory=FrameLabels)
    storage_options: storage.Options = None
    owner: str | None = None
    undecided: tuple[str, ...] = ()
    with_labels: Callable[[Source], "InputTable"] | None = None
    survey: SurveySettings = field(default_factory=SurveySettings)


@dataclass(frozen=True)
class ExpectedColumns:
    """The columns that a table must have to match the training data, and how those were read.

    Attributes
    ----------
    by_name
        Whether the predictors had names. A table without names or labels is matched by position.
    labels
        The labels of ``responses`` and ``predictors``, if they had any other than their names.
    of_people
        The columns of ``subject``, ``time`` and ``absorbing``, by those roles.
    optional
        Further responses, which are read if the table has them.
    """

    responses: tuple[str, ...]
    predictors: tuple[str, ...]
    by_name: bool
    labels: FrameLabels
    rules: ParseRules
    of_people: dict[str, str] = field(default_factory=dict)
    optional: tuple[str, ...] = ()
