"""A private Dask cluster on this machine, which listens on loopback only."""

import logging
import sys
from importlib.machinery import ModuleSpec
from typing import Any, ClassVar

import distributed

from distcptd.engine.backends.machine import cores
from distcptd.errors import ClusterError

_MOST_STARTS = 3


class _PrivateNanny(distributed.Nanny):
    """Starts a worker without running the user's script again there, as Python otherwise would.

    So the script needs no ``if __name__ == "__main__"``. A child leaves out the main module if its
    spec has that very name, as that of a package's ``__main__.py`` does.
    """

    _n_starting: ClassVar[int] = 0
    _own_spec: ClassVar[ModuleSpec | None] = None

    async def instantiate(self) -> Any:
        main = sys.modules["__main__"]
        if not _PrivateNanny._n_starting:
            _PrivateNanny._own_spec = getattr(main, "__spec__", None)
            main.__spec__ = ModuleSpec("__main__", None)
        _PrivateNanny._n_starting += 1
        try:
            return await super().instantiate()
        finally:
            _PrivateNanny._n_starting -= 1
            if not _PrivateNanny._n_starting:
                main.__spec__ = _PrivateNanny._own_spec


def is_private(cluster: Any) -> bool:
    """Whether :func:`private_dask` started a client's cluster, which then gains no workers."""
    return any(isinstance(n, _PrivateNanny) for n in getattr(cluster, "workers", {}).values())


def private_dask(n_workers: int | None) -> Any:
    """Start a cluster. Dask gives up if a worker dies while it starts, so that is tried again."""
    count = n_workers or cores()
    cause: BaseException | None = None
    for _ in range(_MOST_STARTS):
        try:
            return distributed.LocalCluster(
                n_workers=count,
                threads_per_worker=max(1, cores() // count),
                worker_class=_PrivateNanny,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                silence_logs=logging.CRITICAL,
            )
        except (RuntimeError, OSError) as error:
            cause = error.__cause__ or error
    raise ClusterError(
        f"Dask did not start on this machine: {cause}. backend='local' does without it."
    )
