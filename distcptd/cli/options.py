"""The arguments and groups of flags that several commands have."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from distcptd.cli.flags import Flags, Values
from distcptd.data.dataset import Dataset
from distcptd.engine.backends import ClusterBackend, DaskBackend, LocalBackend, RayBackend
from distcptd.errors import InputError, recording
from distcptd.settings.declaration import Flag, declarations, setting
from distcptd.settings.fit import RunSettings
from distcptd.settings.prediction import PredictionSettings
from distcptd.settings.survey import SurveySettings

if TYPE_CHECKING:
    from distcptd.engine.backends.placement import Placement
    from distcptd.jobs.running.execution import Execution


@dataclass
class _Verbosity:
    quiet: bool = setting(False, None, "Show no progress, only warnings.", flag=Flag(short="-q"))


# These options of a Dataset say what to fit. A command that has a model takes them from it.
_ROLES = ("responses", "predictors", "exclude", "categorical", "min_cases")

Data = Annotated[
    str, Argument(help="The table: a file, folder or glob, at any fsspec address.", metavar="DATA")
]
Model = Annotated[str, Argument(help="A model file, as fit or sweep saved it.", metavar="MODEL")]
TableFile = Annotated[
    str | None, Option(help="Write the table to this .csv, .tsv or .parquet file.", metavar="FILE")
]
TableFolder = Annotated[
    str | None, Option(help="Write the further tables to this folder, as CSV.", metavar="DIR")
]
Clusters = Annotated[
    str | None,
    Option(
        help="The column of clusters, such as a survey's primary sampling units. By default it is "
        "the model's groups, if it had any; '' means none.",
        metavar="NAME",
    ),
]
Strata = Annotated[
    str | None, Option(help="The column of strata, within which clusters nest.", metavar="NAME")
]
Adjust = Annotated[
    list[str] | None,
    Option(help="Standardize the outcomes' means over these columns.", metavar="NAMES"),
]
Variables = Annotated[
    list[str] | None,
    Option(
        help="The columns to describe. By default, the model's predictors are.", metavar="NAMES"
    ),
]
SurveyFlags = Annotated[Values, Flags(SurveySettings)]
EventFlags = Annotated[Values, Flags(PredictionSettings, only=["events"])]
RoleFlags = Annotated[Values, Flags(Dataset, only=_ROLES)]
ReadingFlags = Annotated[Values, Flags(Dataset, without=_ROLES)]
StorageFlags = Annotated[Values, Flags(Dataset, only=["storage_options"])]
RunFlags = Annotated[
    Values,
    Flags(RunSettings, without=["checkpoint", "verbose"]),
    Flags(ClusterBackend, optional=True),
    Flags(_Verbosity),
]
ResumableRunFlags = Annotated[RunFlags, Flags(RunSettings, only=["checkpoint"])]


@contextmanager
def executing(run: Values) -> Iterator["Execution"]:
    """Show progress, and keep stdout for the result: Ray prints there when a node dies."""
    from distcptd.jobs.running.execution import Execution
    from distcptd.jobs.running.progress import showing_progress

    placement = placement_of(run)
    with (
        recording(),
        redirect_stdout(sys.stderr),
        showing_progress(not run["quiet"]) as on_progress,
    ):
        yield Execution(placement, on_progress, run.get("checkpoint"))


def placement_of(run: Values) -> "Placement":
    """Return where the flags say to run. With a flag that only a cluster has, ``auto`` is Ray."""
    from distcptd.engine.backends.placement import Placement

    placement = Placement(run["backend"], run["n_workers"])
    details = {name: run[name] for name in declarations(ClusterBackend) if name in run}
    for_a_cluster = details.keys() - declarations(LocalBackend).keys()
    if not details:
        return placement
    if placement.backend in ("auto", "local") and not for_a_cluster:
        return replace(placement, backend=LocalBackend(**details))
    if placement.backend == "local":
        raise InputError(f"--{min(for_a_cluster)} is for a cluster, not --backend local.")
    kind = DaskBackend if placement.backend == "dask" else RayBackend
    return replace(placement, backend=kind(**details))
