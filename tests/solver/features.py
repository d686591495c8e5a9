"""A weak table with each of the features that a way of fitting must be right with."""

import numpy as np

from distcptd import Dataset
from tests.helpers import frame_of, weak

FEATURES = {
    "plain": ({}, {}),
    "no penalty": ({"lam": 0}, {}),
    "local": ({"penalty": "local", "lam": 5e-3}, {}),
    "entrywise net": ({"penalty": "entrywise", "l1_ratio": 0.5, "lam": 5e-3}, {}),
    "gate": ({"gating": True, "gate_only": ["x1"]}, {}),
    "shared and ordinal": ({"shared": ["x0"], "ordinal": {"y0": [0, 1, 2]}}, {}),
    "shrunk": ({"deviation_factor": 2, "gating": True}, {}),
    "all shared": ({"shared": "*", "gating": True}, {}),
    "nuclear norm": ({"profile_lam": 2e-3}, {}),
    "no intercept": ({"fit_intercept": False}, {}),
    "weights": ({}, {"weight": "w"}),
    "counts": ({}, {"count": "n"}),
    "gaps and a category": ({}, {"predictors": ["x0", "x1 with gaps", "region"]}),
}


def with_feature(name, n_rows):
    """Return the settings and the data."""
    settings, options = FEATURES[name]
    rng = np.random.default_rng(1)
    frame = frame_of(*weak(n_rows))
    frame["w"], frame["n"] = rng.exponential(size=n_rows), rng.integers(4, size=n_rows)
    frame["x1 with gaps"] = frame["x1"].where(rng.random(n_rows) < 0.9)
    frame["region"] = rng.choice(list("ABCDE"), n_rows)
    if "predictors" in options:
        frame["y1"] = frame["y1"].where(rng.random(n_rows) < 0.9)
    data = Dataset(frame, "y*", **{"predictors": ["x0", "x1"]} | options)
    return {"lam": 1e-4} | settings, data
