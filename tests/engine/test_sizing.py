import pytest

from distcptd import LocalBackend, RayBackend
from distcptd.engine.backends import Where
from distcptd.engine.layout import Layout
from distcptd.engine.sizing import Size, Wishes, divide


@pytest.mark.parametrize(
    ("nodes", "n_workers", "pool", "expected"),
    [
        ([0, 8, 8], None, False, Size(2, 8)),
        ([64], None, False, Size(4, 16)),
        ([4, 8], None, False, Size(3, 4)),
        ([8, 8], 4, False, Size(4, 4)),
        ([8, 8], None, True, Size(16, 1)),
        ([2], 5, False, Size(5, 1)),
    ],
)
def test_a_nodes_cores_are_threads_of_few_shards_or_one_pool_worker_each(
    nodes, n_workers, pool, expected
):
    assert divide(nodes, Wishes(n_workers, None, None, 1, pool)) == expected


def test_shares_cover_the_rows_evenly():
    shares = Layout.of(1_000_003, 100, sparse=False, precise=False).shares(1_000_003, 7)
    assert [share.start for share in shares] == [0] + [share.stop for share in shares[:-1]]
    assert shares[-1].stop == 1_000_003
    assert max(map(len, shares)) < 1.05 * 1_000_003 / 7


def test_auto_uses_a_cluster_only_for_a_large_job_and_if_one_is_at_hand(monkeypatch):
    assert Where().choose(1e10) == LocalBackend()
    assert Where(n_workers=4).choose(1e5, serial_seconds=5) == LocalBackend()
    assert Where(n_workers=4).choose(1e5, serial_seconds=60) == RayBackend()
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")
    assert (Where().choose(1e5), Where().choose(1e10)) == (LocalBackend(), RayBackend())
