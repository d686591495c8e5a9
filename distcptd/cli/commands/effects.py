"""The command ``effects``."""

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
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.declaration import checked_values
from distcptd.settings.inference import EffectSettings
from distcptd.settings.survey import survey_settings


def effects(
    model: Model,
    data: Data,
    *,
    out: TableFile = None,
    clusters: Clusters = None,
    strata: Strata = None,
    values: Annotated[Values, Flags(EffectSettings)],
    survey: SurveyFlags,
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Give the predictors' average effects on probabilities, with intervals."""
    settings = EffectSettings(**checked_values(EffectSettings, values))
    from distcptd.data.inputs.input_table import Arguments
    from distcptd.jobs.analyses.marginal_effects import marginal_effects

    given = Arguments(
        Dataset(data, **reading), groups=clusters, strata=strata, survey=survey_settings(survey)
    )
    further = analysis.Further(None, "effects", [])
    return analysis.analyse(marginal_effects, [settings], model, given, out, further, run)
