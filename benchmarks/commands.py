"""A whole command in a process of its own, which gives its time and memory."""

import os
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple


class Ran(NamedTuple):
    output: str
    wall_s: float
    cpu_s: float
    peak_gb: float


def command(*arguments: object, python: str = sys.executable, cache: str | None = None) -> Ran:
    """From a cold cache, unless one is given. It runs in an empty folder, so give whole paths."""
    words = [os.path.abspath(python), "-m", "transitjax", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryDirectory() as folder:
        environment, began = os.environ | {"TRANSITJAX_CACHE": cache or folder}, time.perf_counter()
        process = subprocess.Popen(words, stdout=out, stderr=subprocess.DEVNULL, cwd=folder, env=environment)
        _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - began
        if status:
            sys.exit(f"{' '.join(words)} failed")
        out.seek(0)
        return Ran(out.read(), wall_s, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6)
