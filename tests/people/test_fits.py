"""Fits to people, together with each other feature."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from distcptd import CPTDClassifierCV, Dataset, LocalBackend, compare_ranks, load, simulate
from distcptd.data.inputs.input_table import Arguments
from distcptd.jobs.arguments import inputs
from distcptd.jobs.fits.reloading import reloaded
from distcptd.jobs.running.execution import Execution
from distcptd.rows.block import Rows
from distcptd.rows.sampling import Sample
from distcptd.rows.tasks import FromHeldRows, OnSample, ask
from distcptd.solver import mini_batches
from distcptd.solver.e_step import loss_at
from distcptd.solver.search import starts
from distcptd.visits import is_first
from tests.people.panels import MATRIX, chain, data_of, of_kind, panel

pytestmark = pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
FEATURES = {
    "global": {"lam": 5e-3},
    "local": {"penalty": "local", "lam": 5e-3},
    "entrywise net": {"penalty": "entrywise", "l1_ratio": 0.5, "lam": 5e-3},
    "gate": {"gating": True, "lam": 1e-3},
    "shared and ordinal": {"shared": ["z"], "ordinal": {"y0": [0, 1, 2]}},
    "shrunk": {"deviation_factor": 2, "lam": 2e-3},
    "splines": {"splines": ["x"], "interactions": ["x:sex"], "lam": 2e-3},
    "nuclear norm": {"profile_lam": 2e-3},
    "no intercept": {"fit_intercept": False},
}


@pytest.mark.parametrize("name", FEATURES)
@pytest.mark.parametrize("time", [None, "wave"])
@pytest.mark.filterwarnings("ignore:Missing predictors")
def test_each_feature_converges_to_a_model_that_predicts_as_it_was_fitted(name, time, tmp_path):
    frame = panel(400, effect=1, hazard=0.05)
    frame["z"] = frame["z"].mask(frame.index % 11 == 0)
    data = data_of(frame, ["x", "z", "sex"], weight="w", count="n")
    of_chain = {"transition_predictors": ["x", "sex"], "absorbing": "died"} if time else {}
    model = chain(time=time, **of_chain, **FEATURES[name]).fit(data)
    model.save(tmp_path / "model")
    assert model.converged_
    for each in (model, load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        total = each.log_likelihood(data) @ (frame["w"] * frame["n"])
        assert total == pytest.approx(model._model.statistics.log_likelihood, rel=1e-8)
        assert each.summary() == model.summary()


def test_the_true_transitions_and_their_odds_ratios_come_back():
    settings = {"transition_predictors": ["x"], "gate_only": ["x"], "absorbing": "died"}
    frame = panel(20_000, effect=0.7, hazard=0.03, gaps=0)
    model = chain(**settings).fit(data_of(frame, ["x", "z"]))
    hazard = np.array([[0.03], [0.09]])
    np.testing.assert_allclose(model.transition_matrix_[:2, :2], MATRIX * (1 - hazard), atol=0.015)
    np.testing.assert_allclose(model.transition_matrix_[:, 2], [0.03, 0.09, 1], atol=0.006)
    np.testing.assert_allclose(model.transition_coef_[0, :, :2], [[0, 0.7], [0.7, 0]], atol=0.07)
    np.testing.assert_allclose(model.delta_, [0.65, 0.35], atol=0.015)


def test_those_who_enter_late_do_not_count_as_having_survived():
    frame = panel(20_000, hazard=0.1, gaps=0)
    frame = frame[(frame["id"] % 4 == 0) | (frame["wave"] >= 14)]
    model = chain(transitions="by_step", absorbing="died").fit(data_of(frame))
    np.testing.assert_allclose(model.transition_matrix_[:, :2, 2] - [0.1, 0.3], 0, atol=0.03)


def test_gate_lam_keeps_or_drops_a_predictor_of_the_transitions_as_a_whole():
    data = data_of(panel(1500, effect=1), ["x", "z", "sex"])
    model = chain(transition_predictors="*", gate_lam=0.015).fit(data)
    assert model.transition_coef_.any(axis=(1, 2)).tolist() == [True, False, False]
    assert not np.diagonal(model.transition_coef_, axis1=1, axis2=2).any()
    table = pd.DataFrame(model.coef_table()).query(
        "response == '(transition)' and predictor == 'x'"
    )
    assert table["coefficient"].tolist() == [
        model.transition_coef_[0, 0, 1],
        model.transition_coef_[0, 1, 0],
    ]


def test_a_count_is_that_many_people():
    frame = panel(200)
    copies = frame.loc[frame.index.repeat(frame["n"])]
    copies = copies.assign(id=copies["id"] + 1000 * copies.groupby(level=0).cumcount())
    counted, expanded = (
        chain(tol=1e-8).fit(d) for d in (data_of(frame, count="n"), data_of(copies))
    )
    assert counted.n_people_ == expanded.n_people_
    np.testing.assert_allclose(counted.transition_matrix_, expanded.transition_matrix_, atol=1e-6)


@pytest.mark.filterwarnings("ignore:Some responses are identical")
def test_a_component_in_which_nobody_starts_is_not_empty():
    frame = panel(1000, gaps=0)
    frame = frame[frame["id"].isin(frame.query("wave == 10 and state == 0")["id"])]
    frame = frame.assign(y3=frame["state"].astype(float), y2=frame["state"].astype(float))
    model = chain(tol=1e-9).fit(data_of(frame))
    assert model.delta_[1] < 1e-6
    assert model.effective_rank_ == 2
    np.testing.assert_allclose(model.transition_matrix_, MATRIX, atol=0.06)
    assert model.set_params(warm_start=True).fit(data_of(frame)).n_iter_ <= 2


def labels(n_people, seed=0):
    """Three classes, each with its own among 150 rare labels, and an age that acts on all."""
    rng = np.random.default_rng(seed)
    state = np.tile(rng.integers(3, size=(n_people, 1)), 4)
    for t in range(1, 4):
        state[:, t] = (state[:, t - 1] + (rng.random(n_people) < 0.2)) % 3
    age = rng.integers(3, size=state.size)
    chances = np.where(np.arange(150) % 3 == state.reshape(-1, 1), 0.08, 0.004) * (
        1 + age[:, None] / 4
    )
    Y = rng.random(chances.shape) < chances
    frame = pd.DataFrame({"id": np.arange(state.size) // 4, "wave": np.arange(state.size) % 4})
    return frame.assign(age=age, dx=[[f"d{k}" for k in np.flatnonzero(y)] for y in Y]), Y


@pytest.mark.parametrize("settings", [{}, {"gating": True, "transition_predictors": ["age"]}])
def test_many_sparse_labels_follow_the_same_chain(settings):
    frame, Y = labels(1500)
    model = chain(rank=3, shared="*", **settings).fit(Dataset(frame, "dx"))
    total = model._model.statistics.log_likelihood
    assert model.converged_
    np.testing.assert_allclose(model.transition_matrix_.diagonal(), 0.8, atol=0.04)
    assert model.log_likelihood(Dataset(frame)).sum() == pytest.approx(total, rel=1e-8)
    of_matrix = chain(rank=3, shared="*", **settings).fit(
        frame.drop(columns="dx"), scipy.sparse.csr_array(Y)
    )
    assert of_matrix._model.statistics.log_likelihood == pytest.approx(total, rel=1e-6)
    likeliest = np.argmax(model.predict_proba(frame)[0], axis=1)
    assert not likeliest.any()
    assert len(model.forecast(frame)) == len(model.predict_labels(Dataset(frame), k=1)) / 4


def test_rows_beyond_memory_give_the_same_model(caplog):
    model, _, data = of_kind("predictors", 4000, n_init=1)
    held = model.fit(data).transition_coef_
    with caplog.at_level("INFO"):
        spilled = model.set_params(backend=LocalBackend(memory=2**18)).fit(data).transition_coef_
    assert "stream from disk" in caplog.text
    np.testing.assert_array_equal(spilled, held)


def _held(problem):
    return (yield from ask(FromHeldRows("rows", lambda b: Rows.joined([k.take() for k in b]))))


def _rows_of_each(visits):
    lengths = np.diff(np.flatnonzero(is_first(visits)), append=len(visits))
    return dict(zip(visits["person"][is_first(visits)].tolist(), lengths.tolist(), strict=True))


@pytest.mark.parametrize("name", ["one class, gated", "by step, gated", "all at once"])
def test_samples_and_mini_batches_take_whole_people(name):
    model, _, data = of_kind(name, 4000, n_init=1)
    fitted = model.fit(data)._model
    with reloaded(fitted, inputs.for_resampling(fitted, Arguments(data)), Execution()) as loaded:
        problem = loaded.problem
        shape = problem.design.n_rows, tuple(problem.design.n_levels), ()

        def on(size, task, *arguments):
            return loaded.run(ask(OnSample(Sample(size, 0, *shape), task, (problem, *arguments))))

        some, every = (_rows_of_each(on(size, _held).visits) for size in (3000, None))
        start = starts.scattered(problem, starts.null(problem), np.random.default_rng(0))
        loss = loaded.run(loss_at(problem, on(None, mini_batches.descend, start, 400_000)))
    del some[0], every[0]  # the fillers
    assert 700 < len(some) < 1200
    assert some.items() <= every.items()
    assert loaded.loss - 1e-4 < loss < loaded.loss + 2e-3


@pytest.mark.parametrize(("n_people", "cv"), [(400, 4), (11_000, 0.2), (400, "bic")])
def test_a_sweep_holds_out_whole_people_and_finds_the_rank(n_people, cv):
    data = data_of(panel(n_people))
    model = CPTDClassifierCV([1, 2, 3], cv=cv, rule="min" if cv == "bic" else "one_se")
    model.set_params(subject="id", time="wave", n_init=2).fit(data)
    assert model.rank_ == 2
    np.testing.assert_allclose(model.transition_matrix_, MATRIX, atol=0.1)
    if cv == "bic":
        row = model.results_[1]
        assert row.bic - row.aic == pytest.approx(13 * (np.log(model.n_people_) - 2))


def test_a_validation_set_is_scored_by_its_own_people(tmp_path):
    training, held_out = (panel(300, seed=seed, effect=1) for seed in (0, 1))
    settings = {"subject": "id", "time": "wave", "transition_predictors": ["x"], "n_init": 2}
    model = CPTDClassifierCV([2], 4, checkpoint=tmp_path / "checkpoint", **settings)
    first = model.fit(data_of(training, ["x", "z"]), validation=Dataset(held_out)).results_
    (loss,) = first.validation_loss[first.chosen]
    assert loss == pytest.approx(model.evaluate(held_out).loss, rel=1e-6)
    assert np.isfinite(first.gate_lam).all()
    again = model.fit(data_of(training, ["x", "z"]), validation=Dataset(held_out)).results_
    np.testing.assert_array_equal(again.seconds, first.seconds)  # they come from the checkpoint


@pytest.mark.parametrize(
    ("settings", "counts"),
    [
        ({}, [5, 11]),
        ({"time": "wave"}, [5, 13]),
        ({"time": "wave", "transitions": "by_step"}, [5, 17]),
        ({"time": "wave", "absorbing": "died"}, [6, 15]),
    ],
)
def test_ranks_are_compared_by_their_parameters_and_their_people(settings, counts):
    frame = panel(300, hazard=0.05 * ("absorbing" in settings))
    n_replicates = 0 if "absorbing" in settings else 3
    found = compare_ranks(
        data_of(frame, count="n"), ranks=[1, 2], subject="id", n_replicates=n_replicates, **settings
    )
    n_people = found.statistics["n_people"]
    assert n_people == frame[frame["died"] == 0].groupby("id")["n"].first().sum()
    assert found["n_parameters"].tolist() == counts
    np.testing.assert_allclose(
        found["bic"], np.log(n_people) * found["n_parameters"] - 2 * found["log_likelihood"]
    )
    assert not n_replicates or found["lr_p_value"][1] == 0.25


def test_simulated_people_are_the_same_in_files_and_give_their_model_back(tmp_path):
    shape = {"n_predictors": 1, "n_relevant": 1, "n_responses": 10, "delta": [0.6, 0.3, 0.1]}
    data, _, truth = simulate(40_000, n_times=5, random_state=0, **shape)
    simulate(40_000, n_times=5, random_state=0, out=tmp_path, rows_per_file=7001, **shape)
    assert pd.read_parquet(sorted(tmp_path.glob("part*"))).equals(data.source.to_pandas())
    model = chain(rank=3, time="time").fit(data)
    stored = load(tmp_path / "truth.cptd")
    np.testing.assert_allclose(stored.transition_matrix_.diagonal(), 0.8)
    np.testing.assert_allclose(model.transition_matrix_, truth.transition_matrix_, atol=0.02)
