"""The demo, program sizes and CPU time against another installation, and what real service's features cost.

    git clone . ../before && git -C ../before checkout 4321dee && make -C ../before .venv/base
    python -m benchmarks.releases --other ../before/.venv/bin/python

The other installation may also be this code under another Python.
The two sides of each ratio are timed in turns, and the ratio is the median over the turns.
"""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.commands import command
from benchmarks.networks import with_real_service
from benchmarks.report import machine
from transitjax.files.markdown import print_table

EXAMPLES = ("crowded", "long-quiet", "pulse", "metronit", "town")
PARTS = ("commands", "kernels", "visits", "features")
DAYS = {"none": 512, "even-headway": 512, "mpc": 64, "mpc-terminal": 64}
# It uses released names only, so that any release can run it.
_WORKER = """
import json, sys, transitjax as tj
tj.configure()
for request in sys.stdin:
    scenario, spec, days = json.loads(request)
    run = tj.compare(scenario, [spec], replications=days).runs[spec]
    print(1e6 * run.cpu_s / run.visits, flush=True)
"""
DEMO = ("compare", "town", "-c", "timetable", "-c", "even-headway", "-c", "mpc-terminal", "--report", "demo.html")
Timer = Callable[[], float]


@contextlib.contextmanager
def worker(python: str, folder: str) -> Iterator[Callable[[str, str], Timer]]:
    environment = os.environ | {"TRANSITJAX_CACHE": os.environ.get("TRANSITJAX_CACHE", folder)}
    command, pipe = [os.path.abspath(python), "-W", "ignore", "-c", _WORKER], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=folder, env=environment) as process:

        def timed(scenario: str, spec: str) -> float:
            print(json.dumps([scenario, spec, DAYS.get(spec, 64)]), file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield lambda scenario, spec: lambda: timed(scenario, spec)


def in_turns(base: Timer, ours: Timer, turns: int, warm_up: bool = True) -> dict[str, float]:
    times = np.array([(base(), ours()) for _ in range(turns + warm_up)])[warm_up:]
    base_time, own_time = np.median(times, axis=0)
    return {"base": base_time, "ours": own_time, "ratio": np.median(times[:, 1] / times[:, 0])}


def commands(other: str, folder: str, turns: int) -> pl.DataFrame:
    """Wall seconds of the demo from a cold cache, and of a command whose program is in the cache."""
    cached, rows = ("compare", "metronit", "-c", "even-headway"), []
    cases = ((DEMO, None, turns), (cached, folder, 3 * turns))
    for words, cache, count in cases:
        run = functools.partial(command, *words, cache=cache)
        timers = (lambda run=run, python=python: run(python=python).wall_s for python in (other, sys.executable))
        rows.append({"command": " ".join(words), "cold": not cache, **in_turns(*timers, count, bool(cache))})
        print(rows[-1], file=sys.stderr)
    return pl.DataFrame(rows)


def kernels(other: str, folder: str) -> pl.DataFrame:
    """The size of `town`'s programs on each side."""
    script, rows = Path(__file__).with_name("program_size.py").read_text(), []
    for name, python in (("base", other), ("ours", sys.executable)):
        output = subprocess.check_output([os.path.abspath(python), "-c", script], cwd=folder, text=True)
        rows += [{"side": name, **json.loads(line)} for line in output.splitlines()]
    return pl.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.releases", description=__doc__)
    parser.add_argument("--other", help="the Python of another installation; without it, only features are timed")
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--example", action="append", help="a bundled example, or a scenario's folder")
    parser.add_argument("--controller", "-c", action="append")
    parser.add_argument("--turns", type=int, default=3)
    options = parser.parse_args()
    examples = [os.path.abspath(name) if os.path.isdir(name) else name for name in options.example or EXAMPLES]
    parts = options.only or PARTS
    print_table("machine", pl.DataFrame([machine()]))

    def table(title: str, timers: Callable[[str, str], tuple[Timer, Timer]], networks: list[str]) -> None:
        cases = [(network, spec) for network in networks for spec in options.controller or DAYS]
        rows = []
        for network, spec in cases:
            times = in_turns(*timers(network, spec), options.turns)
            rows.append({"network": os.path.basename(network), "controller": spec, **times})
            print(rows[-1], file=sys.stderr)
        print_table(title, pl.DataFrame(rows))

    with tempfile.TemporaryDirectory() as folder, worker(sys.executable, folder) as ours:
        if options.other and "commands" in parts:
            print_table("whole commands, s", commands(options.other, folder, options.turns))
        if options.other and "kernels" in parts:
            print_table("programs for town", kernels(options.other, folder))
        if options.other and "visits" in parts:
            with worker(options.other, folder) as other:
                table("CPU microseconds a visit", lambda *case: (other(*case), ours(*case)), examples)
        if "features" not in parts:
            return
        # Metronit's lines share stops as they are.
        networks = {f"{os.path.basename(name)}, split": (name, True) for name in examples}
        networks |= {"metronit": ("metronit", False)} if "metronit" in examples else {}
        for name, (example, split) in networks.items():
            for features in (False, True):
                scenario = with_real_service(tj.load_scenario(example), features, split)
                tj.save_scenario(scenario, Path(folder, f"{name} {features}"))
        table(
            "with every feature against without, CPU microseconds a visit",
            lambda name, spec: (ours(f"{name} False", spec), ours(f"{name} True", spec)),
            list(networks),
        )


if __name__ == "__main__":
    main()
