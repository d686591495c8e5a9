"""What a statistician reads of a model or a sweep, as sections that become text or HTML."""

import html
import io
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import rich.box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from distcptd.errors import listing
from distcptd.model.levels import level_starts
from distcptd.workflow.fitted import Fitted

_MOST_NAMES = 6
_MOST_PROFILE_RESPONSES = 30
_MOST_PROFILE_COMPONENTS = 8


@dataclass(frozen=True)
class Section:
    """Lines of prose, then a table whose columns are numbers but for ``text_columns``."""

    lines: Sequence[str]
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    text_columns: Sequence[int] = ()


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def as_text(sections: Sequence[Section], width: int = 100) -> str:
    console = Console(file=io.StringIO(), width=width, force_jupyter=False, color_system=None)
    blocks = []
    for section in sections:
        lines = [textwrap.fill(printable(line), width) for line in section.lines]
        if section.rows:
            table = Table(
                box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
            )
            for k, title in enumerate(section.header):
                text = k in section.text_columns
                table.add_column(
                    Text(title),
                    justify="left" if text else "right",
                    no_wrap=not text,
                    overflow="fold",
                )
            for row in section.rows:
                table.add_row(*(Text(printable(cell)) for cell in row))
            with console.capture() as captured:
                console.print(table)
            lines += [line.rstrip() for line in captured.get().splitlines()]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def as_html(sections: Sequence[Section]) -> str:
    def row(cells: Sequence[str], tag: str, text_columns: Sequence[int]) -> str:
        sides = ("left" if k in text_columns else "right" for k in range(len(cells)))
        pairs = zip(sides, map(html.escape, cells), strict=True)
        return (
            "<tr>"
            + "".join(f'<{tag} style="text-align:{s}">{c}</{tag}>' for s, c in pairs)
            + "</tr>"
        )

    parts = []
    for section in sections:
        parts.append(f"<p>{'<br>'.join(map(html.escape, section.lines))}</p>")
        if section.rows:
            body = "".join(row(cells, "td", section.text_columns) for cells in section.rows)
            parts.append(f"<table>{row(section.header, 'th', section.text_columns)}{body}</table>")
    return f"<div>{''.join(parts)}</div>"


def _overview(fitted: Fitted) -> Section:
    settings, record, encoding = fitted.settings, fitted.record, fitted.encoding
    rank, effective = len(fitted.mixture.delta), fitted.mixture.effective_rank
    title = f"Rank {rank}" + (f" (effective rank {effective})" if effective < rank else "")
    title += f", {settings['penalty']} penalty, lam {settings['lam']:.4g}"
    if settings.get("gating"):
        gate_lam = settings["lam"] if settings["gate_lam"] is None else settings["gate_lam"]
        title += f", gated with gate_lam {gate_lam:.4g}"
    sizes = (
        f"{record.n_rows:,} rows, {len(encoding.responses):,} responses, "
        f"{len(fitted.selected):,} of {len(encoding.predictors):,} predictors selected"
    )
    if not len(record.history):
        return Section([f"Rank {rank}, not fitted as one model", sizes])
    ending = "Converged" if record.converged else "NOT converged"
    lines = [
        title,
        sizes,
        f"Objective {record.objective:.6f}, log-likelihood {record.log_likelihood:,.2f}",
        f"{ending} after {len(record.history)} iterations (KKT residual {record.kkt:.1e})",
    ]
    if rank > 1 and settings["n_init"] > 1:
        reached = (
            f"{record.n_best_starts} of {settings['n_init']} raced starts reached this optimum"
        )
        lines.append(
            reached if record.n_best_starts else f"{reached}; it came from improving on them"
        )
    return Section(lines)


def _strongest(fitted: Fitted, sizes: np.ndarray) -> list[str]:
    order = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
    names = [fitted.encoding.predictor_names[k] for k in order]
    return [f"{len(names):,}", listing(names, _MOST_NAMES)]


def _components(fitted: Fitted) -> Section:
    sizes, mixture = fitted.effect_sizes(), fitted.mixture
    rows = [
        [str(r + 1), f"{delta:.4f}", *_strongest(fitted, sizes[:, r])]
        for r, delta in enumerate(mixture.delta[: mixture.effective_rank])
    ]
    if mixture.gate is not None:
        rows.append(["gate", "", *_strongest(fitted, fitted.gate_sizes())])
    return Section([], ["component", "δ", "predictors", "strongest first"], rows, [3])


def level_names(fitted: Fitted) -> list[tuple[str, str]]:
    """Return the response and the level at each place of the C axis."""
    return [(v.name, str(level)) for v in fitted.encoding.responses for level in v.levels]


