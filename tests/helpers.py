"""Data for tests, and a plain statement of the model to hold the product against."""

import contextlib
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
from scipy.special import log_softmax, logsumexp

from benchmarks.probes import reporting_to
from distcptd import CPTDClassifier, Dataset, LocalBackend, cli, simulate
from distcptd.data.formats.fragment import Kind
from distcptd.engine.scanning import scan_table
from distcptd.jobs.arguments import inputs
from distcptd.jobs.running.execution import Execution

ROOT = Path(__file__).parents[1]
ISOLATED = ROOT / ".ci" / "isolated"
# The public classes that only the package itself makes.
ONLY_RETURNED = ("Bootstrap", "Inference", "RankComparison", "Table")
YEAST = ROOT / "examples" / "data" / "yeast.parquet"


def yeast():
    frame = pd.read_parquet(YEAST)
    return frame.filter(like="Att").to_numpy(), frame.filter(like="Class").to_numpy()


def sim300():
    """The draw from the paper's model on which the authors' R code gave the reference optima."""
    rng = np.random.default_rng(1)
    relevant, coef = rng.choice(100, 5, replace=False), rng.standard_normal((5, 2, 4, 4))
    X = np.empty((300, 100))
    X[:, 0] = rng.standard_normal(300)
    for j in range(1, 100):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * rng.standard_normal(300)
    component = rng.choice(2, 300, p=[0.5, 0.5])
    logits = np.einsum("nj,jrmc->nrmc", X[:, relevant], coef)[np.arange(300), component]
    return X.round(4), (logits + rng.gumbel(size=logits.shape)).argmax(axis=-1)


def small(n_rows=400, seed=0, **changes):
    """Rank 2, with responses of 3, 2 and 3 levels."""
    settings = {"n_predictors": 6, "n_relevant": 3, "n_responses": 3, "n_levels": 3, "sigma": 2}
    X, Y, _ = simulate(n_rows, random_state=seed, **settings | changes)
    Y[:, 1] = Y[:, 1] > 1
    return X, Y


def weak(n_rows, seed=0):
    """Two overlapping components, two predictors, and responses of 3, 2, 2, 2 and 2 levels."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n_rows, 2))
    lift = np.where(rng.random(n_rows) < 0.3, 0.7, -1.3)[:, None]
    scores = lift + X @ rng.normal(0, 0.4, (2, 5)) + rng.logistic(size=(n_rows, 5))
    Y = (scores > 0).astype(int)
    Y[:, 0] += scores[:, 0] > 1
    return X, Y


def frame_of(X, Y):
    columns = {f"x{j}": x for j, x in enumerate(X.T)} | {f"y{m}": y for m, y in enumerate(Y.T)}
    return pd.DataFrame(columns)


def cohort(n_rows=240, seed=0):
    """A table with numbers, text levels and text responses, none of them missing."""
    X, Y = small(n_rows, seed, n_predictors=3)
    return pd.DataFrame(
        {
            "age": (50 + 10 * X[:, 0]).round(1),
            "visits": (5 + 2 * X[:, 1]).round().astype(int),
            "city": np.array(["Genève", "Malmö", "None"])[np.digitize(X[:, 2], [-0.5, 0.5])],
            "pain": np.array(["", "mild", "none", "severe"])[Y[:, 0]],
            "smoker": Y[:, 1],
        }
    )


def quick(**settings):
    """EM from one start, which takes a twentieth of the time of a search."""
    return CPTDClassifier(**{"rank": 2, "lam": 0.02, "n_init": 1, "random_state": 0} | settings)


def searching(**settings):
    return quick(**{"n_init": 2} | settings)


def assert_same_model(first, second, tolerance=1e-9, intercepts=True):
    np.testing.assert_allclose(first.objective_, second.objective_, rtol=max(tolerance**2, 1e-12))
    for name in ("coef_", "delta_", *["intercept_"] * intercepts):
        np.testing.assert_allclose(
            getattr(first, name), getattr(second, name), 1e-7 * bool(tolerance), tolerance
        )
    assert (first.gate_coef_ is None) == (second.gate_coef_ is None)
    if first.gate_coef_ is not None:
        np.testing.assert_allclose(first.gate_coef_, second.gate_coef_, atol=tolerance)


def plain_log_likelihood(log_delta, intercept, coef, X, codes, n_levels):
    """``codes`` count from 0, and are -1 where missing. ``log_delta`` is (R,) or (n, R)."""
    logits = intercept + np.einsum("nj,jrc->nrc", X, coef)
    joint = np.zeros(logits.shape[:2]) + log_softmax(log_delta, axis=-1)
    for part, y in zip(np.split(logits, np.cumsum(n_levels)[:-1], axis=2), codes.T, strict=True):
        joint += log_softmax(part, axis=2)[np.arange(len(X)), :, y] * (y >= 0)[:, None]
    return logsumexp(joint, axis=1)


def codes_of(model, Y):
    pairs = zip(model.classes_, Y.T, strict=True)
    return np.column_stack([np.where(y == y, np.searchsorted(c, y), -1) for c, y in pairs])


def plain_loss(model, X, Y, weight=None, **replaced):
    """The mean negative log-likelihood. Keywords such as ``coef_`` replace the model's own."""
    values = vars(model) | replaced
    log_delta = np.log(values["delta_"])
    if values["gate_coef_"] is not None:
        log_delta = values["gate_intercept_"] + X @ values["gate_coef_"]
    n_levels = list(map(len, model.classes_))
    each = plain_log_likelihood(
        log_delta, values["intercept_"], values["coef_"], X, codes_of(model, Y), n_levels
    )
    return -np.average(each, weights=weight)


