"""The command ``stability``."""

from typing import Annotated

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
from distcptd.settings.bootstrap import StabilitySettings
from distcptd.settings.declaration import checked_values


def stability(
    model: Model,
    data: Data,
    *,
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(StabilitySettings)],
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Check that the components come back in resamples."""
    settings = StabilitySettings(**checked_values(StabilitySettings, values))
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.analyses.stability import stability

    given = Arguments(Dataset(data, **reading), groups=clusters, strata=strata)
    further = analysis.Further(tables, "stability", ["replicates"])
    return analysis.analyse(stability, [settings], model, given, out, further, run)