def telling_levels(fitted: Fitted) -> np.ndarray:
    """Return the places of the C axis to show: of a binary response, only the second level."""
    n_levels = fitted.mixture.n_levels
    return np.delete(np.arange(n_levels.sum()), level_starts(n_levels)[n_levels == 2])


def profiles(fitted: Fitted) -> np.ndarray:
    """Return (effective rank, C): each component's probabilities at the predictors' mean."""
    log_p = fitted.mixture.at(fitted.mean[None]).log_p[0]
    return np.asarray(np.exp(log_p[: fitted.mixture.effective_rank]))


def _profiles(fitted: Fitted) -> Section:
    table, names = profiles(fitted)[:_MOST_PROFILE_COMPONENTS], level_names(fitted)
    levels = telling_levels(fitted)
    shown = levels[levels < fitted.mixture.n_levels[:_MOST_PROFILE_RESPONSES].sum()][:100]
    rows = [[*names[c], *(f"{p:.2f}" for p in table[:, c])] for c in shown]
    cut = len(shown) < len(levels) or len(table) < fitted.mixture.effective_rank
    title = "Probabilities in each component, at the predictors' mean" + " (the first ones)" * cut
    return Section(
        [title], ["response", "level", *map(str, range(1, len(table) + 1))], rows, [0, 1]
    )


def model_summary(fitted: Fitted) -> list[Section]:
    return [_overview(fitted), _components(fitted), _profiles(fitted)]


def scores(results: np.ndarray) -> np.ndarray:
    """Return what a sweep minimized; infinity where a fit failed."""
    validated = np.isfinite(results["validation_loss"]).any()
    return np.asarray(np.nan_to_num(results["validation_loss" if validated else "bic"], nan=np.inf))


def sweep_summary(results: np.ndarray, judged_by: str) -> Section:
    """Show each rank's best point, and the chosen one."""
    validated, gated = (
        np.isfinite(results[name]).any() for name in ("validation_loss", "gate_lam")
    )
    losses, ranks = scores(results), results["rank"]
    best = {int(np.flatnonzero(ranks == r)[losses[ranks == r].argmin()]) for r in np.unique(ranks)}
    baseline = losses[ranks == 1].min(initial=np.inf)
    rows = []
    for k in sorted(best | set(np.flatnonzero(results["chosen"]).tolist())):
        row = results[k]
        cells = [str(row["rank"]), f"{row['lam']:.4g}", *[f"{row['gate_lam']:.4g}"] * int(gated)]
        cells.append(
            f"{2 * losses[k]:.3f} ± {2 * row['validation_se']:.3f}"
            if validated
            else f"{losses[k]:,.1f}"
        )
        cells.append(f"{losses[k] / baseline:.3f}" if 0 < baseline < np.inf else "")
        cells += [f"{row['effective_rank']:.3g}", f"{row['n_selected']:.0f}"]
        rows.append([*cells, "chosen" if row["chosen"] else "failed" if row["error"] else ""])
    score = "held-out deviance" if validated else "BIC"
    header = [
        "rank",
        "lam",
        *["gate_lam"] * int(gated),
        score,
        "vs rank 1",
        "nonempty",
        "predictors",
        "",
    ]
    title = f"Each rank's best of {len(results)} points" + (
        judged_by and f", judged by {judged_by}"
    )
    return Section([title + " (deviance a row)" * int(validated)], header, rows)


def coefficients(fitted: Fitted) -> np.ndarray:
    """Return a tidy table of intercepts and of the coefficients that are not zero."""
    mixture, names = fitted.mixture, level_names(fitted)
    terms = ["(intercept)", *fitted.encoding.column_names]
    scale, rank = np.append(np.nan, fitted.deviation), mixture.effective_rank
    used = np.append(0, 1 + mixture.selected)
    values = np.concatenate([mixture.intercept[None], mixture.coef[mixture.selected]])[:, :rank]
    if mixture.gate is not None:
        values = np.concatenate([values, mixture.gate[used, :rank, None]], axis=2)
        names = [*names, ("(gate)", "")]
    j, r, c = np.nonzero(values)
    texts = [(name, "O") for name in ("predictor", "response", "level")]
    table = np.empty(
        len(j), [("component", "i8"), *texts, ("coefficient", "f8"), ("standardized", "f8")]
    )
    table["component"], table["predictor"] = r + 1, np.array(terms, object)[used[j]]
    table["response"], table["level"] = np.array(names, object)[c].T
    table["coefficient"] = values[j, r, c]
    table["standardized"] = values[j, r, c] * scale[used[j]]
    return table[np.argsort(r, kind="stable")]
