import numpy as np
import pandas as pd
import pytest

from distcptd import InputError, load, simulate


def test_the_generator_is_the_papers():
    X, Y, truth = simulate(30_000, delta=[0.3, 0.7], sigma=2, random_state=0)
    assert np.corrcoef(X[:, 10:14].T)[0] == pytest.approx([1, 0.5, 0.25, 0.125], abs=0.02)
    assert X.std(axis=0) == pytest.approx(1, abs=0.02)
    assert truth.coef_.any(axis=(1, 2)).sum() == 5
    assert truth.responsibilities(X, Y).mean(axis=0) == pytest.approx([0.7, 0.3], abs=0.01)


def test_files_hold_the_same_rows_however_they_are_cut(tmp_path):
    X, Y, truth = simulate(40_000, random_state=3)
    simulate(40_000, random_state=3, out=tmp_path, rows_per_file=7001)
    frame = pd.concat(map(pd.read_parquet, sorted(tmp_path.glob("*.parquet"))))
    assert np.array_equal(frame.to_numpy(), np.hstack([X, Y]))
    assert np.array_equal(load(tmp_path / "truth.cptd").coef_, truth.coef_)


def test_files_of_an_earlier_run_are_never_mixed_in(tmp_path):
    simulate(100, out=tmp_path, rows_per_file=50)
    with pytest.raises(InputError, match=r"other files, such as part-00001\.parquet"):
        simulate(100, out=tmp_path)
