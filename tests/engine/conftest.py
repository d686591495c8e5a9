import pytest

from distcptd import DaskBackend, LocalBackend, RayBackend


@pytest.fixture(scope="module", params=["local", "ray", "dask"])
def backend(request):
    """A backend whose session stays open for a module's tests."""
    if request.param == "local":
        yield LocalBackend()
    elif request.param == "dask":
        with DaskBackend() as opened:
            yield opened
    else:
        from distcptd.engine.on_ray import session

        with session(None, 3):
            yield RayBackend()
