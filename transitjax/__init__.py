"""Real-time bus control in JAX. The names in `__init__.pyi` are public, as is `transitjax.gym`; all else is private."""

import importlib
from typing import Any

import lazy_loader

from transitjax import installation  # noqa: F401  It notes the state of the source files, before any is read.

# Imported on first use, so that `transitjax --help` does not load JAX.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    return importlib.import_module("importlib.metadata").version(__name__) if name == "__version__" else _load(name)
