"""The values are from R 4.5.3 with survey 4.5, on these tables.

Each case has the standard errors of ``svyglm``, the degrees of freedom, and that of ``svymean``.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest

from distcptd import Dataset, DataWarning, InputError, compare_ranks, describe, diagnose, infer
from tests.helpers import in_process, plain, quick
from tests.inference.tables import ITEMS, classes, numbers, replicate_weights, survey

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.DataWarning")
TABLE = survey().assign(
    N=lambda t: 4 + t.stratum,
    f=lambda t: 0.1 + t.stratum / 10,
    lone=lambda t: t.psu.where(~t.stratum.isin([3, 5]), 1),
)
TABLE = TABLE.join(classes(900)[ITEMS])
DESIGN = {"clusters": "psu", "strata": "stratum"}
LONELY = {"clusters": "lone", "strata": "stratum"}
FAY = {"replicate_method": "brr", "fay": 0.3}
CASES = {
    "fay": (FAY, None, [0.3170942, 0.0071775418, 0.15610758, 0.20927739], 8, 0.52465807),
    "mse": (
        FAY | {"mse": True},
        None,
        [0.31891333, 0.0072112959, 0.1564708, 0.20930166],
        8,
        0.52470327,
    ),
    "fay in a domain": (
        FAY,
        "age > 50",
        [0.77870131, 0.014272301, 0.20805161, 0.22785121],
        8,
        0.55680776,
    ),
    "jk1": (
        {"replicate_method": "jk1"},
        None,
        [0.40269285, 0.0077707591, 0.22117565, 0.21119741],
        23,
        0.50643996,
    ),
    "jkn": (
        {"replicate_method": "jkn", "replicate_scales": 2 / 3},
        None,
        [0.43705669, 0.0084710466, 0.24013591, 0.21530464],
        16,
        0.46531046,
    ),
    "bootstrap": (
        {"replicate_method": "bootstrap"},
        None,
        [0.45364265, 0.0085484583, 0.22461093, 0.20549428],
        16,
        0.45158578,
    ),
    "sizes": (
        DESIGN | {"fpc": "N"},
        None,
        [0.34739736, 0.0065896895, 0.19686861, 0.17369458],
        16,
        0.33542584,
    ),
    "fractions": (
        DESIGN | {"fpc": "f"},
        None,
        [0.2745345, 0.0056552359, 0.13746604, 0.12901237],
        16,
        0.35830878,
    ),
    "sizes in a domain": (
        DESIGN | {"fpc": "N"},
        "age > 50 and not (stratum == 0 and psu == 1)",
        [0.63113017, 0.011273429, 0.22029119, 0.16621188],
        15,
        0.30826902,
    ),
    "rows in a domain": (
        {"fpc": 2000},
        "age > 50",
        [0.67000453, 0.011045644, 0.1862523, 0.21237536],
        444,
        0.28183244,
    ),
    "average": (
        LONELY | {"lonely": "average"},
        None,
        [0.40524222, 0.0076195367, 0.24855975, 0.23526592],
        12,
        0.51678452,
    ),
    "certainty": (
        LONELY | {"lonely": "certainty"},
        None,
        [0.35095006, 0.0065987123, 0.21525906, 0.20374627],
        12,
        0.44754852,
    ),
    "adjust": (
        LONELY | {"fpc": "N"},
        None,
        [0.34572144, 0.0062902825, 0.2159376, 0.17248726],
        12,
        0.50342684,
    ),
}


@cache
def regression():
    return plain().fit(Dataset(TABLE, "ill", predictors=["age", "city"], weight="w"))


@pytest.mark.parametrize("case", CASES)
def test_errors_and_degrees_of_freedom_are_those_of_r(case):
    options, where, errors, degrees, of_mean = CASES[case]
    table = TABLE
    if "replicate_method" in options:
        table = table.join(replicate_weights(table, options["replicate_method"]))
        options = options | {"replicate_weights": "rw*"}
    data = Dataset(table, "ill", predictors=["age", "city"], weight="w", where=where)
    result = infer(plain().fit(data), data, **options)
    np.testing.assert_allclose(numbers(result)[:, 1], errors, rtol=1e-5)
    assert result.statistics["degrees_of_freedom"] == degrees
    data = Dataset(table, ITEMS, predictors=[], weight="w", where=where)
    described = describe(quick().fit(data), data, variables="age", **options)
    assert described.tables["overall"]["std_error"] == pytest.approx(of_mean, rel=1e-5)


def test_arrays_counts_and_the_command_give_the_same(tmp_path):
    weights = replicate_weights(TABLE, "brr")
    X, options = TABLE[["age", "city"]], {"replicate_weights": weights.to_numpy() / 2, **FAY}
    result = infer(regression(), X, TABLE.ill, TABLE.w / 2, counts=np.full(900, 2), **options)
    np.testing.assert_allclose(numbers(result)[:, 1], CASES["fay"][2], rtol=1e-5)
    result = infer(
        regression(), X, TABLE.ill, TABLE.w, clusters=TABLE.psu, strata=TABLE.stratum, fpc=TABLE.N
    )
    np.testing.assert_allclose(numbers(result)[:, 1], CASES["sizes"][2], rtol=1e-5)
    regression().save(tmp_path / "m.cptd")
    TABLE.join(weights).to_csv(tmp_path / "t.csv", index=False)
    given = "infer", tmp_path / "m.cptd", tmp_path / "t.csv"
    for case, flags in (
        ("fay", ["--replicate-weights", "rw*", "--replicate-method", "brr", "--fay", 0.3]),
        ("fractions", ["--clusters", "psu", "--strata", "stratum", "--fpc", "f"]),
    ):
        errors = [row["std_error"] for row in in_process(*given, *flags)["rows"][1:]]
        np.testing.assert_allclose(errors, CASES[case][2], rtol=1e-5)


def test_the_jackknife_of_a_gated_mixture_is_near_its_sandwich():
    table = classes(3000, gate=1).assign(
        stratum=np.arange(3000) % 8, psu=np.arange(3000) % 3 + 1, w=1.0
    )
    data = Dataset(table.join(replicate_weights(table, "jkn")), ITEMS, predictors=["x"], weight="w")
    model = quick(lam=0, gating=True, gate_only="*").fit(data)
    jackknife = {"replicate_weights": "rw*", "replicate_scales": 2 / 3}
    found, expected = (infer(model, data, **options) for options in (jackknife, DESIGN))
    np.testing.assert_allclose(found["std_error"], expected["std_error"], rtol=0.02)
    found, expected = (diagnose(model, data, **options) for options in (jackknife, DESIGN))
    np.testing.assert_allclose(found["statistic"], expected["statistic"], rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (LONELY | {"lonely": "fail"}, "a single cluster: 3, 5"),
        (DESIGN | {"fpc": "age"}, "the same in all rows of a stratum"),
        (DESIGN | {"fpc": 2}, "population of 2 clusters where the sample has 3"),
        (DESIGN | {"fpc": "city"}, "must be a number in every row"),
        ({"fay": 0.5}, "no effect without replicate_weights"),
        ({"fcp": 5}, "Did you mean 'fpc'"),
        ({"replicate_weights": "rw*"}, "need replicate_method"),
        ({"replicate_weights": "rw*", "replicate_method": "jkn"}, "need replicate_scales"),
        ({"replicate_weights": "rw*", "replicate_scales": [1, 2]}, "2 numbers, for 16"),
        ({"replicate_weights": "rw*", **FAY, "clusters": "psu"}, "leave out clusters"),
        ({"replicate_weights": "rw*", **FAY, "split": 0.5}, "split needs the clusters"),
        ({"replicate_weights": "rw1", **FAY}, "two or more"),
        ({"replicate_weights": ["f", "N"], **FAY}, "a whole weight, not a factor"),
        ({"replicate_weights": ["rw1", "negative"], **FAY}, "'negative' has negative"),
    ],
)
def test_a_design_that_cannot_work_is_refused(options, message):
    table = TABLE.join(replicate_weights(TABLE, "brr")).assign(negative=TABLE.w - 300)
    with pytest.raises(InputError, match=message):
        infer(regression(), Dataset(table), **options)


def test_with_clusters_copies_of_rows_do_not_buy_a_higher_rank():
    table = classes(300, sharpness=1.2)[ITEMS].assign(person=range(300))
    copies = table.loc[table.index.repeat(30)]
    naive = compare_ranks(Dataset(copies, ITEMS, predictors=[]), ranks=[2, 3], n_init=2)
    found = compare_ranks(Dataset(copies, ITEMS), clusters="person", ranks=[2, 3], n_init=2)
    assert (naive.statistics["best"]["bic"], found.statistics["best"]["bic"]) == (3, 2)
    np.testing.assert_allclose(found["design_effect"], 30 * 300 / 299, rtol=1e-6)
    penalty = found["bic"] + 2 * found["log_likelihood"]
    np.testing.assert_allclose(
        penalty, found["n_parameters"] * found["design_effect"] * np.log(9000)
    )
    assert found.models[2].n_features_in_ == 0
    with pytest.raises(InputError, match="the rows have clusters"):
        compare_ranks(None, copies[ITEMS], clusters=copies.person, ranks=[1, 2], n_replicates=9)
    with pytest.warns(DataWarning, match="a single cluster"):
        within = compare_ranks(TABLE[["lone", "stratum"]], TABLE[ITEMS], ranks=[1], **LONELY)
    assert "20 clusters (lone), 8 strata" in within.summary()
    assert not pd.DataFrame(naive).design_effect.notna().any()
