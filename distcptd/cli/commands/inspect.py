"""The command ``inspect``."""

from dataclasses import asdict
from typing import Annotated

from typer import Option

from distcptd.cli.options import Data, ReadingFlags, RoleFlags, RunFlags, executing
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.fit import FitSettings


def inspect(
    data: Data,
    *,
    rank: Annotated[
        int, Option(help="The rank of the fit whose memory is estimated.", min=1)
    ] = FitSettings.rank,
    roles: RoleFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Show how columns will be read, and the memory for a fit."""
    from distcptd.jobs.arguments import inputs
    from distcptd.jobs.inspect import inspect, inspection_summary

    with executing(run) as execution:
        found = inspect(inputs.for_inspecting(Dataset(data, **roles, **reading)), rank, execution)
    return Result(asdict(found), inspection_summary(found))
