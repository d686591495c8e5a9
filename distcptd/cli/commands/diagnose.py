"""The command ``diagnose``."""

from distcptd.cli import analysis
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


def diagnose(
    model: Model,
    data: Data,
    *,
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Check whether the rank is enough, pair by pair."""
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.diagnose import diagnose

    given = Arguments(Dataset(data, **reading), groups=clusters, strata=strata)
    further = analysis.Further(tables, "diagnose", ["classification"])
    return analysis.analyse(diagnose, [], model, given, out, further, run)
