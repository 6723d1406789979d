"""Process-wide JAX settings. The command line applies them; importing the library never does."""

import os
import warnings
from pathlib import Path

import platformdirs


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cache_folder() -> Path:
    return Path(os.environ.get("TRANSITJAX_CACHE") or platformdirs.user_cache_dir("transitjax"))


def configure(*, cores: int | None = None, cache: bool = True) -> None:
    """Give JAX one CPU device per core and keep compiled programs on disk. Call it before any JAX work."""
    import jax

    wanted = cores or usable_cores()
    try:
        if cores or "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
            jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        if jax.device_count("cpu") != wanted:
            warnings.warn("JAX has already started, so its devices stay; call configure() first", stacklevel=2)
    if cache and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
