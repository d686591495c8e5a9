"""Responses that are held sparse give one model on every backend."""

from dataclasses import replace

import pandas as pd
import pytest

from distcptd import Dataset
from tests.helpers import assert_same_model
from tests.wide.claims import as_lists, claims, wide, with_gaps

pytestmark = [
    pytest.mark.slow_on_clusters,
    pytest.mark.filterwarnings("ignore::distcptd.DataWarning"),
]


def test_lists_in_files_give_the_model_and_labels_of_one_process(backend, tmp_path, caplog):
    X, Y, _ = claims(40_000)
    frame = as_lists(X, with_gaps(Y))
    for k, (start, stop) in enumerate([(0, 1), (1, 10_007), (10_007, 40_000)]):
        frame[start:stop].to_parquet(tmp_path / f"{k}.parquet", row_group_size=3001)
    settings = {"gating": True, "shared": "*", "n_init": 2}
    expected = wide(**settings, n_workers=1).fit(Dataset(frame, "dx"))
    data = Dataset(tmp_path, "dx")
    caplog.set_level("INFO", "distcptd")
    model = wide(**settings, backend=replace(backend, memory="400kB"), n_workers=2).fit(data)
    assert "stream from disk" in caplog.text
    assert_same_model(model, expected, 0)
    there, here = (fitted.predict_labels(data, k=2) for fitted in (model, expected))
    pd.testing.assert_frame_equal(there.to_pandas(), here.to_pandas(), rtol=1e-12)
