"""Knots from histograms, and the curves on them."""

import numpy as np
import pytest

from distcptd.data.encoding.derived import Curve
from distcptd.data.encoding.histogram import Histogram
from distcptd.data.encoding.variables import Variable

RNG = np.random.default_rng(0)
COLUMNS = {
    "normal": RNG.standard_normal(60_000),
    "skewed": RNG.lognormal(0, 3, 60_000),
    "far from zero": 1.7e9 + RNG.uniform(0, 1e5, 60_000),
    "with an outlier": np.append(RNG.uniform(18, 90, 60_000), 1e6),
    "whole numbers": RNG.integers(-40, 40, 60_000).astype(float),
}
QUANTILES = [0.05, 0.275, 0.5, 0.725, 0.95]


def histogram(values, weight=None):
    ones = np.ones(len(values))
    return Histogram.of(values, ones if weight is None else weight, ones)


@pytest.mark.parametrize("name", COLUMNS)
def test_the_order_and_the_division_of_the_rows_change_no_bit(name):
    values = COLUMNS[name]
    rng = np.random.default_rng(1)
    weight = rng.lognormal(size=len(values))
    whole = histogram(values, weight)
    for order in (np.argsort(values), rng.permutation(len(values))):
        parts = np.split(order, [0, 7, 20_000, 20_001, 45_000])
        added = sum((histogram(values[rows], weight[rows]) for rows in parts), Histogram.empty())
        for field in ("low", "high", "weight"):
            np.testing.assert_array_equal(getattr(added, field), getattr(whole, field))
    assert len(whole.low) <= 2**14


@pytest.mark.parametrize("name", COLUMNS)
def test_knots_are_values_of_the_column_at_its_quantiles(name):
    values = COLUMNS[name]
    knots = histogram(values).knots(5)
    assert np.isin(knots, values).all()
    for knot, quantile in zip(knots, QUANTILES, strict=True):
        assert (values < knot).mean() <= quantile <= (values <= knot).mean() + 2e-3


def test_a_common_value_takes_one_knot_only():
    values = np.where(RNG.random(5000) < 0.8, 0, RNG.integers(1, 31, 5000)).astype(float)
    knots = histogram(values).knots(5)
    assert len(knots) == 5
    assert knots[0] == 0
    assert histogram(np.array([3.0, -0.0, 0.0, np.nan, 1.0])).knots(5).tolist() == [0, 1, 3]


@pytest.mark.parametrize("name", ["normal", "far from zero", "whole numbers", "skewed"])
def test_a_curve_is_orthogonal_to_the_line_and_as_large(name):
    values = COLUMNS[name]
    weight = np.random.default_rng(2).integers(1, 9, len(values)).astype(float)
    found = histogram(values, weight)
    columns = Curve.of(Variable("x", "number"), found, found.knots(5)).columns([values[:, None]])
    covariance = np.cov(np.column_stack([values, columns]).T, aweights=weight, ddof=0)
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(4), atol=2e-3)
    assert abs(np.average(columns, 0, weight)).max() < 1e-3 * covariance[0, 0] ** 0.5
