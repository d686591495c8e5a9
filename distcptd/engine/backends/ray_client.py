"""Ray Client (``ray://``), by which a driver outside a cluster works on it.

The head starts a server for each such driver, and that server owns the driver's actors. If it dies
or the link to it breaks, Ray raises whichever error the interrupted step has: one of several
``ConnectionError``, one of gRPC's, or a bare ``Exception``.
"""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import ray
from ray.exceptions import AuthenticationError

from distcptd.engine.backends.ray_internals import internal, overriding
from distcptd.errors import ClusterError

_MOST_JOINS = 5
_SECONDS_BETWEEN_JOINS = 2.0
_log = logging.getLogger("distcptd")


def is_connected() -> bool:
    """Whether this process has a session by Ray Client."""
    return bool(internal("ray.util.client:ray.is_connected")())


def _is_of_a_lost_server(error: Exception) -> bool:
    """Whether joining reached the head and then failed, so that another try may succeed."""
    if isinstance(error, AuthenticationError) or str(error) == "ray client connection timeout":
        return False
    grpc = sys.modules.get("grpc")  # only the extra ray[client] installs it
    return isinstance(error, (ConnectionError, grpc.RpcError) if grpc else ConnectionError)


def join(connect: Callable[[], object]) -> None:
    """Call ``connect``, and call it again if the server dies before the session is open.

    About one server in ten does, by a race as the head forks it:
    https://github.com/ray-project/ray/issues/63202.
    """
    for n_left in reversed(range(_MOST_JOINS)):
        try:
            connect()
            return
        except Exception as error:
            if not _is_of_a_lost_server(error):
                raise
            if not n_left:
                raise ConnectionError(_why_no_server(error)) from error
            _log.warning("The server of Ray Client did not come up. Joining again.")
            ray.shutdown()
            time.sleep(_SECONDS_BETWEEN_JOINS)


def _why_no_server(error: Exception) -> str:
    summary = f"the server of Ray Client did not come up in {_MOST_JOINS} tries"
    if isinstance(error, ConnectionAbortedError):  # the head's traceback, which ends with the cause
        return f"{summary}: {str(error).strip().splitlines()[-1]}"
    return f"{summary}. See ray_client_server*.err among the head's logs"


def _server_answers() -> bool:
    try:
        ray.put(None)
    except Exception:
        return False
    return True


@contextmanager
def watching_the_link() -> Iterator[None]:
    """Raise a ``ClusterError`` in place of any error that comes of losing Ray Client's server.

    In a session of another kind, this does nothing.
    """
    if not is_connected():
        yield
        return
    # Without its link, Ray's next call would start a new cluster on this machine.
    with overriding("ray._private.auto_init_hook", {"enable_auto_connect": False}):
        try:
            yield
        except Exception as error:
            if _server_answers():
                raise
            raise ClusterError(
                "Ray Client lost its link to the cluster, or its server there died, and the "
                "workers end with it. With a checkpoint, running again resumes. A job that is "
                "submitted with `ray job submit` needs no link."
            ) from error
