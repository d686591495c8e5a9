import pytest

from distcptd import DaskBackend, LocalBackend, RayBackend


@pytest.fixture(
    scope="module", params=[LocalBackend, RayBackend, DaskBackend], ids=["local", "ray", "dask"]
)
def backend(request):
    """A backend whose session stays open for a module's tests."""
    if request.param is LocalBackend:
        yield LocalBackend()
    else:
        with request.param() as opened:
            yield opened
