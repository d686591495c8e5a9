"""The backends: the user's objects that say where work runs, and an adapter for each.

This is the only part of the package that imports Ray or Dask. Released pickles look for the three
classes in this module.
"""

import importlib
from contextlib import ExitStack
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, Self

from distcptd.errors import MissingLibrary
from distcptd.pickles import exported
from distcptd.settings import checks
from distcptd.settings.declaration import checked_values, describing, setting

_open_sessions: list[ExitStack] = []


def _memory_setting() -> Any:
    return setting(
        None,
        checks.n_bytes,
        "Each worker's memory budget, such as 4GB. Rows beyond it stream from a temporary file. "
        "By default, the workers divide the machine's memory.",
    )


@exported
@describing()
@dataclass(frozen=True, kw_only=True)
class LocalBackend:
    """Work in this process, on ``n_workers`` threads.

    Parameters
    ----------
    {settings}
    """

    memory: int | str | None = _memory_setting()

    def __post_init__(self) -> None:
        checked_values(self, vars(self))


@dataclass(frozen=True)
class ClusterBackend:
    """The settings that Ray and Dask have in common."""

    address: str | None = setting(
        None, None, "The address of a running cluster to join, if no session is open."
    )
    _: KW_ONLY
    threads: int | None = setting(
        None,
        checks.whole_number,
        "The number of cores for each worker. By default, the workers divide the nodes' cores.",
    )
    memory: int | str | None = _memory_setting()
    wait: float = setting(
        60.0,
        partial(checks.number, positive=True),
        "The seconds to wait for the cluster to place the workers, or one that replaces a lost "
        "one. Raise it for an autoscaler.",
    )
    timeout: float = setting(
        300.0,
        partial(checks.number, positive=True),
        "The seconds that a busy worker may go without progress before it is replaced.",
    )
    retries: int = setting(
        3,
        partial(checks.whole_number, least=0),
        "How many times in a row the work of a lost worker is tried again.",
    )

    _adapter_module: ClassVar[str]

    def __post_init__(self) -> None:
        checked_values(self, vars(self))

    def _adapter(self) -> Any:
        """Return the module whose ``session`` and ``open_cluster`` reach this kind of cluster."""
        try:
            return importlib.import_module(f"distcptd.engine.backends.{self._adapter_module}")
        except ModuleNotFoundError as error:
            if error.name == "ray":
                raise MissingLibrary(
                    "backend='ray' needs: pip install ray. It has no build for Intel Macs, where "
                    "backend='local' and backend='dask' remain."
                ) from None
            if error.name not in ("dask", "distributed"):
                raise
            raise MissingLibrary(
                "backend='dask' needs: pip install 'dask[distributed]' (the extra distcptd[dask])"
            ) from None

    def __enter__(self) -> Self:
        stack = ExitStack()
        stack.enter_context(self._adapter().session(self.address))
        _open_sessions.append(stack)
        return self

    def __exit__(self, *_: object) -> None:
        _open_sessions.pop().close()


@exported
@describing()
@dataclass(frozen=True)
class RayBackend(ClusterBackend):
    """Work on Ray actors. In a ``with`` block, the session stays open from one fit to the next.

    It uses the open session, else the cluster at ``address`` or ``RAY_ADDRESS``, and else starts a
    private Ray on this machine.

    Parameters
    ----------
    {settings}
    """

    _adapter_module = "on_ray"


@exported
@describing()
@dataclass(frozen=True)
class DaskBackend(ClusterBackend):
    """Work on Dask. In a ``with`` block, the session stays open from one fit to the next.

    It uses the cluster at ``address``, else the current client, and else starts a private cluster
    on this machine.

    Parameters
    ----------
    {settings}
    """

    _adapter_module = "on_dask"


Backend = LocalBackend | RayBackend | DaskBackend
