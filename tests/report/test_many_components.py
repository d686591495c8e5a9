import tracemalloc
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure

from distcptd import CPTDClassifierCV, InputError, report
from distcptd.model import mode
from distcptd.results.profile_map import ProfileMap
from tests.helpers import frame_of, quick, weak


@cache
def two_traits(n_responses=12, rank=60):
    """The first half of the responses follow one trait, and the others a weaker one."""
    rng = np.random.default_rng(0)
    latent = rng.standard_normal((3000, 2)) * [2, 1.2]
    Y = latent.repeat(n_responses // 2, axis=1) + rng.logistic(size=(3000, n_responses)) > 0
    frame = frame_of(np.empty((3000, 0)), Y.astype(int))
    model = quick(rank=rank, profile_lam=4e-3, tol=1e-3).fit(frame.iloc[:, :0], frame)
    return model, frame.iloc[:, :0], frame


def test_the_directions_are_the_traits_and_give_back_the_profiles():
    model, *_ = two_traits()
    found = ProfileMap.of(model._model)
    assert found.shares[:2].sum() > 0.9
    assert [set(found.ends(k, 6)[0] // 2) for k in (0, 1)] == [set(range(6)), set(range(6, 12))]
    rank = model.effective_rank_
    log_odds = np.diff(model.intercept_[:rank])[:, ::2]
    mean = np.average(log_odds, axis=0, weights=model.delta_[:rank])
    np.testing.assert_allclose(mean + found.scores @ found.loadings.T, log_odds, atol=1e-5)


def test_the_summary_leads_with_the_directions_and_the_largest_components():
    model, *_ = two_traits()
    text = model.summary()
    assert len(text.splitlines()) < 50
    assert f"differ along {model.profile_directions_} directions" in text
    assert f"{model.effective_rank_ - 8} more" in text
    assert text.index("rise along it") < text.index("The largest components")


def test_the_map_has_each_component_and_names_the_responses():
    model, *_ = two_traits()
    ax = report.plot_map(model, Figure().subplots(), directions=(2, 1))
    (circles,) = ax.collections
    assert np.array_equal(circles.get_offsets(), ProfileMap.of(model._model).scores[:, [1, 0]])
    assert {text.get_text()[0] for text in ax.texts} >= {"y", "1", "8"}
    assert ax.get_xlabel().startswith("direction 2")


def test_two_components_lie_on_a_line_and_one_has_no_map():
    ax = report.plot_map(quick().fit(*weak(500)), Figure().subplots())
    assert not ax.collections[0].get_offsets()[:, 1].any()
    with pytest.raises(InputError, match="differ along 0 directions"):
        report.plot_map(quick(rank=1).fit(*weak(500)))
    with pytest.raises(InputError, match="must be two numbers"):
        report.plot_map(two_traits()[0], directions=[1])


def test_the_report_of_the_preset_has_the_map_and_no_intervals(tmp_path):
    X, Y = weak(1200)
    search = CPTDClassifierCV([40], lams=[1e-3], preset="prediction", random_state=0).fit(X, Y)
    report.write_report(search, tmp_path / "report.html", X, Y)
    page = (tmp_path / "report.html").read_text()
    assert page.index("Map of the components") < page.index("Methods")
    assert "nuclear norm" in page
    assert "no valid intervals" in page
    assert "Odds ratios for the components" not in page
    with pytest.raises(InputError, match="split does not apply"):
        report.write_report(search, tmp_path / "report.html", X, Y, split=0.5)


def test_rows_with_one_distribution_share_one_search_for_the_mode(monkeypatch):
    model, X, _ = two_traits()
    sizes, searched = [], mode._searched
    monkeypatch.setattr(mode, "_searched", lambda *a: sizes.append(len(a[1])) or searched(*a))
    predicted = model.predict(X[:500])
    assert sizes == [1]
    joint = model.predict_tensor(X[:1])[0]
    assert (predicted == np.unravel_index(joint.argmax(), joint.shape)).all()


def test_no_prediction_holds_all_rows_by_all_components_by_all_levels():
    rng = np.random.default_rng(0)
    X = rng.integers(2, size=(4000, 1)) * 1.0
    Y = (rng.random((4000, 120)) < 0.02 + 0.02 * X).astype(int)
    model = quick(rank=500, gating=True, gate_only="*", lam=1e-4, profile_lam=1e-4, tol=1)
    model.fit(X[:1000], Y[:1000])
    X = X + rng.normal(0, 0.01, X.shape)  # so that no two rows have one distribution
    questions = [model.predict_proba, model.sample, lambda X: model.log_likelihood(X, Y)]
    for question in (*questions, lambda X: model.predict(X[:1000])):
        tracemalloc.start()
        question(X)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * 1000 * 500 * 240 / 4