def fit_with_callback(estimator, X, on_progress, Y=None):
    with reporting_to(on_progress):
        return estimator.fit(X, Y)


def once_at(stage, action, after=0):
    """Return a callback that acts at one report of ``stage``; ``.count`` is how many there were."""

    def watch(progress):
        if progress.stage == stage:
            watch.count += 1
            if watch.count == after + 1:
                action()

    watch.count = 0
    return watch


def command_line(*arguments):
    return [sys.executable, "-m", "distcptd", *map(str, arguments)]


def run(*arguments, **options):
    return subprocess.run(
        command_line(*arguments), capture_output=True, text=True, timeout=600, **options
    )


def run_json(*arguments, **options):
    result = run(*arguments, "--json", **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def isolated(*command, **options):
    if sys.platform != "linux" or subprocess.run([ISOLATED, "true"]).returncode:
        pytest.skip("needs Linux network namespaces")
    return subprocess.run(
        [ISOLATED, *command], capture_output=True, text=True, timeout=1200, **options
    )


def plain(**settings):
    """Ordinary multinomial regression, whose answers can be worked out by hand."""
    return CPTDClassifier(**{"rank": 1, "lam": 0, "smoothing": 0, "random_state": 0} | settings)


def binary_table(n_rows=200, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n_rows).round(4)
    return pd.DataFrame({"x": x, "y": (rng.logistic(size=n_rows) < x).astype(int)})


def scanned(source, responses=None, **options):
    """Return a table as the workers' scan leaves it, with its labels found."""
    data = inputs.for_inspecting(Dataset(source, responses, **options))
    with Execution().open_workers(LocalBackend()) as workers:
        return scan_table(workers, data, lambda table: table.roles.columns)[0]


def rows_of(source, responses=None, **options):
    """Return a table as it is read: its predictors and responses, in the rows that count."""
    data = inputs.for_inspecting(Dataset(source, responses, **options))
    if data.with_labels or data.undecided:
        data = scanned(source, responses, **options)
    used = {*data.roles.responses, *data.roles.predictors}
    names = [name for name in data.source.kinds if name in used]
    batches = (b for span in data.source.spans for b in span.batches(data.roles.columns))
    parts = [
        pd.DataFrame({n: batch.column(n).to_pandas() for n in names})[
            data.roles.row_filter.apply(batch).kept
        ]
        for batch in batches
    ]
    frame = pd.concat(parts, ignore_index=True)
    for name in names:
        if Kind.TEXT in data.source.kinds[name]:
            with contextlib.suppress(ValueError):
                frame[name] = pd.to_numeric(frame[name])
    return frame


def in_process(*arguments):
    """Run a command in this process, which saves its start, and return what ``--json`` prints."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        command = typer.main.get_command(cli._app)
        command.main([*map(str, arguments), "--json"], standalone_mode=False)
    return json.loads(printed.getvalue())
