"""A GTFS-realtime feed in, observations and advice out. Times are POSIX seconds unless said otherwise."""

import importlib

from transitjax.errors import InputError

DEFAULT_CONTROLLER = "mpc-terminal"
NOTICE_S = 30.0
"""How long it takes to get an order to a driver."""


def require_extra() -> None:
    """Call this before importing any module of this package."""
    for module in ("google.transit.gtfs_realtime_pb2", "httpx", "fastapi", "uvicorn"):
        try:
            importlib.import_module(module)
        except ImportError:
            raise InputError(
                f"live advice needs {module}, which is not installed; install the extra: pip install 'transitjax[live]'"
            ) from None
