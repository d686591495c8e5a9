"""The generator of Molstad and Zhang's simulations."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from distcptd import checks, storage
from distcptd.data.encoding import Encoding, Variable
from distcptd.data.survey import MOST_LEVELS
from distcptd.engine.backends import Where, open_crew
from distcptd.engine.layout import MOST_COLUMNS, check_limits
from distcptd.engine.rounds import Watcher
from distcptd.engine.shard import Shard
from distcptd.errors import InputError
from distcptd.model.levels import centred
from distcptd.model.mixture import Mixture
from distcptd.solver.descent import RECORD
from distcptd.solver.protocol import Progress
from distcptd.solver.settings import MOST_COMPONENTS
from distcptd.workflow.fitted import Fitted, Record

TRUTH_FILE = "truth.cptd"
_CHUNK_CELLS = 2**21


@dataclass(frozen=True)
class Generator:
    """``distcptd.simulate`` documents the fields."""

    rank: int | None
    delta: Sequence[float] | None
    sigma: float
    n_predictors: int
    n_relevant: int
    n_responses: int
    n_levels: int
    correlation: float
    seed: int

    def __post_init__(self) -> None:
        checks.number("sigma", self.sigma)
        checks.whole_number("n_predictors", self.n_predictors, 0, MOST_COLUMNS)
        checks.whole_number("n_relevant", self.n_relevant, 0, self.n_predictors)
        checks.whole_number("n_responses", self.n_responses, most=100_000)
        checks.whole_number("n_levels", self.n_levels, 2, MOST_LEVELS)
        checks.number("correlation", self.correlation, most=1)
        checks.whole_number("The seed (random_state)", self.seed, least=0)
        self.truth  # noqa: B018  refuses a bad rank or delta at once

    def _weights(self) -> np.ndarray:
        if self.delta is None:
            rank = checks.whole_number(
                "rank", 2 if self.rank is None else self.rank, 1, MOST_COMPONENTS
            )
            return np.full(rank, 1 / rank)
        delta = np.array([checks.number("Each of delta", d, positive=True) for d in self.delta])
        if self.rank not in (None, len(delta)) or abs(delta.sum() - 1) > 0.011:
            raise InputError(
                f"delta must have one weight for each component, summing to 1: {delta}."
            )
        return np.asarray(-np.sort(-delta) / delta.sum())

    @cached_property
    def truth(self) -> Fitted:
        delta, p, rng = self._weights(), self.n_predictors, np.random.default_rng([self.seed, 0])
        levels = tuple(range(1, self.n_levels + 1))
        encoding = Encoding(
            tuple(Variable(f"y{m + 1}", "category", levels) for m in range(self.n_responses)),
            tuple(Variable(f"x{j + 1}", "number") for j in range(p)),
        )
        check_limits(encoding, len(delta))
        n_levels = encoding.n_levels
        coef = np.zeros((p, len(delta), n_levels.sum()))
        relevant = rng.choice(p, self.n_relevant, replace=False)
        coef[relevant] = centred(rng.normal(0, self.sigma, coef[relevant].shape), n_levels)
        mixture = Mixture(delta, np.zeros(coef.shape[1:]), coef, n_levels)
        record = Record(0, np.nan, np.nan, np.nan, True, 0, np.empty(0, RECORD))
        settings = {"rank": len(delta), "lam": 0.0, "penalty": "global", "fit_intercept": False}
        return Fitted(mixture, encoding, np.zeros(p), np.ones(p), settings, record)

    def rows(self, start: int, stop: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield X and Y in chunks. A row depends on the seed and its position alone."""
        width = max(self.n_predictors, self.truth.mixture.intercept.size)
        size = max(1, _CHUNK_CELLS >> width.bit_length())
        for chunk in range(start // size, -(-stop // size)):
            n_rows, skipped = min(size, stop - chunk * size), max(start - chunk * size, 0)
            for_x, for_y = np.random.default_rng([self.seed, 1, chunk]).spawn(2)
            x = for_x.standard_normal((n_rows, self.n_predictors), np.float32).T.copy()
            for j in range(1, len(x)):
                x[j] = self.correlation * x[j - 1] + (1 - self.correlation**2) ** 0.5 * x[j]
            y = self.truth.mixture.at(x.T).sample(for_y.random((n_rows, 1 + self.n_responses)))
            yield x.T[skipped:], 1 + y[skipped:]


def _write_files(
    shard: Shard, generator: Generator, files: dict[str, range], options: storage.Options
) -> None:
    encoding = generator.truth.encoding
    fields = [(name, pa.float32()) for name in encoding.predictor_names]
    schema = pa.schema(fields + [(name, pa.int16()) for name in encoding.response_names])
    layout: dict[str, Any] = {"use_dictionary": encoding.response_names, "compression": "none"}

    def write(address: str) -> None:
        with (
            storage.replacing(address, options) as out,
            pq.ParquetWriter(out, schema, **layout) as writer,
        ):
            for x, y in generator.rows(files[address].start, files[address].stop):
                writer.write_table(pa.table([*x.T, *y.T.astype(np.int16)], schema=schema))

    for done, _ in enumerate(shard.in_threads(write, files), 1):
        shard.report(Progress("Simulating", f"file {done} of {len(files)}"))


def write(
    generator: Generator,
    n_rows: int,
    rows_per_file: int,
    folder: storage.Address,
    options: storage.Options,
    where: Where,
    watch: Watcher,
) -> int:
    """Write Parquet files and the true model to ``folder``; return the number of files."""
    starts = range(0, n_rows, checks.whole_number("rows_per_file", rows_per_file))
    files = {
        f"part-{k:05d}.parquet": range(a, min(a + rows_per_file, n_rows))
        for k, a in enumerate(starts)
    }
    storage.check_writable(storage.inside(folder, TRUTH_FILE), options)
    filesystem, path = storage.locate(folder, options)
    with storage.explained("read", folder, options):
        present = [name.rpartition("/")[2] for name in filesystem.find(path)]
    if others := [
        name for name in present if name not in (*files, TRUTH_FILE) and name[0] not in "._"
    ]:
        raise InputError(
            f"{storage.shown(folder)} holds other files, such as {others[0]}. Name a new folder."
        )
    folder = path if storage.is_local(filesystem) else folder
    jobs = [(storage.inside(folder, name), rows) for name, rows in files.items()]
    backend = where.choose(n_rows * generator.n_predictors)
    with open_crew(backend, where.n_workers, False, watch) as crew:
        crew.each(lambda k: (_write_files, generator, dict(jobs[k :: len(crew)]), options))
    generator.truth.save(storage.inside(folder, TRUTH_FILE), options)
    return len(files)
