"""The values are from R 4.3.3, with survey 4.4-8, VGAM 1.1-13 and poLCA 1.6.0.1, on these tables.

Each list has an estimate, its standard error, the next estimate, and so on.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from distcptd import Dataset, DataWarning, compare_ranks, diagnose, infer
from tests.helpers import plain
from tests.inference.tables import ITEMS, classes, numbers, survey

SURVEY = survey()
DESIGN = {"clusters": "psu", "strata": "stratum"}
WEIGHTED = [-2.8612756, 0.054794619, -0.0019091243, 0.66042385]


def assert_as_in_r(found, expected):
    np.testing.assert_allclose(np.ravel(found), expected, rtol=1e-5)


def weighted(table=SURVEY, where=None, **options):
    data = Dataset(table, "ill", predictors=["age", "city"], weight="w", where=where)
    return infer(plain().fit(data), data, **options)


def test_glm_with_an_interaction():
    data = Dataset(SURVEY, "ill", predictors=["age", "city", "sex"])
    result = infer(plain(interactions="age:sex").fit(data), data)
    expected = [-2.8360725, 0.45924957, 0.05502639, 0.0088038832, -0.085683722, 0.16568117]
    expected += [0.58335084, 0.1766584, 0.24945644, 0.63769951, -0.0045168267, 0.012508967]
    assert_as_in_r(numbers(result), expected)
    assert [(row["predictor"], row["category"]) for row in result][1:] == [
        ("(intercept)", None), ("age", None), ("city", "Genève"), ("city", "Malmö"), ("sex", "M"),
        ("age:sex", "M"),
    ]  # fmt: skip
    malmo = list(result)[4]
    assert malmo["low"] == pytest.approx(0.58335084 - 1.959964 * 0.1766584)
    assert malmo["p_value"] == pytest.approx(2 * stats.norm.sf(0.58335084 / 0.1766584), 1e-5)
    assert malmo["odds_ratio_high"] == pytest.approx(np.exp(malmo["high"]))
    assert [(t["predictor"], t["df"]) for t in result.tables["wald"]] == [
        ("age", 2), ("city", 2), ("sex", 2), ("age:sex", 1),
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("options", "errors", "degrees"),
    [
        (DESIGN, [0.43384487, 0.0084052469, 0.23942706, 0.21413016], 16),
        ({"strata": "stratum"}, [0.36583487, 0.0068605801, 0.18332894, 0.19500483], 892),
        ({}, [0.36535719, 0.0068525807, 0.18319506, 0.19501687], 899),
    ],
)
def test_svyglm(options, errors, degrees):
    result = weighted(**options)
    assert_as_in_r(numbers(result).T, WEIGHTED + errors)
    assert result.statistics["degrees_of_freedom"] == degrees
    half = result["high"][1:] - result["estimate"][1:]
    assert_as_in_r(half, stats.t.ppf(0.975, degrees) * np.array(errors))


def test_the_wald_test_of_a_category_under_the_design():
    _, city = weighted(**DESIGN).tables["wald"]
    assert city["statistic"] == pytest.approx(12.696001, 1e-5)
    assert city["p_value"] == pytest.approx(stats.f.sf(12.696001 * 15 / 32, 2, 15), 1e-4)


def test_a_filter_makes_a_domain_whose_empty_clusters_stay_in_the_design():
    result = weighted(where="age > 50 and not (stratum == 0 and psu == 1)", **DESIGN)
    expected = [-2.0037344, 0.83614819, 0.039821048, 0.014759982, -0.010756154, 0.27222095]
    assert_as_in_r(numbers(result), [*expected, 0.51774154, 0.2156432])
    assert result.statistics["degrees_of_freedom"] == 15


def test_a_lonely_cluster_is_named_and_adjusted_for():
    table = SURVEY.assign(psu=SURVEY.psu.where(SURVEY.stratum != 3, 1))
    with pytest.warns(DataWarning, match="a single cluster: 3"):
        result = weighted(table, **DESIGN)
    assert_as_in_r(numbers(result)[:, 1], [0.46175798, 0.0090096746, 0.22908748, 0.20689859])


def test_vgam_multinomial_and_adjacent_categories():
    data = Dataset(SURVEY, "grade", predictors=["age"])
    expected = [-0.91189016, 0.38015293, -2.2123282, 0.41870436, -4.0621224, 0.47021358]
    expected += [0.019350732, 0.0078990583, 0.042982546, 0.0084003755, 0.077259208, 0.0089996761]
    assert_as_in_r(numbers(infer(plain().fit(data), data)), expected)
    data = Dataset(SURVEY, "grade", predictors=["age", "sex"])
    slopes = numbers(infer(plain(ordinal="grade").fit(data), data), ["coefficient"])
    assert_as_in_r(slopes, [0.025372516, 0.0028577445, -0.049567454, 0.062980365])


def test_polca_with_a_covariate():
    data = Dataset(classes(gate=1), ITEMS, predictors=["x"])
    model = plain(rank=2, gating=True, gate_only="*", tol=1e-9).fit(data)
    result = infer(model, data, covariance="opg")
    assert_as_in_r(numbers(result, ["delta"]), [0.61583813, 0.012674898, 0.38416187, 0.012674898])
    assert_as_in_r(numbers(result, ["gate"]), [-0.56977464, 0.067587141, 1.0960167, 0.078939095])
    first = pd.DataFrame(result.tables["profiles"]).query("response == 'y0' and level == '1'")
    assert_as_in_r(
        first[["estimate", "std_error"]], [0.18262438, 0.013613801, 0.83003104, 0.017439672]
    )
    figures = diagnose(model, data).statistics
    names = ("log_likelihood", "g_squared", "chi_squared", "df", "aic", "bic")
    expected = [-5036.2747, 40.753587, 39.912508, 49, 10100.549, 10174.934]
    assert_as_in_r([figures[name] for name in names], expected)


def test_polca_without_one():
    Y = classes(gate=1)[ITEMS]
    compared = compare_ranks(None, Y, ranks=[2], n_init=2, tol=1e-9)
    (row,) = compared
    assert_as_in_r(
        [row["log_likelihood"], row["aic"], row["bic"]], [-5169.5768, 10365.154, 10434.225]
    )
    figures = diagnose(compared.models[2], Y[[]], Y).statistics
    assert_as_in_r([figures["g_squared"], figures["chi_squared"]], [40.536693, 39.595095])
    assert figures["g_squared_p_value"] == pytest.approx(stats.chi2.sf(40.536693, 50), 1e-4)
