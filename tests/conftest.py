import os
import sys

import numpy as np
import pytest

from tests import helpers
from tests.servers import S3Server

# No test may reach a cluster or a cloud of the person who runs it.
_OF_THE_USER = ("AWS_", "AZURE_", "GOOGLE_", "RAY_", "DASK_", "FSSPEC_", "PYICEBERG_")
for name in list(os.environ):
    if name.startswith(_OF_THE_USER) or name.lower().endswith("_proxy"):
        del os.environ[name]
os.environ |= {
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "RAY_worker_niceness": "0",  # at Ray's usual 15, any other busy process starves the actors
    "MPLBACKEND": "agg",
    "COLUMNS": "100",
}


@pytest.fixture(autouse=True)
def repeatable():
    """A fit without a seed draws one from NumPy's global generator."""
    np.random.seed(int(os.environ.get("TEST_SEED", 0)))  # noqa: NPY002


@pytest.fixture(autouse=True)
def without_open_figures():
    """A plot that is given no axes opens a figure, which pyplot keeps."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def yeast():
    return helpers.yeast()


@pytest.fixture(scope="session")
def s3():
    with S3Server() as server:
        yield server
