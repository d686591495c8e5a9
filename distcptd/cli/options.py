"""The flags that several commands share, in groups, and the parsing of their values."""

import csv
import dataclasses
import functools
import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from distcptd import defaults
from distcptd.errors import InputError

if TYPE_CHECKING:
    from distcptd.data.dataset import Dataset
    from distcptd.engine.backends import Where
    from distcptd.engine.rounds import Watcher
    from distcptd.workflow.spec import Spec


def grouped(command: Callable[..., None]) -> Callable[..., None]:
    """Offer each field of a parameter that is a dataclass as a flag of its own."""
    signature = inspect.signature(command)
    groups: dict[str, Any] = {
        n: p.annotation
        for n, p in signature.parameters.items()
        if dataclasses.is_dataclass(p.annotation)
    }
    flags = [p for name, p in signature.parameters.items() if name not in groups]
    flags += [p for group in groups.values() for p in inspect.signature(group).parameters.values()]

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{f.name: values.pop(f.name) for f in dataclasses.fields(group)})
        command(**values)

    parameters = [flag.replace(kind=inspect.Parameter.KEYWORD_ONLY) for flag in flags]
    run.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {flag.name: flag.annotation for flag in flags}
    return run


def names(given: list[str] | None) -> list[str] | None:
    """Split lists at commas; a name that holds one goes in double quotes."""
    if given is None:
        return None
    return [
        name.strip()
        for row in csv.reader(given, skipinitialspace=True)
        for name in row
        if name.strip()
    ]


