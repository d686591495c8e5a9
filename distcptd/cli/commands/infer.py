"""The command ``infer``."""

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
    SurveyFlags,
    TableFile,
    TableFolder,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import InferenceSettings
from distcptd.settings.survey import survey_settings


def infer(
    model: Model,
    data: Data,
    *,
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(InferenceSettings)],
    survey: SurveyFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Give standard errors, odds ratios and Wald tests."""
    settings = InferenceSettings(**checked_values(InferenceSettings, values))
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.analyses.infer import infer

    given = Arguments(
        Dataset(data, **reading), groups=clusters, strata=strata, survey=survey_settings(survey)
    )
    further = analysis.Further(tables, "infer", ["wald", "profiles", "transitions"])
    return analysis.analyse(infer, [settings], model, given, out, further, run)
