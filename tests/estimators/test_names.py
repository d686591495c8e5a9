import pickle

import numpy as np
import pandas as pd
import pytest

import distcptd
from distcptd import CPTDClassifierCV, Dataset, InputError, infer, load, report
from tests.helpers import in_process, quick
from tests.inference.tables import ITEMS, classes, numbers

NAMES = ["well", "frail $x"]
TABLE = classes(700, gate=1, slope=0.5)
DATA = Dataset(TABLE, ITEMS, predictors=["x"])


def fitted():
    return quick(lam=0, gating=True).fit(DATA)


@pytest.mark.parametrize(
    ("analysis", "options"),
    [
        ("infer", {}),
        ("diagnose", {}),
        ("describe", {}),
        ("distal", {"outcomes": "cost"}),
        ("marginal_effects", {"of": "components"}),
        ("stability", {"n_replicates": 2}),
    ],
)
def test_every_table_has_the_names_for_the_numbers_and_is_otherwise_the_same(analysis, options):
    models = fitted(), fitted().name_components(NAMES)
    numbered, named = (getattr(distcptd, analysis)(model, DATA, **options) for model in models)
    assert all(name in named.summary() for name in NAMES)
    for plain, own in zip(
        (numbered, *numbered.tables.values()), (named, *named.tables.values()), strict=True
    ):
        expected = [
            {
                k: NAMES[v - 1] if v and k in ("component", "most_likely", "versus") else v
                for k, v in row.items()
            }
            for row in plain
        ]
        assert list(own) == expected


def test_summaries_plots_and_predictions_have_them_and_they_are_stored(tmp_path):
    fitted().save(path := tmp_path / "m.cptd")
    assert in_process("name", path, ",".join(NAMES))["component_names"] == NAMES
    model = pickle.loads(pickle.dumps(load(path)))
    assert model.component_names_ == NAMES
    assert set(model.coef_table()["component"]) == set(NAMES)
    assert set(model.effect_curve("x")["component"]) == {"(overall)", *NAMES}
    for text in (
        model.summary(),
        distcptd.bootstrap(model, DATA, n_replicates=2, refit=True).summary(),
    ):
        assert "frail" in text
    plots = [report.plot_profiles, report.plot_predictors, report.plot_map, report.plot_odds_ratios]
    for ax in (*(plot(model) for plot in plots), report.plot_effect(model, "y0", "x")):
        assert any("frail" in text.get_text() for text in ax.findobj(type(ax.title)))
    TABLE.to_csv(tmp_path / "t.csv", index=False)
    in_process(
        "predict", path, tmp_path / "t.csv", "--responsibilities", "--out", tmp_path / "p.csv"
    )
    assert list(pd.read_csv(tmp_path / "p.csv"))[-2:] == [
        f"responsibility_{name}" for name in NAMES
    ]
    assert in_process("name", path, "")["component_names"] == []
    assert model.fit(DATA).component_names_ is None


def test_a_sweeps_best_estimator_gets_them_too():
    search = CPTDClassifierCV([2], [0.0], cv=2, n_init=1, random_state=0).fit(DATA)
    assert search.name_components(NAMES).best_estimator_.component_names_ == NAMES


@pytest.mark.parametrize("component", ["Frail $x", 2, "2"])
def test_the_gates_odds_may_be_against_any_component(component):
    model = fitted().name_components(NAMES)
    usual, other = infer(model, DATA), infer(model, DATA, reference={"component": component})
    np.testing.assert_allclose(numbers(other, ["gate"]), numbers(usual, ["gate"]) * [-1, 1])
    assert set(other["component"][other["kind"] == "gate"]) == {"well"}
    with pytest.raises(InputError, match=r"no component 'ill'\. There are well, frail"):
        infer(model, DATA, reference={"component": "ill"})


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (["a"], "has 2 components"),
        (["a", "A"], "the same name"),
        (["a", "1"], "no number"),
        (["a", " "], "printable text"),
        (["a", 2], "must be a string"),
        ({"a", "b"}, "must be a list"),
    ],
)
def test_bad_names_are_refused(names, message):
    with pytest.raises(InputError, match=message):
        fitted().name_components(names)
