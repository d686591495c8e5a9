"""The table of calibration and AUC, and how it is printed."""

import numpy as np

from distcptd.diagnostics.calibration import Calibration, Targets
from distcptd.results.fitted import FittedModel
from distcptd.results.model_tables import level_names
from distcptd.results.sections import Section
from distcptd.results.table import Table, number, rows_of

_N_GROUPS = 10
_MOST_SHOWN = 40
_LABELS: dict[str, type] = dict.fromkeys(("event", "response", "level"), str)
_FIGURES = {
    "observed": "observed",
    "predicted": "predicted",
    "slope": "slope",
    "auc": "AUC",
    "brier_score": "Brier",
}


def target_of(row: dict[str, str]) -> str:
    """Return the name of a row's event, or of its level."""
    return row["event"] or f"{row['response']}={row['level']}"


def calibration_table(
    model: FittedModel, targets: Targets, found: Calibration, sampling: str
) -> Table:
    """Put the figures into their table, with the groups of a calibration plot as a further one."""
    names = level_names(model)
    keys: list[tuple[str | None, ...]] = [(name, None, None) for name in targets.events]
    keys += [(None, *names[c]) for c in targets.levels]
    labels = dict(zip(_LABELS, np.array(keys, object).reshape(-1, 3).T, strict=True))
    figures = {name: getattr(found, name) for name in _FIGURES}
    rows = rows_of(_LABELS | dict.fromkeys(_FIGURES, float), labels | figures)

    weight, cases, expected = found.groups(_N_GROUPS)
    target, _ = places = np.nonzero(weight)
    of_groups = {
        "share_of_rows": weight[places] / found.totals[0, target],
        "predicted": expected[places] / weight[places],
        "observed": cases[places] / weight[places],
    }
    columns = {name: values[target] for name, values in labels.items()} | of_groups
    groups = Table(rows_of(_LABELS | dict.fromkeys(of_groups, float), columns), [])

    n_events = len(targets.events)
    frequent = np.argsort(-np.nan_to_num(found.observed[n_events:]), kind="stable")[:_MOST_SHOWN]
    shown = [
        {"": target_of(row)}
        | {title: number(row[n], 2 if n == "slope" else 3) for n, title in _FIGURES.items()}
        for row in rows.take([*range(n_events), *np.sort(n_events + frequent)]).to_pylist()
    ]
    source = "the predictors and earlier rows" if model.settings.subject else "the predictors alone"
    title = f"Calibration, from {source}. At best the slope is 1."
    if len(frequent) < len(targets.levels):
        title += f" These are the {len(frequent)} most frequent of {len(targets.levels):,} levels."
    return Table(rows, [Section.of([title], shown, 1)], {"groups": groups}, {"sampling": sampling})
