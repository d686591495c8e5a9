"""The sampling design of a loaded table: its columns, its units, and how it is described."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distcptd.data.encoding.scan import Scan
from distcptd.data.encoding.variables import Variable
from distcptd.data.inputs.input_table import InputTable
from distcptd.data.values.groups import of_labels
from distcptd.engine.loading import ScannedTable
from distcptd.engine.scheduling.runners import ShardRunner
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.extras import Extras
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.inference.degrees_of_freedom import FEW_UNITS
from distcptd.inference.designs import sampling_fractions, survey_replicates
from distcptd.inference.sampling_variance import SamplingDesign, sampling_design
from distcptd.settings import checks
from distcptd.solver.problem import Problem

_LONELY = {
    "adjust": "Each is compared with the mean of all strata, which may overstate the variance.",
    "average": "Each adds the mean variance of the other strata.",
    "certainty": "They add no variance, which is right only if they were certain to be drawn.",
    "fail": "Merge them with others, or set lonely to 'adjust', 'average' or 'certainty'.",
}


def _of_design(what: str, name: str, scan: Scan) -> Variable:
    scanned = scan.columns[name]
    if n_bad := scanned.n_missing + scanned.n_values - scanned.n_numbers:
        raise InputError(
            f"{what} ({name!r}) must be a number in every row, but {n_bad:,} have none."
        )
    return Variable(name, "number")


def extras_of(data: InputTable, scan: Scan, outcomes: Sequence[Variable] = ()) -> Extras:
    """Return what a load keeps: ``outcomes``, then any fpc, and last the replicate weights."""
    roles = data.roles
    for what, name in (("groups", roles.groups), ("strata", roles.strata)):
        if name and (n_missing := scan.columns[name].n_missing):
            raise InputError(f"The {what} ({name!r}) are missing in {n_missing:,} rows.")
    further = [*outcomes, *(_of_design("fpc", name, scan) for name in filter(None, [roles.fpc]))]
    further += [_of_design("A replicate weight", name, scan) for name in roles.replicate_weights]
    has_fpc = data.survey.fpc is not None
    # Only as groups are the people counted whose rows are all left out, which these two need.
    groups = roles.groups or (roles.subject if roles.strata or has_fpc else None)
    return Extras(groups, roles.strata, tuple(further), has_fpc, len(further) - len(outcomes))


def described(data: InputTable, sampling: SamplingDesign | None) -> str:
    """Say how the rows were weighted, chosen and sampled, or nothing."""
    roles = data.roles
    parts = [replace(data.rows, groups=None).described()]
    if sampling is not None and roles.groups:
        parts.append(f"{int(sampling.n_inside.sum()):,} clusters ({roles.groups})")
    if sampling is not None and roles.strata:
        parts.append(f"{np.count_nonzero(sampling.n_inside):,} strata ({roles.strata})")
    if sampling is not None and sampling.fractions is not None:
        parts.append("a finite population")
    if sampling is not None and sampling.replicates:
        method = data.survey.replicate_method
        parts.append(
            f"{len(roles.replicate_weights):,} replicate weights"
            + (f" ({method})" if method else "")
        )
    return ", ".join(filter(None, parts))


def sampling_of(
    workers: WorkerGroup, table: ScannedTable, extras: Extras, problem: Problem
) -> SamplingDesign:
    """Count the units of the rows of ``problem``. Refuse, or warn of, too few."""
    run, subset = ShardRunner(workers).run, problem.subset
    sampling = run(sampling_design(subset))
    roles, survey = table.data.roles, table.data.survey
    stop = len(extras.outcomes)
    if names := roles.replicate_weights:
        places = range(stop - len(names), stop)
        replicates = run(survey_replicates(problem, places, names, survey))
        return replace(sampling, replicates=replicates)
    sampling = replace(sampling, lonely_rule=survey.lonely)
    if survey.fpc is not None:
        place, value = (stop - 1, np.nan) if roles.fpc else (None, checks.number("fpc", survey.fpc))
        sampling = replace(sampling, fractions=run(sampling_fractions(sampling, place, value)))
    units = "cluster" if roles.groups else "person" if roles.subject else "row"
    degrees = sampling.degrees_of_freedom
    if degrees < 1:
        within = f" in each stratum of {roles.strata!r}" if roles.strata else ""
        if (sampling.n_units > sampling.n_inside).any() or subset.fold is not None:
            raise InputError(
                f"The rows that count are in only one {units}{within}, which leaves no degrees "
                "of freedom to estimate a variance from. The others are left out by where or "
                "by a split, or have no weight or no response."
            )
        raise InputError(
            f"There is only one {units}{within}, which leaves nothing to estimate a variance "
            "from. Merge strata, or leave out the strata or the clusters."
        )
    if len(sampling.lonely) and roles.strata:
        labels = list(table.scan.columns[roles.strata].counts)
        lonely = np.array(labels, object)[np.isin(of_labels(labels), sampling.lonely)]
        fault = (
            f"{len(sampling.lonely):,} strata of {roles.strata!r} have a single {units}: "
            f"{listing(sorted(lonely))}. {_LONELY[survey.lonely]}"
        )
        if survey.lonely == "fail":
            raise InputError(fault)
        warn(fault, DataWarning)
    if degrees < FEW_UNITS and roles.groups:
        warn(
            f"The clusters of {roles.groups!r} leave only {degrees} degrees of freedom, so the "
            "standard errors are rough.",
            DataWarning,
        )
    return sampling
