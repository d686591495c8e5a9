"""The command ``distal``."""

from typing import Annotated

from typer import Option

from distcptd.cli import analysis
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import (
    Adjust,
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
from distcptd.settings import parsing
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import DistalSettings
from distcptd.settings.survey import survey_settings


def distal(
    model: Model,
    data: Data,
    *,
    outcomes: Annotated[
        list[str],
        Option(help="The outcomes' columns, which the model must not use.", metavar="NAMES"),
    ],
    adjust: Adjust = None,
    out: TableFile = None,
    tables: TableFolder = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(DistalSettings)],
    survey: SurveyFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Relate the components to other outcomes, by BCH."""
    settings = DistalSettings(**checked_values(DistalSettings, values))
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.analyses.members import distal

    names = parsing.names("--outcomes", outcomes)
    given = Arguments(
        Dataset(data, **reading),
        groups=clusters,
        strata=strata,
        survey=survey_settings(survey),
        outcomes=names,
        adjust=(adjust and parsing.names("--adjust", adjust)) or None,
    )
    further = analysis.Further(tables, "distal", ["wald", "contrasts", "overall"])
    return analysis.analyse(distal, [settings], model, given, out, further, run)
