"""Google's and Microsoft's stores, as their emulators serve them."""

import json
import os

import pandas as pd
import pytest
from deltalake import write_deltalake

from distcptd import Dataset, InputError, load
from distcptd.data.formats.text import delimited
from tests.helpers import (
    assert_same_model,
    cohort,
    fit_with_callback,
    in_process,
    once_at,
    quick,
    rows_of,
)
from tests.servers import AzureServer, GcsServer, is_isolated

pytestmark = pytest.mark.slow
FRAME, RESPONSES = cohort(), ["pain", "smoker"]


@pytest.fixture(scope="module", params=[GcsServer, AzureServer])
def store(request):
    if not (is_isolated() and (request.param is GcsServer or AzureServer.PROGRAM.exists())):
        assert not os.environ.get("CI"), "CI must run these, in a network of their own"
        pytest.skip("needs a network of its own, and Azurite: make test-faults")
    with request.param() as server:
        yield server


def test_data_models_checkpoints_and_predictions(store):
    bucket = store.bucket()
    store.files.pipe(f"{bucket}/rows/wave=1/a.parquet", FRAME[:100].to_parquet())
    store.files.pipe(f"{bucket}/rows/wave=2/b.csv", FRAME[100:].to_csv(index=False).encode())
    frame = FRAME.assign(wave=1 + (FRAME.index >= 100))
    options = ("--storage-options", json.dumps(store.options))
    settings = ("--responses", "pain,smoker", "--lam", 0.02, "--n-init", 1, *options)
    for data in (f"{bucket}/rows", f"{bucket}/rows/*/*"):
        in_process("fit", data, *settings, "--checkpoint", f"{bucket}/c", "--out", f"{bucket}/m")
        model = load(f"{bucket}/m", store.options)
        assert_same_model(model, quick().fit(Dataset(frame, RESPONSES)))
    in_process("predict", f"{bucket}/m", f"{bucket}/rows", "--out", f"{bucket}/p.csv", *options)
    assert (
        pd.read_csv(store.files.open(f"{bucket}/p.csv")).to_numpy() == model.predict(frame)
    ).all()
    with pytest.raises(InputError, match="absent: there is no such file"):
        rows_of(f"{bucket}/absent", storage_options=store.options)


def test_a_delta_table_and_the_parts_of_a_text_file(store, tmp_path, monkeypatch):
    for rows in (FRAME[:9], FRAME):
        write_deltalake(tmp_path, rows, mode="overwrite")
    bucket = store.bucket()
    for path in filter(os.path.isfile, tmp_path.rglob("*")):
        store.files.pipe(f"{bucket}/t/{path.relative_to(tmp_path)}", path.read_bytes())
    assert rows_of(f"{bucket}/t", storage_options=store.options).age.equals(FRAME.age)
    monkeypatch.setattr(delimited, "_CHUNK_CHARACTERS", 2**13)
    long = pd.concat([FRAME] * 9, ignore_index=True)
    store.files.pipe(f"{bucket}/long.csv", long.to_csv(index=False).encode())
    assert rows_of(f"{bucket}/long.csv", storage_options=store.options).age.equals(long.age)


def test_a_file_that_changes_after_its_folder_was_listed_is_noticed(store):
    def write(frame):
        store.files.pipe(f"{bucket}/rows/a.csv", frame.to_csv(index=False).encode())

    bucket = store.bucket()
    write(FRAME)
    data = Dataset(f"{bucket}/rows", RESPONSES, storage_options=store.options)
    with pytest.raises(InputError, match="changed"):
        fit_with_callback(quick(), data, once_at("Loading", lambda: write(FRAME[::-1])))
