"""The command ``compare-ranks``."""

from typing import Annotated

from typer import Option

from distcptd.cli import analysis
from distcptd.cli.flags import Flags, Values
from distcptd.cli.options import (
    Data,
    ReadingFlags,
    RoleFlags,
    RunFlags,
    Strata,
    TableFile,
    executing,
)
from distcptd.cli.output import Result
from distcptd.data.dataset import Dataset
from distcptd.settings.inference import ComparisonSettings, comparison_settings


def compare_ranks(
    data: Data,
    *,
    out: TableFile = None,
    models: Annotated[
        str | None,
        Option(help="Save each rank's model in this folder, as rank-3.cptd.", metavar="DIR"),
    ] = None,
    clusters: Annotated[
        str | None,
        Option(
            help="The column of clusters. The criteria then count each parameter as often as the "
            "design effect says.",
            metavar="NAME",
        ),
    ] = None,
    strata: Strata = None,
    roles: RoleFlags,
    values: Annotated[Values, Flags(ComparisonSettings)],
    reading: ReadingFlags,
    run: RunFlags,
) -> Result:
    """Fit several ranks, and compare them by BIC and more."""
    comparison, settings = comparison_settings(values)
    from distcptd import storage
    from distcptd.data.formats import writing
    from distcptd.jobs.analyses.compare_ranks import compare_ranks
    from distcptd.jobs.arguments import inputs, outputs
    from distcptd.results import model_file

    options = reading["storage_options"]
    files = (
        {r: storage.inside(models, f"rank-{r}.cptd") for r in comparison.ranks} if models else {}
    )
    with executing(run) as execution:
        dataset = Dataset(data, **roles, **reading)
        table = inputs.for_fitting(dataset, groups=clusters, strata=strata, settings=settings)
        outputs.refuse_overwriting([out, *files.values()], [dataset], options)
        if out:
            writing.check_output(out, options)
        for file in files.values():
            storage.check_writable(file, options)
        result, fitted = compare_ranks(table, comparison, settings, execution)
    if out:
        result.save(out, options)
    for rank, file in files.items():
        model_file.save(fitted[rank], file, options)
    return analysis.result_of(result, [out, *files.values()])
