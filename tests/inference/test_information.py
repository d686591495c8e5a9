"""The table of `infer` alone must describe a maximum, with the covariance of its Hessian."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from scipy.special import log_softmax, logsumexp, softmax

from distcptd import infer
from distcptd.inference import information
from tests.helpers import plain, small
from tests.inference.tables import numbers

N_LEVELS = {"a": 3, "b": 2, "c": 2, "d": 3, "e": 2}


def three_components(n_rows=2500):
    rng = np.random.default_rng(1)
    X = pd.DataFrame(
        {"x": 3 + 2 * rng.standard_normal(n_rows), "g": rng.choice(list("pq"), n_rows)}
    )
    component = rng.choice(3, n_rows, p=[0.45, 0.33, 0.22])
    Y = {}
    for m, (name, count) in enumerate(N_LEVELS.items()):
        logits = 2.6 * (np.arange(count) == ((component * (1 + m // 3) + m) % 3 % count)[:, None])
        logits += 0.15 * np.outer(X.x - 3, np.arange(count))
        Y[name] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
    return X, pd.DataFrame(Y).mask(rng.random((n_rows, 5)) < 0.05)


def log_likelihood_of(table, X, Y):
    """Return the rows' log-likelihoods as a function of the table's log odds, and their values."""
    rank = int((table.kind == "delta").sum())
    q = (X.g == "q").to_numpy(float)
    terms = {"(intercept)": np.ones(len(X)), "x": X.x.to_numpy(), "g": q, "x:g": X.x.to_numpy() * q}
    rows = list(table[table.kind != "delta"].itertuples())
    values = [row.estimate for row in rows]
    if not (is_gated := (table.kind == "gate").any()):
        values += list(np.log(table.estimate[1:rank] / table.estimate[0]))
    starts = dict(zip(N_LEVELS, np.cumsum([0, *N_LEVELS.values()]), strict=False))
    changes = np.zeros((len(values), rank, 13))
    for change, row in zip(changes, rows, strict=False):
        own = change[slice(None) if pd.isna(row.component) else int(row.component) - 1]
        if row.kind == "gate":
            own[..., 12] = 1
        elif pd.isna(row.level):
            own[..., starts[row.response] + np.arange(3)] = np.arange(3)
        else:
            own[..., starts[row.response] + int(float(row.level))] = 1
    if not is_gated:
        changes[len(rows) :, 1:, 12] = np.eye(rank - 1)
    z = np.array(
        [terms[row.predictor] for row in rows] + [terms["(intercept)"]] * (len(values) - len(rows))
    )
    codes = Y.fillna(-1).to_numpy(int)

    def at(values):
        """Return the rows' log-likelihoods, their scores, and the mean of δ."""
        logits = ((z.T * values) @ changes.reshape(len(values), -1)).reshape(len(X), rank, 13)
        joint, residuals = log_softmax(logits[..., 12], axis=1), []
        for (name, count), y in zip(N_LEVELS.items(), codes.T, strict=True):
            log_p = log_softmax(logits[..., starts[name] : starts[name] + count], axis=2)
            has = (y[:, None] == np.arange(count))[:, None]
            joint += (log_p * has).sum(axis=2)
            residuals.append(has - np.exp(log_p) * (y >= 0)[:, None, None])
        resp, delta = softmax(joint, axis=1), softmax(logits[..., 12], axis=1)
        by_logit = np.dstack([np.dstack(residuals) * resp[..., None], resp - delta])
        scores = z.T * (by_logit.reshape(len(X), -1) @ changes.reshape(len(values), -1).T)
        return logsumexp(joint, axis=1), scores, delta.mean(axis=0)

    return at, np.array(values), len(rows)


def derivative(function, values, step=1e-5):
    steps = step * np.eye(len(values))
    return np.array([function(values + h) - function(values - h) for h in steps]) / (2 * step)


