"""The report: one HTML file with its plots inline, no script and no link to anything else."""

import html
import os
from typing import Any

import numpy as np

from distcptd import storage
from distcptd.data.inputs.input_table import Arguments
from distcptd.errors import DataWarning, InputError, counted, printable, warn
from distcptd.estimators.analysis import SURVEY
from distcptd.estimators.predictions import Predictions
from distcptd.jobs.arguments import outputs
from distcptd.jobs.running.execution import seed_of
from distcptd.report import markup
from distcptd.report.checks import check_chapters
from distcptd.report.findings import TABLES, Findings, findings_of, has_classes
from distcptd.report.results import result_chapters
from distcptd.results.analyses.ranks import difference_from, read_ranks
from distcptd.results.fitted import FittedModel
from distcptd.results.sections import Section
from distcptd.results.table import Table
from distcptd.results.table_folder import REPORT, possible_files, save_tables
from distcptd.results.workbook import check_workbook, save_workbook
from distcptd.settings.declaration import checked_values, describing
from distcptd.settings.report import ReportSettings
from distcptd.settings.survey import survey_settings


def _heading(model: FittedModel, found: Findings) -> str:
    encoding, rank = model.encoding, model.mixture.effective_rank
    sizes = counted(len(encoding.responses), "response")
    title = (
        f"{counted(rank, 'class', 'es')} of {sizes}"
        if has_classes(model)
        else f"A model of {sizes}"
    )
    predictors = counted(len(encoding.predictors), "predictor")
    line = f"{model.described_rows} and {predictors}"
    if described := model.rows.described():
        line += f"; {described}"
    notice = ""
    if found.warnings:
        notice = f' Read <a href="#warnings">{counted(len(found.warnings), "warning")}</a> below.'
    return f"<h1>{title}</h1><p>{html.escape(printable(line))}.{notice}</p>"


def _printed(found: Findings) -> dict[str, list[Section]]:
    """Return the tables as they are printed, by the title of their sheet."""
    each = {
        "The classes": found.description,
        "How they fare": found.outcomes,
        "Their stability": found.stability,
        "Odds ratios": found.inference,
        "Predictions": found.calibration,
        "Checks": found.diagnosis,
        "Ranks compared": found.ranks,
    }
    return {title: table._sections for title, table in each.items() if table is not None}


def _table_of_ranks(ranks: Any, options: storage.Options) -> Table | None:
    if ranks is None or (isinstance(ranks, Table) and "n_agreed" in ranks.column_names):
        return ranks
    if not (isinstance(ranks, str) or hasattr(ranks, "__fspath__")):
        raise InputError("ranks must be what compare_ranks returned, or the file it was saved in.")
    return read_ranks(ranks, options)


def _is_in(folder: storage.Address | None, ranks: Any, options: storage.Options) -> bool:
    if folder is None or not isinstance(ranks, str | os.PathLike):
        return False
    files = ranks, storage.inside(folder, "ranks.csv")
    return len({storage.identity(*storage.locate(file, options)) for file in files}) == 1


def _add_ranks(found: Findings, model: Predictions, ranks: Table) -> None:
    found.ranks = ranks
    difference, lacks_predictors = difference_from(model._model, list(ranks))
    if lacks_predictors:
        found.of_other_ranks = f"These are other models, without predictors. {difference}"
    elif difference:
        found.of_other_ranks = f"The table of ranks is of another model than this. {difference}"
        found.warnings.append(found.of_other_ranks)
        warn(found.of_other_ranks, DataWarning)


