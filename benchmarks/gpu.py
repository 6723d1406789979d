"""Large and small runs on a GPU, beside their targets for an H100 or H200. Times leave compiling out.

    python -m benchmarks.gpu [CITY]

CITY is Mexico City as docs/performance.md imports it. Each run has a process of its own, so that the card's peak
of memory is its own too. It exits with 1 if a target is missed, or if the first days' mean score is not the CPU's.
"""

import sys
import time
from typing import Any, NamedTuple

import polars as pl

import transitjax as tj
from benchmarks.simulation import apart
from transitjax.control.parameters import parameters
from transitjax.execution.devices import gpus
from transitjax.execution.gradient import Levers, score_gradients
from transitjax.files.markdown import print_table
from transitjax.simulator.setting import Setting

_CHECKED_DAYS, _SAME_PCT = 16, 0.1


class Run(NamedTuple):
    scenario: str
    controller: str
    days: int
    target_s: float
    target_gb: float | None = None


RUNS = (
    Run("metronit", "even-headway", 32_768, target_s=5, target_gb=8),
    Run("town", "mpc-terminal", 32, target_s=4),
    Run("metronit", "mpc", 4096, target_s=40),
    Run("metronit", "timetable", 32, target_s=0.3),
)
CITY_TARGETS_S = {"timetable": 5, "mpc-terminal": 60}


def measure(run: Run) -> dict[str, Any]:
    tj.configure()
    spec = run.controller
    on_gpu = tj.compare(run.scenario, [spec], replications=run.days, device="gpu")
    on_cpu = tj.compare(run.scenario, [spec], replications=_CHECKED_DAYS, device="cpu")
    off_pct = 100 * (on_gpu.daily(spec)[:_CHECKED_DAYS].mean() / on_cpu.daily(spec).mean() - 1)
    stats, card = on_gpu.runs[spec], gpus()[0]
    peak_gb = card.memory_stats()["peak_bytes_in_use"] / 1e9
    met = stats.wall_s <= run.target_s and peak_gb <= (run.target_gb or peak_gb) and abs(off_pct) <= _SAME_PCT
    found = {"wall_s": stats.wall_s, "peak_gb": peak_gb, "compile_s": stats.compile_s, "off_the_cpu_pct": off_pct}
    found["steps"] = stats.steps
    return run._asdict() | found | {"card": card.device_kind, "met": bool(met)}


def gradient_s(spec: str, days: int = 256, device: str = "gpu") -> float:
    """The seconds that the gradient of some Metronit days by all a controller's numbers takes, compiling apart."""
    tj.configure()
    setting, controller = Setting.of(tj.load_scenario("metronit")), tj.load_controller(spec)
    levers = Levers({name: each.value for name, each in parameters(controller).items()}, {})
    for _ in ("to compile", "to time"):
        began = time.perf_counter()
        score_gradients(setting, controller, levers, seed=0, first=0, replications=days, device=device)
    return time.perf_counter() - began


def solves() -> pl.DataFrame | None:
    tj.configure(cores=1)
    return tj.benchmark_solvers(peers=False, device="gpu").gpu


def main() -> None:
    cities = [Run(city, spec, 32, target_s) for city in sys.argv[1:] for spec, target_s in CITY_TARGETS_S.items()]
    try:
        table = pl.DataFrame([apart(measure, run) for run in (*RUNS, *cities)])
    except tj.InputError as error:
        sys.exit(str(error))
    print_table("on a GPU", table)
    gradients = [{"controller": spec, "wall_s": apart(gradient_s, spec)} for spec in ("linear", "mpc-terminal")]
    print_table("the gradient of 256 Metronit days", pl.DataFrame(gradients))
    print_table("solves", apart(solves))
    sys.exit(not table["met"].all())


if __name__ == "__main__":
    main()
