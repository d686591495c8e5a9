"""Errors and intervals for people, and the report."""

import numpy as np
import pandas as pd
import pytest

from distcptd import bootstrap, compare_ranks, describe, infer
from distcptd.report import write_report
from tests.helpers import in_process
from tests.people.panels import MATRIX, AllPaths, chain, data_of, of_kind, panel


def _as_attributes(model, rows, values):
    """Return the attributes of the model that has the ``values`` for the ``rows`` of a table."""
    terms = ["(intercept)", *model.column_names_]
    starts = dict(zip(model.response_names_, [0, 3, 5, 7], strict=True))
    states = ["1", "2", "died"]
    coef, gate = np.zeros((len(terms), 2, 9)), np.zeros((len(terms), 2))
    moves = np.zeros((len(terms), *np.shape(model.transition_intercept_)))
    for row, value in zip(rows, values, strict=True):
        if row["kind"] == "delta":
            gate[0, 1] = np.log(value / (1 - value))
            continue
        term = terms.index(row["predictor"])
        if row["kind"] == "transition":
            step = [int(row["step"][:2]) // 2 - 5] if row["step"] else []
            moves[term, *step, states.index(row["origin"]), states.index(row["destination"])] = (
                value
            )
        elif row["kind"] == "gate":
            gate[term, 1] = value
        else:
            components = slice(None) if row["component"] is None else row["component"] - 1
            coef[term, components, starts[row["response"]] + int(float(row["level"]))] = value
    return {
        **{"intercept_": coef[0], "coef_": coef[1:]},
        **{"gate_intercept_": gate[0], "gate_coef_": gate[1:]},
        **{"transition_intercept_": moves[0], "transition_coef_": moves[1:]},
    }


@pytest.mark.parametrize(
    "name",
    [
        "constant",
        *(
            pytest.param(k, marks=pytest.mark.slow)
            for k in ("one class", "absorbing", "predictors")
        ),
    ],
)
def test_errors_are_those_of_a_numerical_hessian_over_all_paths(name):
    model, frame, data = of_kind(name, 100)
    observed, sandwich = (
        infer(model.fit(data), data, covariance=k) for k in ("observed", "sandwich")
    )
    rows = list(observed)[1:]  # the second δ is a parameter, and the first follows from it
    values = np.array([row["estimate"] for row in rows])
    people, steps = list(AllPaths(model).people(frame)), 1e-4 * np.eye(len(rows))

    def each(step):
        return AllPaths(model, **_as_attributes(model, rows, values + step)).log_likelihoods(people)

    centre, ahead, behind = each(0), *(np.array([each(s * h) for h in steps]) for s in (1, -1))
    singly = (ahead + behind - 2 * centre).sum(axis=1)
    hessian = np.diag(singly)
    for j, k in zip(*np.triu_indices(len(rows), 1), strict=True):
        both = each(steps[j] + steps[k]) + each(-steps[j] - steps[k]) - 2 * centre
        hessian[j, k] = hessian[k, j] = (both.sum() - singly[j] - singly[k]) / 2
    covariance, scores = np.linalg.inv(-hessian / 1e-8), (ahead - behind) / 2e-4
    np.testing.assert_allclose(observed["std_error"][1:], np.sqrt(covariance.diagonal()), 2e-4)
    robust = covariance @ scores @ scores.T @ covariance * len(people) / (len(people) - 1)
    np.testing.assert_allclose(sandwich["std_error"][1:], np.sqrt(robust.diagonal()), 5e-4)
    assert sandwich.statistics["degrees_of_freedom"] == len(people) - 1


def test_the_table_of_transitions_has_the_matrix_with_the_errors_of_its_log_odds():
    model, _, data = of_kind("by step, gated", 600)
    found = infer(model.fit(data).name_components(["well", "ill"]), data)
    table = found.tables["transitions"].to_pandas()
    np.testing.assert_allclose(table["estimate"], model.transition_matrix_.ravel(), atol=3e-3)
    moves = table[table["origin"] != table["destination"]]
    log_odds = found.to_pandas().query("kind == 'transition'")
    assert moves["step"].tolist() == log_odds["step"].tolist()
    assert moves["step"].iloc[0] == "10 to 12"
    assert moves["origin"].tolist() == log_odds["origin"].tolist() == ["well", "ill"] * 3
    p = moves["estimate"].to_numpy()
    np.testing.assert_allclose(moves["std_error"], p * (1 - p) * log_odds["std_error"], 1e-6)


@pytest.mark.parametrize("covariance", ["observed", "opg", "sandwich"])
def test_a_count_is_that_many_independent_people(covariance):
    model, frame, _ = of_kind("by step, gated")
    copies = frame.loc[frame.index.repeat(frame["n"])]
    copies = copies.assign(id=copies["id"] + 1000 * copies.groupby(level=0).cumcount())
    counted, expanded = (
        infer(model.fit(data), data, covariance=covariance)["std_error"]
        for data in (data_of(frame, ["z"], count="n"), data_of(copies, ["z"]))
    )
    np.testing.assert_allclose(counted, expanded, 1e-5)


def test_a_design_takes_people_as_its_units():
    frame = panel(200).assign(stratum=lambda f: f["id"] % 3, psu=lambda f: f["id"] % 20)
    frame = frame.assign(**{f"r{k}": frame["w"] * (frame["psu"] != k) * 20 / 19 for k in range(20)})
    data = data_of(frame, weight="w")
    model = chain().fit(data)
    singly, as_clusters = infer(model, data), infer(model, data, clusters="id")
    np.testing.assert_allclose(singly["std_error"], as_clusters["std_error"], 1e-9)
    assert (
        infer(model, data, strata="stratum").statistics["degrees_of_freedom"] == model.n_people_ - 3
    )
    jackknife = infer(model, data, replicate_weights="r*", replicate_method="jk1")
    np.testing.assert_allclose(
        jackknife["std_error"], infer(model, data, clusters="psu")["std_error"], 0.15
    )
    compared = compare_ranks(data_of(frame), clusters="id", ranks=[2], subject="id", time="wave")
    assert compared["design_effect"][0] == pytest.approx(1, abs=0.01)


def test_a_split_selects_on_some_people_and_estimates_on_the_others():
    model, _, data = of_kind("predictors", 1000, lam=2e-3)
    found = infer(model.fit(data), data, split=0.5)
    assert 450 < found.statistics["n_people"] < 550
    slopes = found.to_pandas().query("kind == 'transition' and predictor == 'x'")
    assert ((slopes["low"] < 1) & (slopes["high"] > 1)).all()


def test_the_bootstrap_resamples_people_and_agrees_with_the_information():
    model, _, data = of_kind("absorbing", 600)
    replicates = bootstrap(model.fit(data), data, n_replicates=150)
    errors = infer(model, data).tables["transitions"]["std_error"]
    np.testing.assert_allclose(replicates.transition_matrix_.std(axis=0)[:2].ravel(), errors, 0.2)
    low, high = np.moveaxis(replicates.transition_interval(), -1, 0)
    assert ((low <= model.transition_matrix_) & (model.transition_matrix_ <= high)).all()
    assert "whole people were resampled" in replicates.summary()


@pytest.mark.parametrize("absorbing", [None, "died"])
def test_describe_gives_the_true_means_of_a_column_that_the_model_never_saw(absorbing):
    frame = panel(4000, hazard=0.05 * bool(absorbing))
    noise = np.random.default_rng(0).standard_normal(5000)[frame["id"]]
    frame = frame.assign(score=(2 * frame["state"] + noise).mask(frame["died"] == 1, 50))
    model = chain(absorbing=absorbing).fit(data_of(frame))
    found = describe(model, data_of(frame), variables="score")
    present = frame[frame["died"] == 0]
    np.testing.assert_allclose(
        found["estimate"], present.groupby("state")["score"].mean(), atol=0.05
    )
    np.testing.assert_allclose(
        found.tables["components"]["estimate"][1], present["state"].mean(), atol=0.015
    )
    # A person's noise is the same in all rows, so it averages out over people alone.
    assert (
        found.tables["overall"]["std_error"][0] > 1.2 * present["score"].std() / len(present) ** 0.5
    )


@pytest.mark.slow
def test_intervals_for_transitions_cover():
    covers = []
    for seed in range(150):
        data = data_of(panel(500, seed=seed))
        table = infer(chain(n_init=1).fit(data), data).tables["transitions"]
        covers.append((table["low"] < MATRIX.ravel()) & (MATRIX.ravel() < table["high"]))
    assert 0.91 < np.mean(covers) < 0.985


@pytest.mark.parametrize("name", ["one class", "all at once"])
def test_the_report_shows_the_transitions_and_the_flow(name, tmp_path):
    model, _, data = of_kind(name, 600)
    write_report(model.fit(data), tmp_path / "with.html", data, tables=tmp_path / "tables")
    write_report(model, tmp_path / "without.html")
    pages = [(tmp_path / f"{page}.html").read_text() for page in ("with", "without")]
    for page in pages:
        assert f"of {model.n_people_} people" in page
        for title in (
            "The transition matrix",
            "The flow between",
            "Odds ratios for the transitions",
        ):
            assert (title in page) == bool(model.time)
    assert "were not" not in pages[0]
    if model.time:
        low, high = pd.read_csv(tmp_path / "tables" / "transitions.csv").loc[0, ["low", "high"]]
        assert f"({low:.3f} to {high:.3f})" in pages[0]


def test_the_commands_follow_people(tmp_path):
    model, frame, data = of_kind("absorbing")
    table, saved, out = (tmp_path / name for name in ("rows.csv", "model.cptd", "out.csv"))
    frame[["id", "wave", "died", "y0", "y1", "y2", "y3"]].to_csv(table, index=False)
    flags = ["--responses", "y*", "--subject", "id", "--time", "wave", "--absorbing", "died"]
    printed = in_process("fit", table, *flags, "--lam", 0, "--n-init", 2, "--out", saved)
    np.testing.assert_array_equal(printed["transition_matrix"], model.fit(data).transition_matrix_)
    in_process("predict", saved, table, "--responsibilities", "--out", out)
    written = pd.read_csv(out)
    assert written[["id", "wave"]].equals(frame[["id", "wave"]])
    np.testing.assert_allclose(written["responsibility_died"], frame["died"], atol=1e-12)
    in_process("forecast", saved, table, "--steps", 3, "--out", out)
    np.testing.assert_allclose(
        pd.read_csv(out), model.forecast(data, steps=3).to_pandas(), atol=1e-12
    )
    assert len(in_process("infer", saved, table)["transitions"]) == 6
    assert np.shape(
        in_process("bootstrap", saved, table, "--n-replicates", 3)["transition_interval"]
    ) == (3, 3, 2)
