"""People's moves between the components: the transition matrix, and the flow over time."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from distcptd.errors import printable
from distcptd.report import markup
from distcptd.report.findings import MOST_STEPS_SHOWN, Findings
from distcptd.report.plots import colour_of, plain, shortened
from distcptd.results.fitted import FittedModel
from distcptd.results.inference import described_covariance, transition_odds
from distcptd.results.sections import as_html
from distcptd.results.transitions import matrices_at_the_mean, on_transitions, states_in_use

_MOST_STATES = 20
# The room between two states, as a share of all people; and half a bar's width, as one of a step.
_GAP, _HALF_BAR = 0.025, 0.05
_LEAST_SHARE = 5e-4


def implied_flow(model: FittedModel) -> np.ndarray:
    """Return (steps, S, S): the shares that move, of people with the mean predictors."""
    states, matrices = states_in_use(model), matrices_at_the_mean(model)
    shares = np.pad(model.mixture.delta, (0, model.mixture.params.n_exits))
    flows = []
    for step in range(min(len(model.times) - 1, MOST_STEPS_SHOWN)):
        flows.append(shares[:, None] * matrices[step % len(matrices)])
        shares = flows[-1].sum(axis=0)
    return np.array(flows)[:, states][:, :, states]


def _bottoms(sizes: np.ndarray) -> np.ndarray:
    return np.asarray((sizes + _GAP).cumsum(axis=-1) - sizes - _GAP)


def draw_flow(model: FittedModel, flow: np.ndarray, ax: Axes) -> None:
    """Draw a bar for each state and time, and between them a band for each kind of move."""
    flow = flow / flow.sum(axis=(1, 2)).max()
    leaving, arriving = (np.pad(flow.sum(axis=k), ((2 - k, k - 1), (0, 0))) for k in (2, 1))
    sizes, states = np.maximum(leaving, arriving), states_in_use(model)
    bottoms, rank = _bottoms(sizes), model.mixture.effective_rank
    colours: list[Any] = [*map(colour_of, range(rank)), "#4a535e"]
    along = np.linspace(0, 1, 24)
    ease = (1 - np.cos(np.pi * along)) / 2
    for t, r, s in np.argwhere(flow > _LEAST_SHARE).tolist():
        start, end = bottoms[t, r] + flow[t, r, :s].sum(), bottoms[t + 1, s] + flow[t, :r, s].sum()
        x, y = t + _HALF_BAR + (1 - 2 * _HALF_BAR) * along, start + (end - start) * ease
        alpha = 0.22 if r == s else 0.55
        ax.fill_between(x, y, y + flow[t, r, s], color=colours[r], alpha=alpha, lw=0)
    times = np.arange(len(sizes))
    for r in range(len(states)):
        ax.bar(times, sizes[:, r], 2 * _HALF_BAR, bottoms[:, r], color=colours[r])
    ax.set_xticks(
        times, [shortened(str(t), 12) for t in model.times[: len(times)]], parse_math=False
    )
    ax.set(yticks=[], ylim=((bottoms + sizes).max() + _GAP, -_GAP))
    ax.set_xlabel(shortened(str(model.settings.time)), parse_math=False)
    ax.spines["left"].set_visible(False)
    labels = (plain(f" {shortened(model.state_labels[s], 20)}") for s in states)
    handles = [Patch(color=colours[r], label=label) for r, label in enumerate(labels)]
    ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def transition_parts(model: FittedModel, found: Findings, width: float) -> Iterator[str]:
    """Yield the sections of the chapter on transitions, if the model has any."""
    if len(states_in_use(model)) < 2 or not model.mixture.params.n_matrices:
        return
    note, matrices = found.no_intervals, on_transitions(model)
    if (inference := found.inference) is not None:
        figures, matrices = inference.statistics, inference.tables["transitions"]._sections
        source = described_covariance(figures)
        note = f"In brackets are {figures['level']:.0%} intervals, from {source}."
    elif not len(model.selected):
        note = "For intervals, pass the training data."
    yield markup.section("The transition matrix", note, as_html(matrices))
    if len(states_in_use(model)) <= _MOST_STATES:
        flow, note = (
            found.flow,
            (
                "A band is the people who make that move, as all their rows suggest. They count "
                "from their first row to their last, so entry and dropout change the bars too."
            ),
        )
        if flow is None:
            flow, note = implied_flow(model), "This is the flow that the model implies."
        if len(flow) < len(model.times) - 1:
            note += f" These are the first {len(flow) + 1} of {len(model.times):,} times."
        title = "The flow between the classes"
        drawn = markup.plot(title, partial(draw_flow, model, flow), (width, 4.2))
        yield markup.section(title, printable(note), drawn)
    odds = transition_odds(list(found.estimates), found.level)
    note = "" if found.inference is not None else found.no_intervals
    yield markup.section("Odds ratios for the transitions", note, as_html(odds) if odds else "")
