"""The names of Ray's that it does not promise to keep. All that are used come through here."""

import pkgutil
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
