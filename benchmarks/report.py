"""What benchmarks say of the machine."""

import platform
from importlib.metadata import version
from pathlib import Path

from transitjax.execution.runtime import usable_cores


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), platform.machine())


def machine() -> dict[str, object]:
    packages = {name: version(name) for name in ("transitjax", "jax", "jaxlib", "jaxopt", "scipy")}
    return {"processor": processor(), "cores": usable_cores(), "python": platform.python_version(), **packages}