@describing(survey=SURVEY)
def write_report(
    model: Predictions,
    path: storage.Address,
    X: Any = None,
    Y: Any = None,
    *,
    sample_weight: Any = None,
    counts: Any = None,
    clusters: Any = None,
    strata: Any = None,
    split: float | None = None,
    reference: Any = None,
    random_state: Any = ReportSettings.random_state,
    variables: Any = None,
    outcomes: Any = None,
    adjust: Any = None,
    categorical: Any = None,
    events: Any = None,
    n_replicates: int = ReportSettings.n_replicates,
    n_resamples: int | None = ReportSettings.n_resamples,
    results: np.ndarray | None = None,
    ranks: Any = None,
    tables: storage.Address | None = None,
    workbook: storage.Address | None = None,
    storage_options: storage.Options = None,
    backend: Any = None,
    n_workers: int | None = None,
    verbose: bool = False,
    **survey: Any,
) -> None:
    """Write one self-contained HTML page on a model, with its tables and plots.

    It opens with the classes, who is in them and how they fare. The checks and the fit come last.
    Odds ratios have intervals only where those are valid: on the training data, of a model
    without a penalty or with a ``split``.

    Parameters
    ----------
    model
        A fitted ``CPTDClassifier`` or ``CPTDClassifierCV``.
    path
        The file to write: a local path or any fsspec address.
    X, Y : (n, predictors) and (n, M)
        The predictors and the responses, or a ``Dataset`` alone. They add the intervals, the
        table of the members, and the checks.
    sample_weight, counts : (n,)
        The rows' weights, and how many rows each stands for. By default they are the columns that
        the model was fitted with, if X has them.
    clusters, strata, split, reference, random_state
        As for ``infer``.
    variables, categorical, n_replicates
        As for ``describe``.
    outcomes, adjust
        As for ``distal``.
    events
        Conditions as for ``predict_event``, whose calibration is shown: one, a list, or a
        dictionary by name.
    n_resamples
        The number of resamples for ``stability``. By default there are 10, or none if the model is
        large.
    results
        A sweep's table. By default it is the estimator's own ``results_``.
    ranks
        What ``compare_ranks`` returned, or the file that it was saved in.
    tables
        A folder to write the page's tables to, in full, as CSV.
    workbook
        An .xlsx file to write all tables to: as they are printed, and in full.
    storage_options
        Options for fsspec, such as credentials.
    backend, n_workers
        Where the work runs. By default, these are the model's.
    verbose
        Show progress on stderr.
    {survey}
    """
    values = {"split": split, "reference": reference, "random_state": seed_of(random_state)}
    values |= {"categorical": categorical, "events": events}
    values |= {"n_replicates": n_replicates, "n_resamples": n_resamples}
    settings = ReportSettings(**checked_values(ReportSettings, values))
    given = Arguments(
        X,
        Y,
        sample_weight,
        counts,
        clusters,
        strata,
        outcomes,
        adjust,
        survey_settings(survey),
        variables,
    )
    # A file of ranks may well be in the folder already, under the name that it would get.
    names = [
        name for name in TABLES if not (name == "ranks" and _is_in(tables, ranks, storage_options))
    ]
    files = [path, *possible_files(tables, REPORT, names)]
    outputs.refuse_overwriting([*files, workbook], [X, ranks], storage_options)
    for file in files[:2]:
        storage.check_writable(file, storage_options)
    if workbook is not None:
        check_workbook(workbook, storage_options)
    results = getattr(model, "results_", None) if results is None else results
    compared = _table_of_ranks(ranks, storage_options)
    with model._executing(backend, n_workers, verbose) as execution:
        found = findings_of(model._model, given, settings, execution)
    if compared is not None:
        _add_ranks(found, model, compared)
    found.warnings = list(dict.fromkeys([*model._model.statistics.warnings, *found.warnings]))
    chapters = *result_chapters(model, found), *check_chapters(model, found, results)
    page = markup.document([_heading(model._model, found), *chapters])
    storage.write_bytes(path, page.encode(), storage_options)
    if tables is not None:
        chosen = {name: found.tables[name] for name in names if name in found.tables}
        save_tables(chosen, tables, REPORT, storage_options)
    if workbook is not None:
        save_workbook(_printed(found), found.tables, workbook, storage_options)
