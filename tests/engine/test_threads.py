import threading
import weakref
from contextlib import closing

import numpy as np

from distcptd.engine.shards.shard import Shard


def test_work_that_no_helper_was_free_for_is_not_kept_alive():
    both_busy = threading.Barrier(2, timeout=60)

    def task(_):
        both_busy.wait()
        gradient = np.zeros(3)
        shard.side_by_side(gradient.__add__, [1, 2])
        watched = weakref.ref(gradient)
        del gradient
        is_freed = watched() is None
        both_busy.wait()
        return is_freed

    with closing(Shard(2, 10**9)) as shard:
        assert shard.side_by_side(task, [0, 1]) == [True, True]
