import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats.contingency import association

from distcptd import (
    CPTDClassifierCV,
    Dataset,
    DataWarning,
    GridWarning,
    InputError,
    compare_ranks,
    infer,
    load,
    metrics,
    report,
    simulate,
)
from distcptd.report.plots import association_of
from distcptd.results.sweep_table import parse_csv
from tests.helpers import quick, small
from tests.inference.tables import ITEMS, classes, survey
from tests.report.browser import OVERLAPS, opened

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
HOSTILE = ["<img src=x onerror=alert(1)>", "</svg><script>alert(1)</script>", r"$\frac{a$ & 身長"]


def headings(path):
    return re.findall("<h2[^>]*>(.*?)</h2>", path.read_text("utf-8"))


def test_every_plot_draws_on_the_axes_given_or_on_new_ones():
    X, Y = small()
    search = CPTDClassifierCV(
        [1, 2], [0.1, 0.02, 0], cv=2, n_init=2, gating=True, random_state=0
    ).fit(X, Y)
    for name in set(report.__all__) - {"write_report"}:
        plot = getattr(report, name)
        needs = {"plot_association": (X, Y), "plot_calibration": (X, Y), "plot_effect": (0, 0)}
        data = needs.get(name, ())
        ax = Figure().subplots()
        assert plot(search, *data, ax=ax) is ax
        assert ax.has_data()
        assert plot(search, *data).has_data()
    with pytest.raises(InputError, match="needs a fitted CPTDClassifierCV"):
        report.plot_validation(search.best_estimator_)


def test_the_true_model_mirrors_the_observed_association_and_is_calibrated():
    X, Y, truth = simulate(30_000, n_predictors=5, sigma=2, random_state=0)
    found = association_of(
        truth, X, np.where(np.arange(30_000)[:, None] % 9 == [1, 2, 9, 9], np.nan, Y)
    )
    assert found.observed[2, 3] == pytest.approx(association(pd.crosstab(Y[:, 2], Y[:, 3])))
    np.testing.assert_allclose(found.expected, found.observed, atol=0.01)
    groups = metrics.calibration(truth, X, Y).tables["groups"]
    np.testing.assert_allclose(groups["observed"], groups["predicted"], atol=0.03)


def test_a_model_without_predictors_or_data_has_a_report_too(tmp_path):
    report.write_report(quick().fit(np.empty((400, 0)), small()[1]), tmp_path / "r.html")
    assert headings(tmp_path / "r.html") == ["The classes", "Stability", "Methods", "The fit"]


def test_the_report_has_the_warnings_of_a_stored_sweep_and_no_invalid_intervals(tmp_path):
    table = classes(600, slope=0.8).rename(columns={"x": "<b>x"})
    table.loc[:9, "<b>x"] = np.nan
    data = Dataset(table, ITEMS, predictors=["<b>x"])
    with pytest.warns((DataWarning, GridWarning)) as given:
        search = CPTDClassifierCV([1, 2], [0.1, 0.05], cv=2, n_init=2, random_state=0).fit(data)
    search.save(tmp_path / "m.cptd")
    report.write_report(load(tmp_path / "m.cptd"), tmp_path / "r.html", data, tables=tmp_path / "t")
    page = (tmp_path / "r.html").read_text("utf-8")
    assert len(given) == 2
    assert all(page.count(html.escape(str(warning.message))) == 1 for warning in given)
    assert "<b>" not in page
    for phrase in ("have no valid intervals", "a mixture of 2 components", "(λ = 0.05)", "entropy"):
        assert phrase in page
    estimates = pd.read_csv(tmp_path / "t" / "estimates.csv").query("kind == 'coefficient'")
    assert estimates.std_error.isna().all()
    own = np.diff(search.coef_[0].reshape(2, 6, 2)).T.ravel()
    np.testing.assert_allclose(estimates.odds_ratio, np.exp(own))


@pytest.mark.parametrize(("lam", "split"), [(0, None), (0.002, 0.5)])
def test_where_intervals_are_valid_the_report_has_those_of_infer(lam, split, tmp_path):
    data = Dataset(survey(), ["ill", "grade"], predictors=["age", "city"], weight="w")
    model = quick(rank=1, lam=lam, splines="age").fit(data)
    options = {
        "clusters": "psu",
        "strata": "stratum",
        "split": split,
        "reference": {"city": "Malmö"},
    }
    ranks = compare_ranks(data, ranks=[1], lam=lam)
    report.write_report(model, tmp_path / "r.html", data, ranks=ranks, tables=tmp_path, **options)
    page = (tmp_path / "r.html").read_text("utf-8")
    for phrase in ("95% intervals, from the sandwich", "Curves along age", "city=Malmö.", "CAIC"):
        assert phrase in page
    written = {path.stem for path in tmp_path.glob("*.csv")}
    assert written == {
        "estimates",
        "wald",
        "profiles",
        "ranks",
        "residuals",
        "classification",
        "fit",
        "curves",
        "calibration",
    }
    expected = infer(model, data, **options)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "estimates.csv").low, expected["low"])
    ax = report.plot_odds_ratios(model, "ill", expected)
    drawn = pd.DataFrame(expected).query("predictor == 'city' and response == 'ill'")
    np.testing.assert_allclose(ax.lines[0].get_xdata(), drawn.odds_ratio)
    with pytest.raises(InputError, match=r"no odds ratios for 'gate'\. It has them for ill=1"):
        report.plot_odds_ratios(model, "gate")


def test_a_stored_table_of_results_is_read_whole():
    path = Path(__file__).parents[1] / "stored" / "results-1.csv"
    table, expected = parse_csv(path.read_bytes(), "results.csv"), pd.read_csv(path)
    assert expected.pop("error").isna().all()
    assert not any(table["error"])
    pd.testing.assert_frame_equal(
        pd.DataFrame(table)[expected.columns], expected, check_dtype=False
    )


@pytest.mark.slow
def test_in_a_browser_a_large_report_is_legible_self_contained_and_inert(tmp_path):
    X, Y, _ = simulate(
        500, n_predictors=1000, n_relevant=60, n_responses=50, n_levels=2, sigma=0.5, random_state=0
    )
    X = pd.DataFrame(X, columns=[f"{HOSTILE[j % 3]} {j}" for j in range(1000)])
    Y = pd.DataFrame(Y, columns=HOSTILE + [f"response {m}" for m in range(47)])
    search = CPTDClassifierCV([2, 3], [0.2, 0.15], cv=0.2, n_init=2, random_state=0).fit(X, Y)
    report.write_report(search, path := tmp_path / "report.html", X, Y)
    with opened(path, 1100) as (page, actions):
        assert page.locator("svg").count() >= 8
        assert page.locator("script, img").count() == 0
        assert set(HOSTILE) <= set(page.locator("svg text").all_text_contents())
        assert page.evaluate(OVERLAPS) == []
        assert page.evaluate("document.documentElement.scrollWidth") <= 1100
    assert actions == []
