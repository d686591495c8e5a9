"""The clock is one that ticks with each look at it, so that no test depends on the machine."""

import itertools
import time
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from sklearn.base import clone

from distcptd import CPTDClassifierCV, GridWarning, InputError, fit_separately
from distcptd.jobs import sweep
from distcptd.solver import problem
from distcptd.sweep import points
from tests.helpers import assert_same_model, fit_with_callback, small

KINDS = {
    "default": {},
    "given": {"ranks": [1, 2, 3], "lams": [0.1, 0.03, 0.01], "cv": 0.2},
    "bic": {"cv": "bic", "gating": True},
    "preset": {"preset": "prediction", "cv": 0.2},
}


@pytest.fixture
def clock(monkeypatch):
    ticking = SimpleNamespace(time=itertools.count(int(time.time())).__next__)
    for module in (sweep, problem, points):
        monkeypatch.setattr(module, "time", ticking)
    return ticking.time


def swept(**settings):
    return CPTDClassifierCV(**{"n_init": 2, "random_state": 0, "n_workers": 1} | settings)


@pytest.mark.parametrize("kind", KINDS)
def test_it_returns_the_best_model_so_far_and_says_what_it_left_out(kind, clock):
    X, Y = small()
    began = clock()
    with warnings.catch_warnings(action="ignore"):
        whole = swept(**KINDS[kind]).fit(X, Y)
    needed, sizes = clock() - began, []
    for share in (1e-9, 0.3, 0.6):
        began = clock()
        with pytest.warns(UserWarning) as caught:  # noqa: PT030
            search = swept(max_seconds=share * needed, **KINDS[kind]).fit(X, Y)
        assert clock() - began < (share + 0.3) * needed
        (text,) = [str(w.message) for w in caught if w.category is GridWarning]
        table = search.results_
        assert f"stopped the sweep after {len(table)} point" in text
        assert text in search._model.statistics.warnings
        assert not any(table.error)
        assert search.rank_ == table["rank"][table.chosen]
        assert np.isfinite(search.evaluate(X, Y).loss)
        if share < 0.1:
            assert "It left out ranks 2, " in text
        sizes.append(len(table))
    assert 1 == sizes[0] <= sizes[1] <= sizes[2] <= len(whole.results_)
    assert sizes[2] > 1


def test_a_refit_that_it_cuts_short_says_so(clock):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        search = swept(max_seconds=1).fit(*small())
    assert not search.converged_
    assert any("when max_seconds stopped it" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore:The best point is on the edge")
@pytest.mark.parametrize("kind", ["given", "preset"])
def test_enough_time_changes_nothing_and_a_checkpoint_goes_on(kind, clock, tmp_path):
    whole = swept(**KINDS[kind]).fit(*small())
    assert_same_model(clone(whole).set_params(max_seconds=1e9).fit(*small()), whole, 0)
    search = clone(whole).set_params(max_seconds=150, checkpoint=tmp_path / "checkpoint")
    with pytest.warns(UserWarning, match="max_seconds"):
        search.fit(*small())
    assert_same_model(search.set_params(max_seconds=None).fit(*small()), whole, 0)


def test_separate_regressions_share_the_time(clock):
    with pytest.warns(UserWarning, match="max_seconds"):
        assert len(fit_separately(*small(), max_seconds=1).classes_) == 3


def test_progress_says_how_far_it_is_and_how_long_it_may_yet_take():
    reports, (X, Y) = [], small()
    with warnings.catch_warnings(action="ignore"):
        fit_with_callback(swept(max_seconds=1000, **KINDS["given"]), X, reports.append, Y)
    sweeping = [report for report in reports if report.stage == "Sweeping" and report.detail]
    assert all(" s left" in report.detail for report in sweeping)
    assert [report.done for report in sweeping] == sorted(report.done for report in sweeping)
    assert sweeping[-1].done == sweeping[-1].total >= 9


@pytest.mark.parametrize("value", [0, -1, np.nan, "soon"])
def test_a_time_that_is_none_is_refused(value):
    with pytest.raises(InputError, match="max_seconds must be a finite number above 0"):
        swept(max_seconds=value).fit(*small())
