"""The command ``distal``."""

from typing import Annotated

from typer import Option

from distcptd.cli import analysis
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import (
    Clusters,
    Data,
    Model,
    ReadingFlags,
    RunFlags,
    Strata,
    TableFile,
    TableFolder,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings import parsing
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import DistalSettings


def distal(
    model: Model,
    data: Data,
    *,
    outcomes: Annotated[
        list[str],
        Option(help="The outcomes' columns, which the model must not use.", metavar="NAMES"),
    ],
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(DistalSettings)],
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Relate the components to other outcomes, by BCH."""
    settings = DistalSettings(**checked_values(DistalSettings, values))
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.distal import distal

    names = parsing.names("--outcomes", outcomes)
    given = Arguments(Dataset(data, **reading), groups=clusters, strata=strata, outcomes=names)
    further = analysis.Further(tables, "distal", ["wald"])
    return analysis.analyse(distal, [settings], model, given, out, further, run)
