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


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if (
            item.get_closest_marker("slow_on_clusters")
            and item.callspec.params["backend"] is not LocalBackend
        ):
            item.add_marker(pytest.mark.slow)
