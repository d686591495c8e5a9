"""The members of each component, and outcomes that are standardized."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

from distcptd import Dataset, DataWarning, InputError, describe, distal
from tests.helpers import in_process, plain, quick
from tests.inference.tables import ITEMS, classes

pytestmark = pytest.mark.filterwarnings("ignore:As in the fit")
N_GROUPS = 40


@cache
def cohort(n_rows=4000):
    table = classes(n_rows, gate=1, sharpness=1.2)
    rng = np.random.default_rng(1)
    return table.assign(
        y5=table.y5.mask(rng.random(n_rows) < 0.2),
        sex=rng.choice(["F", "M"], n_rows),
        cost=table.cost + 2 * table.x,
        w=rng.uniform(1, 3, n_rows),
        group=np.arange(n_rows) % N_GROUPS,
    )


def fitted(data, **settings):
    return plain(
        **{"rank": 2, "gating": True, "gate_only": "*", "n_init": 1, "tol": 1e-9} | settings
    ).fit(data)


def test_the_models_own_columns_are_weighted_by_the_responsibilities():
    table = cohort()
    data = Dataset(table, ITEMS, predictors=["x", "sex"], weight="w")
    model = fitted(data)
    found = describe(model, data, variables=["x", "sex", "y5", "cost"])
    members = model.responsibilities(data) * table.w.to_numpy()[:, None]
    rows = pd.DataFrame(found).set_index(["variable", "level"]).sort_index().estimate
    np.testing.assert_allclose(rows["x"], table.x @ members / members.sum(0), 1e-6)
    np.testing.assert_allclose(
        rows["sex", "M"], (table.sex == "M") @ members / members.sum(0), 1e-6
    )
    related = distal(model, data, outcomes="cost")  # its rows are in another order for the draws
    np.testing.assert_allclose(rows["cost"], related["estimate"], 1e-4)
    np.testing.assert_allclose(found.tables["components"]["estimate"], model.delta_, 1e-6)
    cases, at_risk = (table.y5 == 1) @ members, table.y5.notna() @ members
    profile = pd.DataFrame(found.tables["profiles"]).query("response == 'y5'")[2:]
    overall = cases.sum() / at_risk.sum()
    expected = [cases / at_risk, [overall] * 2, cases / at_risk / overall, cases / cases.sum()]
    names = ["probability", "overall", "observed_expected", "exclusivity"]
    np.testing.assert_allclose(profile[names].T, expected, 1e-6)
    np.testing.assert_allclose(rows["y5"][2:], cases / at_risk, 1e-6)
    assert set(describe(model, data)["variable"]) == {"x", "sex"}


def all_figures(model, data, **options):
    described = describe(model, data, variables=["x", "cost", "died"], **options)
    adjusted = distal(model, data, outcomes=["cost", "died"], adjust=["x", "sex"], **options)
    tables = [described, described.tables["components"], adjusted, adjusted.tables["contrasts"]]
    figures = pd.concat([pd.DataFrame(table)[["estimate", "low", "high"]] for table in tables])
    profiles = pd.DataFrame(described.tables["profiles"]).filter(regex="prob|over|obs|excl")
    return np.vstack([figures, profiles.to_numpy().reshape(-1, 3)])


@pytest.mark.slow
@pytest.mark.parametrize("two_steps", [False, True])
def test_the_errors_are_those_of_a_jackknife_that_fits_everything_again(two_steps):
    table = cohort().assign(y5=lambda t: t.y5.fillna(0))

    def figures(rows, **options):
        data = Dataset(rows, ITEMS, predictors=["x"], weight="w")
        if not two_steps:
            return all_figures(fitted(data), data, **options)
        model = fitted(
            Dataset(rows, ITEMS, predictors=[], weight="w"), gating=False, gate_only=None
        )
        return all_figures(
            model.set_params(warm_start=True, fix_profiles=True).fit(data), data, **options
        )

    _, low, high = figures(table, clusters="group").T
    errors = (high - low) / 2 / stats.t.ppf(0.975, N_GROUPS - 1)
    each = [figures(table[table.group != k])[:, 0] for k in range(N_GROUPS)]
    np.testing.assert_allclose(errors, np.std(each, axis=0) * np.sqrt(N_GROUPS - 1), rtol=0.06)


def test_standardized_means_are_those_of_weighted_regressions_by_hand():
    table = cohort().assign(y5=lambda t: t.y5.fillna(0), old=lambda t: t.x > 0.3)
    data = Dataset(table, ITEMS, predictors=[], weight="w")
    model = fitted(data, gating=False, gate_only=None)
    resp, weight = model.responsibilities(data), table.w.to_numpy()
    assigned = np.eye(2)[resp.argmax(axis=1)]
    chances = (assigned.T * weight) @ resp / (weight @ resp)
    bch = assigned @ np.linalg.inv(chances).T * weight[:, None]
    found = distal(model, data, outcomes=["cost", "died"], adjust="old")
    for rows, outcome in ((slice(2), table.cost), (slice(4, 6), table.died == "yes")):
        cells = [(outcome * own) @ bch / (own @ bch) for own in (table.old * 1.0, 1.0 - table.old)]
        old = np.average(table.old, weights=weight)
        np.testing.assert_allclose(
            found["estimate"][rows], old * cells[0] + (1 - old) * cells[1], 1e-3
        )
    contrast = next(iter(found.tables["contrasts"]))
    assert contrast["estimate"] == pytest.approx(np.diff(found["estimate"][:2]).item())
    assert contrast["p_value"] == pytest.approx(found.tables["wald"]["p_value"][0], rel=1e-6, abs=0)


def test_adjusting_takes_away_what_a_covariate_explains_however_curved():
    rng = np.random.default_rng(1)
    table = classes(30_000, gate=1.2)
    table["cost"] = table.x + table.x**2 + rng.standard_normal(len(table))
    table["died"] = rng.random(len(table)) < expit(table.x - 2)
    data = Dataset(table, ITEMS, predictors=[])
    model = quick().fit(data)
    raw, adjusted = (distal(model, data, outcomes=["cost", "died"], adjust=a) for a in (None, "x"))
    assert raw.tables["wald"]["p_value"].max() < 1e-10
    assert adjusted.tables["wald"]["p_value"].min() > 0.01
    np.testing.assert_allclose(adjusted["estimate"][:2], table.cost.mean(), atol=0.05)


def test_components_that_do_not_overlap_share_their_slopes_and_it_says_so():
    table = classes(4000, gate=6).assign(
        band=lambda t: np.digitize(t.x, [-1, 0, 1]), cost=lambda t: t.cost + t.x
    )
    table.loc[:9, "band"] = np.nan
    data = Dataset(table, ITEMS, predictors=["x"])
    with pytest.warns(DataWarning) as caught:
        found = distal(fitted(data), data, outcomes="cost", adjust="band", categorical="band")
    assert ["same slopes" in str(w.message) for w in caught] == [True, False]
    assert "left out: band (10)" in found.notes[-1]
    (contrast,) = found.tables["contrasts"]
    assert abs(contrast["estimate"]) == pytest.approx(5, abs=1)


def test_counts_are_rows_and_a_share_without_cases_keeps_an_interval():
    table = cohort()[:1000].assign(n=lambda t: 1 + t.group % 3, never=lambda t: (t.index < 2) * 1)
    table["y5"] = table.y5.fillna(0)
    counted, expanded = (
        Dataset(table, count="n"),
        Dataset(table.loc[table.index.repeat(table.n)], count=""),
    )
    model = fitted(Dataset(table, ITEMS, predictors=[], count="n"), gating=False, gate_only=None)
    np.testing.assert_allclose(
        all_figures(model, counted), all_figures(model, expanded), 1e-5, 1e-7
    )
    rare = distal(model, counted, outcomes="never", adjust="x")
    assert (rare["high"] > rare["estimate"]).all()
    assert rare["high"].max() < 0.02


def test_a_model_too_penalized_to_fit_freely_is_described_as_it_is():
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((600, 8))).add_prefix("z")
    data = Dataset(cohort()[:600].join(noise), ITEMS, predictors=["x", "z*"])
    model = quick(lam=0.01, gating=True).fit(data)
    found = describe(model, data, variables="x", n_replicates=5)
    np.testing.assert_allclose(found.tables["components"]["estimate"], model.delta_, atol=1e-4)
    assert found.statistics["degrees_of_freedom"] == 4
    assert "5 fits with perturbed weights" in found.notes[0]


def test_what_does_not_apply_is_refused_by_name():
    data = Dataset(cohort(), ITEMS, predictors=["x"])
    model = quick().fit(data)
    for function, own, options, message in (
        (describe, quick(rank=1).fit(data), {}, "describe does not apply: the model has one"),
        (describe, quick(profile_lam=1e-3).fit(data), {}, "with profile_lam"),
        (describe, model, {"variables": "kost"}, "Did you mean 'cost'"),
        (distal, model, {"outcomes": "cost", "adjust": "y0"}, "adjust cannot take y0"),
        (distal, model, {"outcomes": "cost", "adjust": "cost"}, "both an outcome and in adjust"),
    ):
        with pytest.raises(InputError, match=message):
            function(own, data, **options)


def test_arrays_and_the_commands_give_the_same(tmp_path):
    table = cohort()
    model = fitted(Dataset(table, ITEMS, predictors=["x"]))
    model.save(tmp_path / "m.cptd")
    table.to_csv(tmp_path / "t.csv", index=False)
    given, arrays = (tmp_path / "m.cptd", tmp_path / "t.csv"), (model, table[["x"]], table[ITEMS])
    printed = in_process("describe", *given, "--variables", "x,cost", "--tables", tmp_path)
    expected = describe(*arrays, variables=table[["x", "cost"]])
    assert printed["rows"] == [pytest.approx(row) for row in expected]
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "profiles.csv").exclusivity_low,
        expected.tables["profiles"]["exclusivity_low"],
    )
    printed = in_process("distal", *given, "--outcomes", "cost", "--adjust", "x,sex")
    expected = distal(*arrays, outcomes=table.cost, adjust=table[["x", "sex"]])
    assert printed["contrasts"] == [pytest.approx(row) for row in expected.tables["contrasts"]]
