"""What the analyses of a fitted model have in common: its rows, and how those were sampled."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from distcptd.data.encoding.survey import Survey
from distcptd.data.sources.input_table import InputTable
from distcptd.data.values.groups import of_labels
from distcptd.engine.scheduling.worker_group import WorkerGroup
from distcptd.engine.shards.extras import Extras
from distcptd.engine.shards.plan import Splitter
from distcptd.errors import DataWarning, InputError, listing, warn
from distcptd.inference.sampling_variance import SamplingDesign, sampling_design
from distcptd.jobs.steps import reloading
from distcptd.jobs.steps.execution import Execution
from distcptd.kernels.subset import Subset
from distcptd.results.fitted import FittedModel
from distcptd.settings.fit import FitSettings

_FEW_DEGREES = 10


@dataclass(frozen=True)
class Surveyed:
    """A model's table, with its rows counted, on workers that are ready to load it."""

    workers: WorkerGroup
    data: InputTable
    survey: Survey
    settings: FitSettings

    @property
    def is_complex(self) -> bool:
        """Whether the rows have sampling weights, clusters or strata."""
        roles = self.data.roles
        return bool(roles.row_filter.weight or roles.groups or roles.strata)

    def load(
        self, model: FittedModel, extras: Extras, splitter: Splitter | None = None
    ) -> reloading.Reloaded:
        table = self.data, self.survey
        return reloading.reload(self.workers, model, table, self.settings, extras, splitter)

    def described(self, design: SamplingDesign | None = None) -> str:
        """Say how the rows were weighted, chosen and sampled, or nothing."""
        roles = self.data.roles
        parts = [replace(self.data.rows, groups=None).described()]
        if design is not None and roles.groups:
            parts.append(f"{int(design.n_inside.sum()):,} clusters ({roles.groups})")
        if design is not None and roles.strata:
            parts.append(f"{np.count_nonzero(design.n_inside):,} strata ({roles.strata})")
        return ", ".join(filter(None, parts))

    def design(self, subset: Subset) -> SamplingDesign:
        """Count the units of the loaded rows. Refuse, or warn of, too few."""
        design = sampling_design(self.workers, subset)
        roles = self.data.roles
        units = "cluster" if design.has_clusters else "row"
        degrees = design.degrees_of_freedom
        if degrees < 1:
            within = f" in each stratum of {roles.strata!r}" if roles.strata else ""
            raise InputError(
                f"There is only one {units}{within}, which leaves nothing to estimate a variance "
                "from. Merge strata, or leave out the strata or the clusters."
            )
        if len(design.lonely) and roles.strata:
            labels = list(self.survey.columns[roles.strata].counts)
            names = np.array(labels, object)[np.isin(of_labels(labels), design.lonely)]
            warn(
                f"{len(design.lonely):,} strata of {roles.strata!r} have a single {units}: "
                f"{listing(names)}. Each is compared with the mean of all strata, which tends to "
                "overstate the variance.",
                DataWarning,
            )
        if degrees < _FEW_DEGREES and design.has_clusters:
            warn(
                f"The clusters of {roles.groups!r} leave only {degrees} degrees of freedom, so the "
                "standard errors are rough.",
                DataWarning,
            )
        return design


@contextmanager
def surveyed(model: FittedModel, data: InputTable, execution: Execution) -> Iterator[Surveyed]:
    """Start workers for an analysis of ``model``, and count the rows of ``data``."""
    settings = reloading.settings_for_refits(model, data)
    with execution.open_workers(execution.backend_for(data)) as workers:
        yield Surveyed(workers, *reloading.survey_extras(workers, data), settings)
