"""The chain against a sum over all paths, and its kernel against its statement."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from distcptd import simulate
from distcptd.data.inputs.input_table import Arguments
from distcptd.inference.covariance import OuterProducts
from distcptd.inference.evaluator import RowEvaluator
from distcptd.inference.terms import terms_of
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fits.reloading import reloaded
from distcptd.jobs.running.execution import Execution
from distcptd.solver.e_step import smooth_at
from tests.people.panels import KINDS, AllPaths, chain, data_of, of_kind, panel


@cache
def fitted(name):
    model, frame, data = of_kind(name, 150)
    return model.fit(data), frame, data


@pytest.mark.parametrize("name", KINDS)
def test_the_fit_and_each_row_agree_with_a_sum_over_all_paths(name):
    model, frame, data = fitted(name)
    reference, total = AllPaths(model), 0
    log_likelihood, resp = model.log_likelihood(data), model.responsibilities(data)
    for places, rows in reference.people(frame):
        so_far = [logsumexp(reference.of_person(rows[: k + 1])[1]) for k in range(len(rows))]
        np.testing.assert_allclose(log_likelihood[places].cumsum(), so_far, atol=1e-9)
        states, joint = reference.of_person(rows)
        expected = np.einsum("p,pns->ns", np.exp(joint - so_far[-1]), np.eye(resp.shape[1])[states])
        np.testing.assert_allclose(resp[places], expected, atol=1e-9)
        total += so_far[-1]
    assert log_likelihood.sum() == pytest.approx(total, rel=1e-11)
    assert model._model.statistics.log_likelihood == pytest.approx(total, rel=1e-10)
    assert model.converged_


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(("by_runs", "single"), [(False, False), (True, False), (False, True)])
def test_the_kernels_gradient_is_the_statements_and_that_of_the_loss(name, by_runs, single):
    model, frame, _ = fitted(name)
    table = inputs.for_resampling(model._model, Arguments(data_of(frame, weight="w")))
    with reloaded(model._model, table, Execution()) as loaded:
        double = replace(loaded.problem, smoothing=0.0)
        problem = replace(double, subset=replace(double.subset, by_runs=by_runs, single=single))
        terms = terms_of(model._model.encoding, problem, np.ones(len(problem.lasso), bool), {})
        directions = terms.directions(problem, 2)
        evaluator = RowEvaluator.of(double, loaded.params, terms)
        in_theta, params = evaluator.in_theta(directions), evaluator.params
        shake, along = np.random.default_rng(0).normal(0, 0.3, (2, len(directions)))

        def moved(step):
            return params.like(params.theta + (in_theta @ step).reshape(params.theta.shape))

        gradient = loaded.run(smooth_at(problem, moved(shake))).gradient.ravel() @ in_theta
        _, stated, _ = loaded.run(
            OuterProducts(replace(evaluator, params=moved(shake)), directions).totals()
        )
        ends = [loaded.run(smooth_at(double, moved(shake + h * along))).loss for h in (1e-5, -1e-5)]
    tolerance = 2e-6 if single else 1e-9
    np.testing.assert_allclose(gradient, -stated / problem.n_rows, atol=tolerance)
    assert gradient @ along == pytest.approx((ends[0] - ends[1]) / 2e-5, abs=10 * tolerance)


def test_a_prediction_never_sees_the_row_itself_or_a_later_one():
    model, frame, data = fitted("predictors")
    changed = frame.assign(y2=frame["y2"].where(frame["wave"] < 14, 1 - frame["y2"]))
    before, after = (model.predict_proba(each)[0] for each in (data, changed))
    np.testing.assert_array_equal(before[frame["wave"] <= 14], after[frame["wave"] <= 14])
    assert np.abs(before - after)[frame["wave"] == 16].max() > 0.05


def test_a_rows_joint_probability_is_its_likelihood():
    model, frame, data = fitted("by step, gated")
    is_whole = frame["y1"].notna().to_numpy()
    codes = frame.loc[is_whole, model.response_names_].to_numpy(int)
    joint = model.predict_tensor(data)[np.flatnonzero(is_whole), *codes.T]
    np.testing.assert_allclose(np.log(joint), model.log_likelihood(data)[is_whole], atol=1e-10)


@pytest.mark.parametrize("stay", [0.95, 1])
def test_chains_of_a_thousand_visits_are_stable(stay):
    shape = {"n_predictors": 0, "n_relevant": 0, "n_responses": 12, "sigma": 1.5}
    data, _, truth = simulate(30_000, rank=3, n_times=1000, stay=stay, random_state=1, **shape)
    model = chain(rank=3, time=truth.time).fit(data)
    log_likelihood = model.log_likelihood(data).sum()
    assert model._model.statistics.log_likelihood == pytest.approx(log_likelihood, rel=1e-10)
    assert 0 < log_likelihood - truth.log_likelihood(data).sum() < 120  # it has 116 parameters
    if truth.time:
        np.testing.assert_allclose(model.transition_matrix_.diagonal(), stay, atol=0.01)


def test_one_component_gives_the_plain_fit():
    frame = panel(effect=1)
    data = data_of(frame, ["z"])
    of_people, plain = chain(rank=1).fit(data), chain(rank=1, subject=None, time=None).fit(data)
    np.testing.assert_allclose(of_people.coef_, plain.coef_, atol=1e-9)
    np.testing.assert_array_equal(of_people.transition_matrix_, [[1]])


@pytest.mark.parametrize("transitions", ["constant", "by_step"])
def test_a_missed_time_may_be_an_empty_row_or_none(transitions):
    frame = panel()
    every = pd.MultiIndex.from_product(
        [frame["id"].unique(), [10, 12, 14, 16]], names=["id", "wave"]
    )
    filled = frame.set_index(["id", "wave"]).reindex(every).reset_index()
    if transitions == "constant":  # there, an empty first row starts the chain
        filled = filled[filled["wave"] >= filled["id"].map(frame.groupby("id")["wave"].min())]
    without, with_them = (chain(transitions=transitions).fit(data_of(f)) for f in (frame, filled))
    assert len(filled) > len(frame)
    assert with_them.n_people_ == without.n_people_ == frame["id"].nunique()
    np.testing.assert_array_equal(with_them.transition_matrix_, without.transition_matrix_)
