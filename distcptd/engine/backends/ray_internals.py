"""The names of Ray's that it does not promise to keep. All that are used come through here."""

import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import ray

from distcptd.errors import ClusterError


def internal(name: str) -> Any:
    """Return what ``module:attribute`` names, or refuse a Ray that no longer has it."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        raise ClusterError(
            f"Ray {ray.__version__} lacks {name.replace(':', '.')}, which distcptd needs. "
            "Upgrade distcptd, install an earlier Ray, or choose another backend."
        ) from None


@contextmanager
def overriding(module: str, values: Mapping[str, object]) -> Iterator[None]:
    """Give variables of one of Ray's modules other values for a while. Each must exist."""
    before = {name: internal(f"{module}:{name}") for name in values}
    variables = vars(internal(module))
    variables.update(values)
    try:
        yield
    finally:
        variables.update(before)
