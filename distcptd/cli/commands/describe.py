"""The command ``describe``."""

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
    Variables,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings import parsing
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import DistalSettings
from distcptd.settings.survey import survey_settings


def describe(
    model: Model,
    data: Data,
    *,
    variables: Variables = None,
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(DistalSettings)],
    survey: SurveyFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Describe each component's members: a paper's first table."""
    settings = DistalSettings(**checked_values(DistalSettings, values))
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.analyses.members import describe, usual_variables
    from distcptd.results import model_file

    if variables is None:
        names = usual_variables(model_file.load(model, reading["storage_options"]))
    else:
        names = parsing.names("--variables", variables)
    given = Arguments(
        Dataset(data, **reading),
        groups=clusters,
        strata=strata,
        variables=names,
        survey=survey_settings(survey),
    )
    further = analysis.Further(
        tables, "describe", ["components", "profiles", "wald", "contrasts", "overall"]
    )
    return analysis.analyse(describe, [settings], model, given, out, further, run)
