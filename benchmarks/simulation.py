"""The simulator's speed, and how its time and memory grow. Each figure comes from a process of its own."""

import contextlib
import dataclasses
import functools
import multiprocessing
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.networks import replicated
from tests import reference
from transitjax.study.solver_race import run as solver_race

RULE = "even-headway"


class Case(NamedTuple):
    scenario: str
    controller: str
    replications: int
    cores: int = 2
    hours: int = 1
    """This and `copies` multiply the scenario's own."""
    copies: int = 1


def _process() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with _process() as pool:
        return pool.submit(function, *arguments).result()


def use_cores(cores: int) -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    tj.configure(cores=cores)


@functools.cache
def _set_up(case: Case) -> tj.Scenario:
    use_cores(case.cores)
    scenario = tj.load_scenario(case.scenario)
    scenario = scenario.replace(end=scenario.start + case.hours * (scenario.end - scenario.start))
    return replicated(scenario, case.copies) if case.copies > 1 else scenario


def _simulate(case: Case) -> dict[str, float]:
    run = tj.compare(_set_up(case), [case.controller], replications=case.replications).runs[case.controller]
    peak_gb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    return dataclasses.asdict(run) | {"peak_gb": peak_gb}


def _row(case: Case, runs: list[dict[str, float]], compile_s: float) -> dict[str, Any]:
    visits, wall_s, cpu_s = (float(np.mean([run[name] for run in runs])) for name in ("visits", "wall_s", "cpu_s"))
    return case._asdict() | {
        "scenario": os.path.basename(case.scenario),
        "runs": len(runs),
        "visits": int(visits),
        "wall_s": wall_s,
        "per_cpu_s": visits / cpu_s,
        "per_wall_s": visits / wall_s,
        "cpu_us_per_visit": 1e6 * cpu_s / visits,
        "compile_s": compile_s,
        "peak_gb": runs[-1]["peak_gb"],
    }


def table(*cases: Case, seconds: float = 2) -> pl.DataFrame:
    """Each case's mean over about `seconds`. The one that has had least time runs next, so a drift meets them all."""
    with contextlib.ExitStack() as stack:
        runs: dict[Case, list[dict[str, float]]] = {case: [] for case in cases}
        pools = {case: stack.enter_context(_process()) for case in cases}
        firsts, spent = [], dict.fromkeys(cases, 0.0)
        if len(cases) > 1:
            # Compiled two at once, before any is timed.
            with ThreadPoolExecutor(2) as threads:
                firsts = list(threads.map(lambda case: pools[case].submit(_simulate, case).result(), cases))
        while spent[case := min(cases, key=spent.__getitem__)] < seconds:
            began = time.perf_counter()
            runs[case].append(pools[case].submit(_simulate, case).result())
            spent[case] += time.perf_counter() - began
    firsts = firsts or runs[cases[0]][:1]
    return pl.DataFrame([_row(case, runs[case], first["compile_s"]) for case, first in zip(cases, firsts, strict=True)])


def _plain_python(scenario: str) -> dict[str, Any]:
    loaded, began = tj.load_scenario(scenario), time.process_time()
    visits = sum(
        reference.simulate(loaded, reference.Policy(reference.even_headway()), seed)["visits"] for seed in range(3)
    )
    return {
        "scenario": os.path.basename(scenario),
        "visits": visits,
        "per_cpu_s": visits / (time.process_time() - began),
    }


def _one_decision(scenario: str) -> dict[str, Any]:
    """`tj.observe` and `tj.decide` on 100 consecutive stop visits from the middle of a day, five times each."""
    use_cores(1)
    loaded, controller = tj.load_scenario(scenario), tj.MPC()
    day = tj.compare(loaded, [RULE], replications=1, trajectories=1).trajectories.sort("arrival_s")
    histories = [day.head(day.height // 2 + i) for i in range(100)]
    seconds = []
    for visits in 6 * histories:
        began = time.perf_counter()
        tj.decide(controller, tj.observe(loaded, visits))
        seconds.append(time.perf_counter() - began)
    p50, p99 = np.percentile(seconds[len(histories) :], [50, 99])
    return {"p50_ms": 1e3 * p50, "p99_ms": 1e3 * p99}


def _cached_start(case: Case) -> dict[str, Any]:
    """From starting the command to its first simulated event, once `case` has been compiled."""
    script = (
        "import os, sys, jax.stages; jax.stages.Compiled.__call__ = lambda *_: os._exit(42)\n"
        "from transitjax.cli import main; main(sys.argv[1:])"
    )
    command = ["compare", case.scenario, "-c", case.controller, "--replications", str(case.replications)]
    began = time.perf_counter()
    if subprocess.run([sys.executable, "-c", script, *command], check=False).returncode != 42:
        raise RuntimeError("the command ended before it began to simulate")
    return {"seconds": time.perf_counter() - began}


def race(network: str) -> dict[str, pl.DataFrame]:
    tj.configure(cores=1)
    return solver_race.benchmark_solvers(network).tables()


def parts(network: str, line: str) -> dict[str, Callable[[], pl.DataFrame]]:
    """`network` should have transfers; `line` is one route without."""
    closed_loop = Case(network, "mpc", 64)
    return {
        "closed loop": lambda: table(closed_loop),
        "cached start": lambda: pl.DataFrame([_cached_start(closed_loop)]),
        "one decision": lambda: pl.DataFrame([apart(_one_decision, network)]),
        "replications": lambda: table(*(Case(line, spec, n) for spec in (RULE, "mpc") for n in (1, 64, 4096))),
        "plain Python": lambda: pl.DataFrame([_plain_python(line)]),
        "cores": lambda: table(*(Case(line, RULE, 4096, cores) for cores in (1, 2)), seconds=12),
        "horizon": lambda: table(*(Case(line, f"mpc:buses={b},stops={s}", 64) for b, s in ((1, 1), (3, 3), (6, 8)))),
        "hours": lambda: table(*(Case(line, RULE, 512, hours=hours) for hours in (1, 10)), seconds=5),
        "lines": lambda: table(*(Case(network, RULE, 32, copies=copies) for copies in (1, 10)), seconds=12),
        "memory": lambda: table(Case(network, RULE, 10_000)),
    }
