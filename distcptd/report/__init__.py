"""Plots, and the HTML report that gathers them. They need matplotlib."""

import importlib.util

from distcptd.errors import MissingLibrary

if importlib.util.find_spec("matplotlib") is None:
    raise MissingLibrary("Plots need the plots extra, or pip install matplotlib.")

from distcptd.report.calibration import plot_calibration
from distcptd.report.curves import plot_effect
from distcptd.report.forest import plot_odds_ratios
from distcptd.report.map import plot_map
from distcptd.report.page import write_report
from distcptd.report.plots import (
    plot_association,
    plot_convergence,
    plot_predictors,
    plot_profiles,
)
from distcptd.report.sweep_plots import plot_delta_path, plot_validation

__all__ = [
    "plot_association",
    "plot_calibration",
    "plot_convergence",
    "plot_delta_path",
    "plot_effect",
    "plot_map",
    "plot_odds_ratios",
    "plot_predictors",
    "plot_profiles",
    "plot_validation",
    "write_report",
]
