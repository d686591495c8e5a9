"""The generator of Molstad and Zhang's simulations, and of people who are seen many times."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distcptd import storage
from distcptd.data.encoding.panel import Panel
from distcptd.data.encoding.scan import MOST_LEVELS
from distcptd.data.encoding.variables import Encoding, Variable
from distcptd.engine.shards.layout import MOST_COLUMNS, check_limits
from distcptd.engine.shards.shard import Shard
from distcptd.errors import InputError
from distcptd.jobs.running.execution import Execution
from distcptd.model.levels import centred
from distcptd.model.mixture import Mixture
from distcptd.model.people import People
from distcptd.results import model_file
from distcptd.results.fitted import FitStatistics, FittedModel
from distcptd.results.transitions import transition_matrix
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
        if settings.stay != SimulationSettings.stay and not settings.n_times:
            raise InputError("stay has no effect without n_times.")
        return cls(n_rows, settings, _true_model(settings))

    def rows(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield X and Y in chunks. A row depends on the seed and its position alone."""
        settings = self.settings
        correlation = settings.correlation
        width = max(settings.n_predictors, self.truth.mixture.intercept.size)
        size = max(1, _CELLS_IN_A_CHUNK >> width.bit_length())
        size += -size % (settings.n_times or 1)
        for chunk in range(start // size, -(-stop // size)):
            length = min(size, stop - chunk * size)
            for_x, for_y, for_states = np.random.default_rng(
                [settings.random_state, 1, chunk]
            ).spawn(3)
            x = for_x.standard_normal((length, settings.n_predictors), np.float32).T.copy()
            for j in range(1, len(x)):
                x[j] = correlation * x[j - 1] + (1 - correlation**2) ** 0.5 * x[j]
            distribution = self.truth.mixture.at(x.T)
            if settings.n_times:
                distribution = distribution.in_components(self._states(length, for_states))
            y = distribution.sample(for_y.random((length, 1 + settings.n_responses)))
            skipped = max(start - chunk * size, 0)
            yield x.T[skipped:], 1 + y[skipped:]

    def _states(self, n_rows: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the components of people whose rows follow each other."""
        mixture, n_times = self.truth.mixture, self.settings.n_times or 1
        uniform = rng.random((-(-n_rows // n_times), n_times, 1))
        matrix = transition_matrix(self.truth)
        edges = (np.eye(len(mixture.delta)) if matrix is None else matrix).cumsum(axis=1)[:, :-1]
        states = [(mixture.delta.cumsum()[:-1] <= uniform[:, 0]).sum(axis=1)]
        for time in range(1, n_times):
            states.append((edges[states[-1]] <= uniform[:, time]).sum(axis=1))
        return np.column_stack(states).ravel()[:n_rows]

    def tables(self, start: int, stop: int) -> Iterator[pa.Table]:
        """Yield the same rows with the names of their columns."""
        encoding, n_times = self.truth.encoding, self.settings.n_times
        for x, y in self.rows(start, stop):
            names = [*encoding.predictor_names, *encoding.response_names]
            columns = dict(zip(names, [*x.T, *y.T.astype(np.int16)], strict=True))
            if n_times:
                person, time = np.divmod(np.arange(start, start := start + len(y)), n_times)
                columns = {"id": person + 1, "time": (time + 1).astype(np.int16)} | columns
            yield pa.table(columns)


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
    truth = FittedModel(
        mixture=Mixture.of(delta, np.zeros(coef.shape[1:]), coef, n_levels),
        encoding=encoding,
        mean=np.zeros(p),
        deviation=np.ones(p),
        settings=FitSettings(len(delta), 0.0, fit_intercept=False),
        statistics=FitStatistics(0, np.nan, np.nan, np.nan, True, 0, np.empty(0, HISTORY_FIELDS)),
    )
    return _of_people(truth, settings, rng) if settings.n_times else truth


def _of_people(
    truth: FittedModel, settings: SimulationSettings, rng: np.random.Generator
) -> FittedModel:
    """Add intercepts, and a matrix that divides those who move at random."""
    mixture, rank, moves = truth.mixture, len(truth.mixture.delta), settings.stay < 1
    params = mixture.params
    params.intercepts[:] = centred(
        rng.normal(0, settings.sigma, params.intercepts.shape), mixture.n_levels
    )
    panel = Panel("id")
    if moves:
        panel = Panel(
            "id", Variable("time", "number"), None, tuple(np.arange(settings.n_times or 0) + 1.0)
        )
        stays = np.eye(rank, dtype=bool)
        shares = rng.uniform(0.5, 1.5, stays.shape) * ~stays
        odds = shares / np.maximum(shares.sum(axis=1, keepdims=True), 0.5) * (1 - settings.stay)
        logits = np.zeros((len(params.theta), 1, rank, rank))
        logits[0, 0] = np.log(np.where(stays, 1, odds / max(settings.stay, 1e-50)))
        params = params.with_transitions(logits)
    return replace(
        truth,
        mixture=replace(mixture, params=params, posterior=People(int(moves))),
        encoding=replace(truth.encoding, panel=panel),
        settings=FitSettings(rank, 0.0, subject="id", time="time" if moves else None),
        statistics=replace(truth.statistics, n_people=0),
    )


def _write_files(
    shard: Shard, simulator: Simulator, files: dict[str, range], options: storage.Options
) -> None:
    encoding, schema = simulator.truth.encoding, next(simulator.tables(0, 1)).schema
    layout: dict[str, Any] = {"use_dictionary": encoding.response_names, "compression": "none"}

    def write(address: str) -> None:
        with (
            storage.replacing(address, options) as out,
            pq.ParquetWriter(out, schema, **layout) as writer,
        ):
            for table in simulator.tables(files[address].start, files[address].stop):
                writer.write_table(table)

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