@pytest.mark.parametrize(
    ("structure", "by_pairs"),
    [
        ({}, True),
        ({}, False),
        ({"gating": True, "shared": "x", "gate_only": "g", "ordinal": "a"}, True),
        ({"gating": True, "shared": "x", "gate_only": "g", "ordinal": "a"}, False),
        ({"interactions": "x:g", "shared": "g", "ordinal": ["a", "d"]}, False),
    ],
)
def test_the_covariances_are_those_of_a_numerical_hessian(structure, by_pairs, monkeypatch):
    monkeypatch.setattr(information._InformationSum, "_by_pairs", by_pairs)
    X, Y = three_components()
    model = plain(rank=3, n_init=2, **structure).fit(X, Y)
    result = infer(model, X, Y)
    table = pd.DataFrame(result)
    assert table.reason.isna().all()
    at, values, count = log_likelihood_of(table, X, Y)
    each, scores, _ = at(values)
    assert result.statistics["n_parameters"] == len(values)
    assert each.sum() == pytest.approx(result.statistics["log_likelihood"], abs=1e-6)
    gradient = derivative(lambda v: at(v)[0].sum(), values)
    np.testing.assert_allclose([gradient, scores.sum(axis=0)], 0, atol=1e-3)
    inverse = np.linalg.inv(-derivative(lambda v: at(v)[1].sum(axis=0), values))
    np.testing.assert_allclose(result.covariance()[3:, 3:], inverse[:count, :count], 1e-4, 1e-7)
    products = scores.T @ scores
    of_delta = derivative(lambda v: at(v)[2], values).T
    for kind, expected in (
        ("opg", np.linalg.inv(products)),
        ("sandwich", inverse @ products @ inverse * len(X) / (len(X) - 1)),
    ):
        other = infer(model, X, Y, covariance=kind)
        np.testing.assert_allclose(numbers(other)[:, 1] ** 2, expected.diagonal()[:count], 1e-4)
        if kind == "opg" or "gating" not in structure:
            variance = np.diag(of_delta @ expected @ of_delta.T)
            np.testing.assert_allclose(other["std_error"][:3] ** 2, variance, 1e-4)


def test_terms_that_are_constant_in_a_chunk_cost_no_precision():
    rng = np.random.default_rng(0)
    z, weights = rng.standard_normal((6, 50)), rng.standard_normal((4, 50))
    z[[0, 2, 5]] = [[1], [-0.3], [2]]
    expected = np.einsum("pn,jn,kn->pjk", weights, z, z)[:, *np.triu_indices(6)]
    for count in (1, 4):
        np.testing.assert_allclose(
            information._weighted_grams(z, weights[:count]), expected[:count]
        )


def test_many_rows_in_single_precision_give_the_numbers_of_double():
    X, Y = small(50_000, n_predictors=80, n_responses=3, sigma=1)
    model = plain(rank=2, n_init=1, shared=list(range(3, 80))).fit(X, Y)
    single = numbers(infer(model, X, Y))
    double = numbers(infer(model.set_params(tol=1e-8, warm_start=True).fit(X, Y), X, Y))
    assert 0 < np.abs(single[:, 1] / double[:, 1] - 1).max() < 1e-3
    assert np.abs((single - double)[:, 0] / double[:, 1]).max() < 0.01


def test_a_spline_has_the_errors_of_its_basis_given_as_columns():
    X, Y = three_components(600)
    curved = plain(splines="x", n_knots=4).fit(X[["x"]], Y)
    (curve,) = curved._model.encoding.derived
    basis = np.column_stack([X.x, curve.columns([X[["x"]].to_numpy()])])
    found, expected = infer(curved, X[["x"]], Y), infer(plain().fit(basis, Y), basis, Y)
    np.testing.assert_allclose(numbers(found), numbers(expected), 1e-6)
    assert [(t["predictor"], t["df"]) for t in found.tables["wald"]] == [
        ("x", 21),
        ("spline(x)", 14),
    ]


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_categories_and_their_products_are_as_dummy_columns(fit_intercept):
    rng = np.random.default_rng(0)
    order = ["low", "mid", "high", "top", "max"]
    X = pd.DataFrame({"u": pd.Categorical(rng.choice(order, 900), order, ordered=True)})
    X["v"] = rng.choice(["no", "yes"], 900)
    y = rng.integers(3, size=900)
    u, v = pd.get_dummies(X.u, dtype=float), (X.v == "no").astype(float)
    if fit_intercept:
        options = {"reference": {"v": "yes", "y": 2}}
        dummies = np.column_stack([u[order[1:]], v, u[order[1:]].mul(v, axis=0)])
    else:
        options, dummies = {}, np.column_stack([u[order], 1 - v])
    model = plain(fit_intercept=fit_intercept, interactions="u:v" if fit_intercept else None)
    result = infer(model.fit(X, y), X, y, **options)
    dummies = scipy.sparse.csr_array(dummies)
    by_hand = plain(fit_intercept=fit_intercept).fit(dummies, y)
    expected = infer(by_hand, dummies, y, reference={"y": 2 * fit_intercept})
    np.testing.assert_allclose(numbers(result), numbers(expected), 1e-6, 1e-9)
    assert result["level"][-2:].tolist() == (["0", "1"] if fit_intercept else ["1", "2"])
    assert result["category"][-1] == ("max:no" if fit_intercept else "yes")
