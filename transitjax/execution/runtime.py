"""Process-wide JAX settings. The command line applies them; importing the library never does."""

import contextlib
import ctypes
import os
import warnings
from importlib.metadata import version
from pathlib import Path

import platformdirs

from transitjax.errors import InputError

CACHE_MB = 1000

# Unrolled, the solver's short loops are no longer vectorised, and take twice as long to compile and to run.
# A loop counts as small, and becomes one function, however large the tables of which it touches a few rows.
# XLA reads these settings only from the environment.
_LOOPS = f"--xla_backend_extra_options=xla_cpu_disable_loop_unrolling=1,xla_cpu_small_while_loop_byte_threshold={2**50}"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def usable_memory() -> int | None:
    """The machine's bytes, or its container's if that has fewer. It is None where the system does not say."""
    limits = []
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits, default=None)


def cache_folder() -> Path:
    return Path(os.environ.get("TRANSITJAX_CACHE") or platformdirs.user_cache_dir("transitjax"))


def prune_cache(folder: Path) -> None:
    """Delete the programs that were used longest ago, until the rest fit the limit. Other files stay."""
    text = os.environ.get("TRANSITJAX_CACHE_MB") or str(CACHE_MB)
    if not text.strip().isdecimal():
        raise InputError(f"TRANSITJAX_CACHE_MB is {text!r:.40}; give a whole number of megabytes")
    # In a folder that the user gave to JAX, JAX's own entries may be any program's.
    patterns, found = ("*.program", "jit_*-cache")[: 1 + (folder == cache_folder())], []
    for path in (path for pattern in patterns for path in folder.glob(pattern)):
        with contextlib.suppress(OSError):
            status = path.stat()
            found.append((max(status.st_mtime, status.st_atime), status.st_size, path))
    room = int(text) * 10**6
    for _, size, path in sorted(found, reverse=True):
        if (room := room - size) < 0:
            with contextlib.suppress(OSError):
                path.unlink()


def release_memory() -> None:
    """Hand freed memory back to the system. After compiling, glibc would keep up to a gigabyte."""
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def speed_advice() -> str | None:
    """What to tell a user whose Python is too old for current JAX. The cache remembers that it was said."""
    release = version("jax")
    said = cache_folder() / f"advised-on-jax-{release}"
    if not release.startswith("0.10.") or os.path.exists(said):
        return None
    with contextlib.suppress(OSError):
        said.parent.mkdir(parents=True, exist_ok=True)
        said.touch()
    return f"JAX {release} gives the same results, but Python 3.12 or later installs a JAX that runs them faster"


def has_started() -> bool:
    """Whether JAX has set up its devices. It then refuses a change to their number, and that is how this asks."""
    import jax

    usual = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", abs(usual) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", usual)
    return False


def configure(*, cores: int | None = None, cache: bool = True) -> None:
    """Give JAX a CPU device per core, a disk cache and two compiler flags. Call it before any JAX work."""
    import jax

    if "xla_backend_extra_options" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {_LOOPS}".strip()
    # JAX would take most of a card's memory as it starts, even for a run that stays on the CPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    wanted = cores or usable_cores()
    try:
        if cores or "xla_force_host_platform_device_count" not in os.environ.get("XLA_FLAGS", ""):
            jax.config.update("jax_num_cpu_devices", wanted)
    except RuntimeError:
        if jax.device_count("cpu") != wanted:
            warnings.warn("JAX has already started, so its devices stay; call configure() first", stacklevel=2)
    if cache and not jax.config.values["jax_compilation_cache_dir"]:
        jax.config.update("jax_compilation_cache_dir", str(cache_folder()))
        prune_cache(cache_folder())
