import json
import os
import pty
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

from distcptd import Dataset, bootstrap, cli, load
from tests.helpers import assert_same_model, cohort, command_line, quick, run

FRAME = cohort()
FIT = ("fit", "rows.csv", "--responses=pain,smoker", "--exclude=ID", "--lam=0.02", "--n-init=1")


@pytest.fixture
def distcptd(tmp_path, monkeypatch, capsys):
    """Runs a command in this process, in a folder with rows.csv and model.cptd."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli.gc, "set_threshold", lambda *_: None)
    monkeypatch.setattr(cli.signal, "signal", lambda *_: None)
    FRAME.assign(ID=[f"{k:03d}" for k in range(240)]).to_csv("rows.csv", index=False)

    def call(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["distcptd", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        out, err = capsys.readouterr()
        assert ending.value.code == code, err
        return err if code else json.loads(out) if "--json" in arguments else out

    call(*FIT, "--out", "model.cptd")
    return call


def test_fit_show_and_score_tell_the_same_story_as_python(distcptd):
    fitted, model = distcptd(*FIT, "--json"), load("model.cptd")
    assert_same_model(model, quick().fit(Dataset(FRAME, ["pain", "smoker"])))
    assert fitted == distcptd("show", "model.cptd", "--json")
    assert fitted["levels"] == {"pain": ["mild", "none", "severe"], "smoker": [0, 1]}
    assert (fitted["predictors"], fitted["converged"]) == (["age", "visits", "city"], True)
    scored = distcptd("score", "model.cptd", "rows.csv", "--json")
    assert scored["n_rows"] == fitted["n_rows"] == 240
    assert scored["log_likelihood"] == pytest.approx(fitted["log_likelihood"])
    assert f"{model.delta_[0]:.4f}" in distcptd("show", "model.cptd", "--coefficients", "coef.csv")
    assert len(pd.read_csv("coef.csv")) == len(model.coef_table())


def test_predict_keeps_the_order_and_the_ids(distcptd):
    distcptd(
        "predict",
        "model.cptd",
        "rows.csv",
        "--out",
        "p.parquet",
        "--proba",
        "--responsibilities",
        "--log-likelihood",
    )
    written, model, data = pd.read_parquet("p.parquet"), load("model.cptd"), Dataset("rows.csv")
    assert written["ID"].tolist() == [f"{k:03d}" for k in range(240)]
    assert (written[["pain", "smoker"]].to_numpy() == model.predict(data)).all()
    assert np.array_equal(written["P(pain=severe)"], model.predict_proba(data)[0][:, 2])
    assert np.allclose(written["responsibility_2"], model.responsibilities(data)[:, 1])
    assert np.array_equal(written["log_likelihood"], model.log_likelihood(data))


def test_an_id_is_carried_even_if_the_model_used_it(distcptd):
    FRAME.assign(site_id=FRAME.index % 3).to_csv("sites.csv", index=False)
    flags = ("--responses", "pain,smoker", "--categorical", "site_id", "--rank", 1)
    distcptd("fit", "sites.csv", *flags, "--out", "sites.cptd")
    distcptd("predict", "sites.cptd", "sites.csv", "--out", "p.csv")
    assert pd.read_csv("p.csv")["site_id"].tolist() == [k % 3 for k in range(240)]


def test_predict_answers_the_joint_queries(distcptd):
    def predicted(*flags):
        distcptd("predict", "model.cptd", "rows.csv", "--out", "p.csv", *flags)
        return pd.read_csv("p.csv")

    model, data = load("model.cptd"), Dataset("rows.csv")
    assert np.allclose(
        predicted("--top", 3)["probability"], model.predict_top(data, 3).probabilities.ravel()
    )
    both = predicted("--joint", "--odds-ratio", "pain,smoker")
    assert np.allclose(both["P(pain=none, smoker=1)"], model.predict_tensor(data)[:, 1, 1])
    assert np.allclose(both["OR(pain=severe, smoker=1)"], model.odds_ratios(data, 0, 1)[:, 1, 0])
    given = predicted("--responses", "smoker", "--given", "pain", "--proba")
    assert np.allclose(given["P(smoker=1)"], model.predict_proba(data, given="pain")[1][:, 1])
    assert np.allclose(
        predicted("--effects", "age,city")["effect"],
        model.average_effects(data, ["age", "city"])["effect"],
    )
    FRAME.assign(pain=FRAME["pain"].where(FRAME.index % 2 == 0)).to_csv("rows.csv", index=False)
    filled = predicted("--impute")
    assert filled["pain"].notna().all()
    assert filled["pain"][::2].tolist() == FRAME["pain"][::2].tolist()


def test_text_from_the_data_stays_text_in_a_spreadsheet(distcptd):
    FRAME[:4].assign(**{"=note": ["=1+1", "@x", "-2", "+a"]}).to_csv("new.csv", index=False)
    distcptd("predict", "model.cptd", "new.csv", "--out", "p.csv", "--keep", "=note")
    assert pd.read_csv("p.csv")["'=note"].tolist() == ["'=1+1", "'@x", "-2", "'+a"]


def test_a_prediction_that_fails_late_leaves_the_old_output(distcptd):
    distcptd("predict", "model.cptd", "rows.csv", "--out", "p.csv")
    before, files = pd.read_csv("p.csv"), os.listdir()
    with open("rows.csv", "a") as rows:
        rows.write("old,3,Malmö,mild,1,240\n")
    assert "row 241" in distcptd("predict", "model.cptd", "rows.csv", "--out", "p.csv", code=2)
    assert pd.read_csv("p.csv").equals(before)
    assert os.listdir() == files


@pytest.mark.filterwarnings("ignore::distcptd.GridWarning")
def test_simulate_sweep_bootstrap_and_report_work_together(distcptd, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")  # too few for the table of ranks, which is never cut
    distcptd("simulate", "--out", "sim", "--n-rows", 600, "--n-predictors", 8, "--sigma", 2)
    printed = distcptd(
        "sweep",
        "sim",
        "--responses",
        "y*",
        "--ranks",
        "1-3",
        "--lams",
        6,
        "--cv",
        0.3,
        "--out",
        "swept",
    )
    (marked,) = (line for line in printed.splitlines() if line.endswith("chosen"))
    chosen = pd.read_csv("swept/results.csv").query("chosen")
    assert f"± {2 * chosen['validation_se'].item():.3f}" in marked
    assert (
        [int(marked.split()[0])] == chosen["rank"].tolist() == [load("swept/best.cptd").rank] == [2]
    )
    resampled = distcptd("bootstrap", "swept/best.cptd", "sim", "--n-replicates", 5, "--json")
    expected = bootstrap(load("swept/best.cptd"), Dataset("sim"), n_replicates=5, random_state=0)
    assert resampled["selection_frequency"] == expected.selection_frequency_
    assert resampled["delta_interval"] == expected.delta_interval().tolist()
    distcptd("report", "swept", "sim", "--out", "report.html")
    with open("report.html", encoding="utf-8") as page:
        text = page.read()
    assert all(title in text for title in ("2 classes of", "Who is in them", "The fit", "<svg"))


def test_inspect_shows_how_columns_are_read_and_what_would_be_refused(distcptd):
    FRAME.assign(
        age=FRAME["age"].where(FRAME.index > 4), name=[f"n{k}" for k in range(240)]
    ).to_csv("new.csv", index=False)
    found = distcptd("inspect", "new.csv", "--responses", "pain", "--exclude", "smoker", "--json")
    columns = {column["name"]: column for column in found["columns"]}
    assert (columns["age"]["kind"], columns["age"]["n_missing"]) == ("number", 5)
    assert columns["city"]["levels"] == ["Genève", "Malmö", "None"]
    assert "ID or free text" in columns["name"]["problem"]
    assert columns["smoker"]["role"] == "not used"
    assert found["worker_bytes"] >= 240 * 5 * 8
    assert "REFUSED" in distcptd("inspect", "new.csv")


def test_inspect_gives_hundreds_of_like_columns_one_row_and_still_shows_the_others(distcptd):
    flags = pd.DataFrame(np.eye(240)).add_prefix("dx")
    flags.iloc[:3, 7] = np.nan
    pd.concat([flags, FRAME], axis=1).to_csv("new.csv", index=False)
    shown = " ".join(distcptd("inspect", "new.csv", "--responses", "dx*").split())
    assert "dx0 to dx239 (240 columns) response category 0 to 3 2: 0, 1" in shown
    assert "age predictor number" in shown


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("fit", "rows.csv", "--responses", "pian"), "Did you mean 'pain'?"),
        (("fit", "absent.csv", "--responses", "pain"), "no such file"),
        ((*FIT, "--rank", 0), "rank must be"),
        ((*FIT, "--out", "rows.csv"), "is also an input"),
        ((*FIT, "--out", "."), "it is a folder"),
        ((*FIT, "--out", "rows.csv/model.cptd"), "Cannot write"),
        ((*FIT, "--penalty-factor", "age"), "NAME=VALUE"),
        ((*FIT, "--storage-options", "hunter2"), "KEY=VALUE"),
        ((*FIT, "--backend", "local", "--threads", 2), "is for a cluster"),
        (("sweep", "rows.csv", "--out", "d", "--ranks", "1,x"), "--ranks takes whole numbers"),
        (("sweep", "rows.csv", "--out", "d", "--cv", "many"), "cv must be"),
        (("show", "rows.csv"), "not a distcptd model"),
        (("predict", "model.cptd", "rows.csv", "--out", "p.xlsx"), "must end in"),
        (
            ("predict", "model.cptd", "rows.csv", "--out", "p.csv", "--given", "age"),
            "no response 'age'",
        ),
    ],
)
def test_a_mistake_exits_with_2_and_one_plain_message(distcptd, arguments, message):
    (line,) = distcptd(*arguments, code=2).splitlines()
    assert line.startswith("Error: ")
    assert message in line


@pytest.mark.slow
def test_without_a_terminal_progress_is_plain_lines_with_a_record_for_each_iteration(distcptd):
    result = run(*FIT, "--json", "--max-iter", 3)
    records = [line for line in result.stderr.splitlines() if "passes" in line and "driver" in line]
    assert len(records) == json.loads(result.stdout)["n_iter"] == 3
    assert "Warning: The fit did not converge" in result.stderr
    assert "\x1b" not in result.stderr


@pytest.mark.slow
def test_a_terminal_gets_a_live_display(distcptd):
    ours, theirs = pty.openpty()
    fit = subprocess.Popen(
        command_line(*FIT),
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        env=os.environ | {"TERM": "xterm"},
    )
    os.close(theirs)
    shown = b""
    with open(ours, "rb", buffering=0) as terminal, suppress(OSError):
        while data := terminal.read(4096):
            shown += data
    assert fit.wait() == 0
    assert b"\x1b[" in shown
    assert b"Fitting" in shown


@pytest.mark.slow
def test_a_log_that_is_closed_does_not_lose_the_model(distcptd):
    fit = subprocess.Popen(
        command_line(*FIT, "--out", "new.cptd"), stderr=subprocess.PIPE, stdout=subprocess.DEVNULL
    )
    fit.stderr.close()
    fit.wait()
    assert_same_model(load("new.cptd"), load("model.cptd"))


def test_ctrl_c_that_lands_in_a_callback_from_c_is_not_lost():
    program = """
import ctypes, signal, time
from distcptd import cli

signal.signal(signal.SIGINT, signal.default_int_handler)

@cli._app.command()
def compiling():
    ctypes.CFUNCTYPE(None)(lambda: signal.raise_signal(signal.SIGINT))()
    for _ in range(300):
        time.sleep(0.1)

cli.main()
"""
    result = subprocess.run([sys.executable, "-c", program, "compiling"], capture_output=True)
    assert result.returncode == 130
    assert b"Traceback" not in result.stderr
