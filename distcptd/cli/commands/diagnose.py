"""The command ``diagnose``."""

from distcptd.cli import analysis
from distcptd.cli.options import (
    Clusters,
    Data,
    Model,
    ReadingFlags,
    RunFlags,
    Strata,
    SurveyFlags,
    TableFile,
    TableFolder,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.survey import survey_settings


def diagnose(
    model: Model,
    data: Data,
    *,
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    survey: SurveyFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Check that the rank is enough, and that components mean the same for all."""
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.analyses.diagnose import diagnose

    given = Arguments(
        Dataset(data, **reading), groups=clusters, strata=strata, survey=survey_settings(survey)
    )
    further = analysis.Further(tables, "diagnose", ["classification", "invariance"])
    return analysis.analyse(diagnose, [], model, given, out, further, run)
