"""The generator of Molstad and Zhang's simulations."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distcptd import storage
from distcptd.data.encoding.scan import MOST_LEVELS
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.engine.shards.layout import MOST_COLUMNS, check_limits
from distcptd.engine.shards.shard import Shard
from distcptd.errors import InputError
from distcptd.jobs.running.execution import Execution
from distcptd.model.levels import centred
from distcptd.model.mixture import Mixture
from distcptd.results import model_file
from distcptd.results.fitted import FitStatistics, FittedModel
from distcptd.rows.tasks import Progress
from distcptd.settings import checks
from distcptd.settings.declaration import checked_values
from distcptd.settings.fit import FitSettings
from distcptd.settings.simulation import SimulationSettings
from distcptd.solver.result import HISTORY_FIELDS

TRUTH_FILE = "truth.cptd"
_CELLS_IN_A_CHUNK = 2**21


@dataclass(frozen=True)
class Simulator:
    """A true model, from which any range of its ``n_rows`` rows can be drawn."""

    n_rows: int
    settings: SimulationSettings
    truth: FittedModel

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> "Simulator":
        """Draw the model for ``values``, which hold ``n_rows``, a seed and any other settings."""
        n_rows = checks.whole_number("n_rows", values["n_rows"])
        settings = SimulationSettings(**checked_values(SimulationSettings, values))
        checks.whole_number("n_predictors", settings.n_predictors, 0, MOST_COLUMNS)
        checks.whole_number("n_relevant", settings.n_relevant, 0, settings.n_predictors)
        checks.whole_number("n_levels", settings.n_levels, 2, MOST_LEVELS)
        return cls(n_rows, settings, _true_model(settings))

    def rows(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield X and Y in chunks. A row depends on the seed and its position alone."""
        settings = self.settings
        correlation = settings.correlation
        width = max(settings.n_predictors, self.truth.mixture.intercept.size)
        size = max(1, _CELLS_IN_A_CHUNK >> width.bit_length())
        for chunk in range(start // size, -(-stop // size)):
            length = min(size, stop - chunk * size)
            for_x, for_y = np.random.default_rng([settings.random_state, 1, chunk]).spawn(2)
            x = for_x.standard_normal((length, settings.n_predictors), np.float32).T.copy()
            for j in range(1, len(x)):
                x[j] = correlation * x[j - 1] + (1 - correlation**2) ** 0.5 * x[j]
            y = self.truth.mixture.at(x.T).sample(for_y.random((length, 1 + settings.n_responses)))
            skipped = max(start - chunk * size, 0)
            yield x.T[skipped:], 1 + y[skipped:]


def _true_delta(settings: SimulationSettings) -> np.ndarray:
    if settings.delta is None:
        rank = settings.rank or 2
        return np.full(rank, 1 / rank)
    delta = np.array(settings.delta)
    if settings.rank not in (None, len(delta)) or abs(delta.sum() - 1) > 0.011:
        raise InputError(f"delta must have one weight for each component, summing to 1: {delta}.")
    return np.asarray(-np.sort(-delta) / delta.sum())


def _true_model(settings: SimulationSettings) -> FittedModel:
    delta = _true_delta(settings)
    p = settings.n_predictors
    levels = tuple(range(1, settings.n_levels + 1))
    encoding = Encoding(
        tuple(Variable(f"y{m + 1}", "category", levels) for m in range(settings.n_responses)),
        tuple(Variable(f"x{j + 1}", "number") for j in range(p)),
    )
    check_limits(encoding, len(delta))
    n_levels = encoding.n_levels
    rng = np.random.default_rng([settings.random_state, 0])
    coef = np.zeros((p, len(delta), n_levels.sum()))
    relevant = rng.choice(p, settings.n_relevant, replace=False)
    coef[relevant] = centred(rng.normal(0, settings.sigma, coef[relevant].shape), n_levels)
    return FittedModel(
        mixture=Mixture.of(delta, np.zeros(coef.shape[1:]), coef, n_levels),
        encoding=encoding,
        mean=np.zeros(p),
        deviation=np.ones(p),
        settings=FitSettings(len(delta), 0.0, fit_intercept=False),
        statistics=FitStatistics(0, np.nan, np.nan, np.nan, True, 0, np.empty(0, HISTORY_FIELDS)),
    )


def _write_files(
    shard: Shard, simulator: Simulator, files: dict[str, range], options: storage.Options
) -> None:
    encoding = simulator.truth.encoding
    predictors = [(name, pa.float32()) for name in encoding.predictor_names]
    schema = pa.schema(predictors + [(name, pa.int16()) for name in encoding.response_names])
    layout: dict[str, Any] = {"use_dictionary": encoding.response_names, "compression": "none"}

    def write(address: str) -> None:
        with (
            storage.replacing(address, options) as out,
            pq.ParquetWriter(out, schema, **layout) as writer,
        ):
            for x, y in simulator.rows(files[address].start, files[address].stop):
                writer.write_table(pa.table([*x.T, *y.T.astype(np.int16)], schema=schema))

    for done, _ in enumerate(shard.in_threads(write, files), 1):
        shard.report(Progress("Simulating", f"file {done} of {len(files)}"))


def write_simulation(
    simulator: Simulator, folder: storage.Address, options: storage.Options, execution: Execution
) -> int:
    """Write Parquet files and the true model to ``folder``, and return the number of files."""
    all_rows = range(simulator.n_rows)
    size = simulator.settings.rows_per_file
    files = {
        f"part-{k:05d}.parquet": all_rows[a : a + size] for k, a in enumerate(all_rows[::size])
    }
    storage.check_writable(storage.inside(folder, TRUTH_FILE), options)
    filesystem, path = storage.locate(folder, options)
    with storage.explained("read", folder, options):
        present = [name.rpartition("/")[2] for name in filesystem.find(path)]
    ours = {*files, TRUTH_FILE}
    if others := [name for name in present if name not in ours and name[0] not in "._"]:
        raise InputError(
            f"{storage.shown(folder)} holds other files, such as {others[0]}. Name a new folder."
        )
    folder = path if storage.is_local(filesystem) else folder
    to_write = [(storage.inside(folder, name), rows) for name, rows in files.items()]
    backend = execution.placement.choose(simulator.n_rows * simulator.settings.n_predictors)
    with execution.open_workers(backend) as workers:
        workers.each(
            lambda k: (_write_files, simulator, dict(to_write[k :: len(workers)]), options)
        )
    model_file.save(simulator.truth, storage.inside(folder, TRUTH_FILE), options)
    return len(files)
