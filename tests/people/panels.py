"""Panels for tests, and their likelihood as a sum over all paths."""

from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit, log_softmax, logsumexp, softmax

from distcptd import CPTDClassifier, Dataset

MATRIX = np.array([[0.8, 0.2], [0.3, 0.7]])
RESPONSES = ["y0", "y1", "y2", "y3"]


def panel(n_people=300, n_times=4, seed=0, *, gaps=0.2, effect=0.0, hazard=0.0, matrix=MATRIX):
    """Two classes and four responses, the first of three levels. The rows are shuffled.

    ``x`` has this ``effect`` on the log odds of moving, and ``z`` acts on the responses.
    """
    rng = np.random.default_rng(seed)
    x, z = rng.standard_normal((2, n_people, n_times))
    state = np.empty((n_people, n_times), int)
    state[:, 0] = rng.random(n_people) < 0.35
    died = np.zeros((n_people, n_times), int)
    for t in range(1, n_times):
        before = state[:, t - 1]
        odds = matrix[before, 1 - before] / matrix[before, before] * np.exp(effect * x[:, t])
        state[:, t] = before ^ (rng.random(n_people) < odds / (1 + odds))
        risk = hazard * (1 + 2 * before)  # at x = 0
        of_dying = risk / (1 - risk) / matrix[before, before]
        died[:, t] = died[:, t - 1] | (rng.random(n_people) < of_dying / (1 + odds + of_dying))
    frame = pd.DataFrame(
        {
            "id": np.arange(100, 100 + n_people).repeat(n_times),
            "wave": np.tile(10 + 2 * np.arange(n_times), n_people),
            "x": x.ravel(),
            "z": z.ravel(),
            "sex": rng.choice(["f", "m"], n_people).repeat(n_times),
            "w": rng.uniform(0.5, 2, n_people).repeat(n_times),
            "n": rng.integers(1, 4, n_people).repeat(n_times),
            "died": died.ravel(),
            "state": state.ravel(),
        }
    )
    lift = 3 * frame["state"] - 1.5 + 0.4 * frame["z"] * bool(effect)
    for name in RESPONSES:
        frame[name] = (rng.random(len(frame)) < expit(lift)).astype(float)
    frame["y0"] += frame["y0"] * (rng.random(len(frame)) < 0.4)
    frame.loc[(frame["died"] == 1), RESPONSES] = np.nan
    frame.loc[rng.random(len(frame)) < gaps / 2, "y1"] = np.nan
    is_kept = (rng.random(len(frame)) >= gaps) | (frame["died"] == 1)
    frame = frame[is_kept & (died.cumsum(axis=1).ravel() <= 1)]
    return frame.sample(frac=1, random_state=seed).reset_index(drop=True)


def data_of(frame, predictors=(), **options):
    return Dataset(frame, "y*", predictors=list(predictors), **options)


def chain(**settings):
    usual = {"rank": 2, "lam": 0, "subject": "id", "time": "wave", "n_init": 2, "random_state": 0}
    return CPTDClassifier(**usual | settings)


# Settings, the predictors, and how the panel is drawn.
KINDS = {
    "one class": ({"time": None}, [], {}),
    "one class, gated": ({"time": None, "gating": True}, ["x", "z"], {"effect": 1}),
    "constant": ({}, [], {}),
    "by step, gated": ({"transitions": "by_step", "gating": True}, ["z"], {"effect": 1}),
    "predictors": ({"transition_predictors": ["x"], "gate_only": ["x"]}, ["x", "z"], {"effect": 1}),
    "absorbing": ({"absorbing": "died"}, [], {"hazard": 0.08}),
    "all at once": (
        {"transitions": "by_step", "absorbing": "died", "transition_predictors": ["x"]}
        | {"gating": True, "shared": ["z"]},
        ["x", "z"],
        {"effect": 1, "hazard": 0.08},
    ),
}


def of_kind(name, n_people=300, **settings):
    """Return an estimator, a frame and its dataset."""
    own, predictors, drawing = KINDS[name]
    frame = panel(n_people, **drawing)
    return chain(**own | settings), frame, data_of(frame, predictors)


class AllPaths:
    """A model's attributes, applied to each path of each person. Keywords replace attributes."""

    def __init__(self, model, **replaced):
        self.model, self.values = model, vars(model) | replaced
        self.rank = len(model.delta_)

    def _x(self, row):
        return np.array([row[name] for name in self.model.column_names_], float)

    def _log_density(self, row):
        if self.model.absorbing and row["died"] == 1:
            return np.append(np.full(self.rank, -np.inf), 0)
        logits = self.values["intercept_"] + np.tensordot(self._x(row), self.values["coef_"], 1)
        ends = np.cumsum([len(levels) for levels in self.model.classes_])[:-1]
        found = np.zeros(self.rank)
        for name, part in zip(self.model.response_names_, np.split(logits, ends, 1), strict=True):
            if row[name] == row[name]:
                found += log_softmax(part, axis=1)[:, int(row[name])]
        return np.append(found, -np.inf) if self.model.absorbing else found

    def _matrix(self, step, row):
        logits = self.values["transition_intercept_"] + np.tensordot(
            self._x(row), self.values["transition_coef_"], 1
        )
        matrix = softmax(logits[step] if logits.ndim == 3 else logits, axis=1)
        return np.vstack([matrix, np.eye(self.rank + 1)[-1]]) if self.model.absorbing else matrix

    def of_person(self, rows):
        """Return the state of each row on each path, and each path's log joint probability."""
        values, times = self.values, self.model.times_
        start = np.log(values["delta_"])
        if values["gate_coef_"] is not None:
            start = log_softmax(values["gate_intercept_"] + self._x(rows[0]) @ values["gate_coef_"])
        steps = np.array([times.index(row["wave"]) if times else 0 for row in rows])
        first = 0 if self.model.transitions == "by_step" else steps[0]
        later = range(self.rank + bool(self.model.absorbing))
        paths = np.array(list(product(range(self.rank), *[later] * (steps[-1] - first))))
        states, joint = paths[:, steps - first], start[paths[:, 0]]
        with np.errstate(divide="ignore"):
            for step in range(first, steps[-1]):
                matrix = np.log(self._matrix(step, rows[np.searchsorted(steps, step + 1)]))
                joint = joint + matrix[paths[:, step - first], paths[:, step + 1 - first]]
        joint = joint - logsumexp(joint[states[:, 0] < self.rank])  # they lived to enter
        for k, row in enumerate(rows):
            joint = joint + self._log_density(row)[states[:, k]]
        return states, joint

    def people(self, frame):
        """Yield the places and the rows of each person who is ever seen present."""
        ordered = frame.sort_values("wave") if self.model.time else frame
        for _, own in ordered.groupby("id"):
            if not (self.model.absorbing and own["died"].iloc[0] == 1):
                yield own.index.to_numpy(), own.to_dict("records")

    def log_likelihoods(self, people):
        return np.array([logsumexp(self.of_person(rows)[1]) for _, rows in people])
