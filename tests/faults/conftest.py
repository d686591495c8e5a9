import os

import pytest

from tests.servers import RayNodes, is_isolated


@pytest.fixture
def cluster():
    if not is_isolated():
        assert not os.environ.get("CI"), "CI must run these in a network of their own"
        pytest.skip("needs a network of its own: make test-faults")
    with RayNodes() as nodes:
        yield nodes