def numbers(flag: str, text: str, kind: Callable[[str], Any] = float) -> list[Any]:
    try:
        return [kind(item) for item in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {what} with commas between, not {text!r}.") from None


def names_option(text: str, metavar: str = "NAMES") -> Any:
    return Option(help=text, metavar=metavar, show_default=False)


Data = Annotated[
    str, Argument(help="A file, folder or glob, at any fsspec address.", metavar="DATA")
]
Model = Annotated[str, Argument(help="A model file.", metavar="MODEL")]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object.")]
Weight = Annotated[str | None, names_option("A column of row weights.", "NAME")]


@dataclass(frozen=True)
class Storage:
    storage_options: Annotated[
        list[str] | None,
        names_option(
            "Options for fsspec: KEY=VALUE, a JSON object, or @FILE that holds one.", "TEXT"
        ),
    ] = None

    @property
    def options(self) -> dict[str, Any] | None:
        options: dict[str, Any] = {}
        for text in self.storage_options or ():
            try:
                options |= _storage_option(text)
            except (OSError, ValueError, TypeError):  # the text is not repeated: it may be a secret
                raise InputError(
                    "--storage-options takes KEY=VALUE, a JSON object, or @FILE that holds one."
                ) from None
        return options or None


def _storage_option(text: str) -> dict[str, Any]:
    if text.startswith("@"):
        with open(text[1:], encoding="utf-8") as file:
            return dict(json.load(file))
    if text.lstrip().startswith("{"):
        return dict(json.loads(text))
    key, value = text.split("=", 1)
    return {key: json.loads(value) if value in ("true", "false") or value[:1] == "{" else value}


@dataclass(frozen=True)
class Reading(Storage):
    where: Annotated[
        str | None, names_option("Keep rows such as \"age >= 18 and site != 'B'\".", "TEXT")
    ] = None
    missing: Annotated[str, Option(help="For missing predictors: impute, drop or error.")] = (
        "impute"
    )
    na_values: Annotated[list[str] | None, names_option("Values that mean missing.", "VALUES")] = (
        None
    )
    date_format: Annotated[
        str | None, Option(help="For dates that are not ISO, such as %d/%m/%Y.")
    ] = None
    delimiter: Annotated[str | None, Option(help="Of a text file; detected by default.")] = None
    decimal: Annotated[str | None, Option(help="'.' or ','; detected by default.")] = None
    encoding: Annotated[str | None, Option(help="Such as cp1251; detected by default.")] = None
    header: Annotated[
        bool | None, Option(help="Whether the first row has names.", show_default=False)
    ] = None
    skip_lines: Annotated[
        int | None, Option(help="Lines above the header; detected by default.")
    ] = None

    def dataset(self, source: str, **columns: Any) -> "Dataset":
        from distcptd.data.dataset import Dataset

        converted = {"storage_options": self.options, "na_values": names(self.na_values)}
        return Dataset(source, **{**vars(self), **converted, **columns})


@dataclass(frozen=True)
class Columns:
    responses: Annotated[
        list[str] | None, names_option("The outcomes: names or globs, with commas.")
    ] = None
    predictors: Annotated[
        list[str] | None, names_option("By default all other columns; '' for none.")
    ] = None
    exclude: Annotated[list[str] | None, names_option("Columns that are no predictors.")] = None
    categorical: Annotated[list[str] | None, names_option("Numeric columns that hold codes.")] = (
        None
    )
    weight: Weight = None

    @property
    def arguments(self) -> dict[str, Any]:
        return {
            key: value if key == "weight" else names(value) for key, value in vars(self).items()
        }


@dataclass(frozen=True)
class Running:
    backend: Annotated[str, Option(help="auto, local, ray or dask.")] = "auto"
    n_workers: Annotated[int | None, Option(help="Workers, or threads in this process.")] = None
    address: Annotated[str | None, Option(help="A running cluster to join.")] = None
    threads: Annotated[int | None, Option(help="Cores for each worker.")] = None
    memory: Annotated[
        str | None, Option(help="A worker's budget, such as 4GB; more goes to disk.")
    ] = None
    wait: Annotated[float | None, Option(help="Seconds for a cluster to place the workers.")] = None
    timeout: Annotated[float | None, Option(help="Seconds before a hung worker is replaced.")] = (
        None
    )
    retries: Annotated[int | None, Option(help="How often in a row lost work is tried again.")] = (
        None
    )
    quiet: Annotated[bool, Option("--quiet", "-q", help="Show no progress.")] = False

    @contextmanager
    def working(self) -> Iterator["Watcher"]:
        """Show progress, and keep stdout for the result: Ray prints there when a node dies."""
        from distcptd.workflow.display import watching

        with redirect_stdout(sys.stderr), watching(not self.quiet) as watch:
            yield watch

    @property
    def placement(self) -> "Where":
        from distcptd.engine.backends import DaskBackend, LocalBackend, RayBackend, Where

        where = Where(self.backend, self.n_workers)
        keys = ("address", "threads", "memory", "wait", "timeout", "retries")
        details = {key: value for key in keys if (value := getattr(self, key)) is not None}
        if not details:
            return where
        if self.backend in ("auto", "local") and details.keys() == {"memory"}:
            return Where(LocalBackend(**details), self.n_workers)
        if self.backend == "local":
            raise InputError(
                f"--{min(details.keys() - {'memory'})} is for a cluster, not --backend local."
            )
        return Where(
            (DaskBackend if self.backend == "dask" else RayBackend)(**details), self.n_workers
        )


@dataclass(frozen=True)
class Modelling:
    penalty: Annotated[str, Option(help="global, local or entrywise.")] = "global"
    l1_ratio: Annotated[float, Option(help="Below 1, the rest of the penalty is ridge.")] = 1.0
    penalty_factor: Annotated[
        list[str] | None, names_option("Such as age=0,sex=0.", "NAME=VALUE")
    ] = None
    gating: Annotated[bool, Option("--gating", help="Let δ depend on the predictors.")] = False
    gate_only: Annotated[list[str] | None, names_option("Predictors for the gate alone.")] = None
    solver: Annotated[str, Option(help="gram, or the paper's rowwise.")] = "gram"
    fit_intercept: Annotated[bool, Option(help="Fit unpenalized intercepts.")] = True
    standardize: Annotated[bool, Option(help="Penalize predictors at unit variance.")] = True
    smoothing: Annotated[float, Option(help="Pseudo-rows that keep intercepts finite.")] = (
        defaults.SMOOTHING
    )
    n_init: Annotated[int, Option(help="Random starts to race.")] = defaults.N_INIT
    tol: Annotated[float, Option(help="The KKT residual at which a fit stops.")] = defaults.TOL
    max_iter: Annotated[int, Option(help="The most iterations of a fit.")] = defaults.MAX_ITER
    seed: Annotated[int, Option(help="One seed gives one model.")] = 0
    checkpoint: Annotated[
        str | None, Option(help="A file from which the same command resumes.")
    ] = None

    def _factors(self) -> dict[str, float] | None:
        pairs = [item.rpartition("=") for item in names(self.penalty_factor) or ()]
        if not all(name for name, _, _ in pairs):
            raise InputError("--penalty-factor takes NAME=VALUE pairs, such as age=0,sex=0.")
        return {name: numbers("--penalty-factor", value)[0] for name, _, value in pairs} or None

    def spec(self, running: Running, watch: "Watcher", **point: Any) -> "Spec":
        from distcptd.solver.settings import Settings
        from distcptd.workflow.spec import Spec

        settings = Settings.among({**vars(self), **point})
        gate_only, where = names(self.gate_only), running.placement
        return Spec(settings, self._factors(), gate_only, where, self.checkpoint, watch)
