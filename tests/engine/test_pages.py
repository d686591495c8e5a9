from contextlib import closing

import numpy as np
import pytest

from distcptd.engine.scheduling.pages import read_page
from distcptd.engine.shards.shard import Shard


@pytest.mark.parametrize("lost_after", [None, 1, 2])
def test_pages_hold_every_item_once_and_a_worker_with_the_cursor_starts_only_once(lost_after):
    starts = []

    def produce(shard):
        starts.append(shard)
        return (np.full(100, k) for k in range(10))

    pages = []
    start = 0
    with closing(Shard(1, 10**9)) as shard:
        while start is not None:
            if len(pages) == lost_after:
                shard.cursor = None
            page = read_page(shard, produce, 2400, start)
            pages.append([item[0] for item in page.items])
            start = page.next_start
    assert pages == [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9]]
    assert len(starts) == (1 if lost_after is None else 2)


def test_a_page_that_is_asked_for_twice_is_the_same_page():
    with closing(Shard(1, 10**9)) as shard:
        first = read_page(shard, lambda _: range(100), 20)
        second, again = (read_page(shard, lambda _: range(100), 20, first.next_start) for _ in "12")
    assert second == again
    assert second.items[0] == first.items[-1] + 1
