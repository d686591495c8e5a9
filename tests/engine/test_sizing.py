import pytest

from distcptd import LocalBackend, RayBackend
from distcptd.engine.backends.placement import Placement
from distcptd.engine.backends.sizing import Allocation, ResourceRequest, allocate
from distcptd.engine.shards.layout import Layout


@pytest.mark.parametrize(
    ("nodes", "n_workers", "pool", "expected"),
    [
        ([0, 8, 8], None, False, Allocation(2, 8)),
        ([64], None, False, Allocation(4, 16)),
        ([4, 8], None, False, Allocation(3, 4)),
        ([8, 8], 4, False, Allocation(4, 4)),
        ([8, 8], None, True, Allocation(16, 1)),
        ([2], 5, False, Allocation(5, 1)),
    ],
)
def test_a_nodes_cores_are_threads_of_few_shards_or_one_pool_worker_each(
    nodes, n_workers, pool, expected
):
    assert allocate(nodes, ResourceRequest(n_workers, None, None, 1, pool)) == expected


def test_the_workers_ranges_cover_the_rows_evenly():
    ranges = Layout.of(1_000_003, 100, sparse=False, float64=False).row_ranges(1_000_003, 7)
    assert [rows.start for rows in ranges] == [0] + [rows.stop for rows in ranges[:-1]]
    assert ranges[-1].stop == 1_000_003
    assert max(map(len, ranges)) < 1.05 * 1_000_003 / 7


def test_auto_uses_a_cluster_only_for_a_large_job_and_if_one_is_at_hand(monkeypatch):
    assert Placement().choose(1e10) == LocalBackend()
    assert Placement(n_workers=4).choose(1e5, serial_seconds=5) == LocalBackend()
    assert Placement(n_workers=4).choose(1e5, serial_seconds=60) == RayBackend()
    monkeypatch.setenv("RAY_ADDRESS", "127.0.0.1:9")
    assert (Placement().choose(1e5), Placement().choose(1e10)) == (LocalBackend(), RayBackend())
