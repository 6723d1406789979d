"""The steps that a day takes, and what a stop visit costs in a city and on a small network.

    python -m benchmarks.width CITY SMALL [-c SPEC]... [--turns N]

CITY and SMALL are scenarios; docs/performance.md says which. The two are timed in turns, with compiling left out.
"""

import argparse
import time
import warnings
from typing import Any

import polars as pl

import transitjax as tj
from benchmarks.networks import replicated
from transitjax.control.parameters import parameters
from transitjax.execution import gradient
from transitjax.execution.batch import Batch, RunStats
from transitjax.execution.runtime import usable_cores
from transitjax.files.markdown import print_table
from transitjax.simulator.setting import Setting

# The small network's days in a turn, by whether each decision is a solve.
_SMALL_DAYS = {False: 4096, True: 256}


def run(setting: Setting, spec: str, days: int, **options: Any) -> RunStats:
    stats = RunStats()
    list(Batch(setting, tj.load_controller(spec), replications=days, seed=0, device="cpu", **options).run(stats))
    return stats


def in_turns(runs: dict[str, tuple[Setting, str, int]], turns: int) -> dict[str, float]:
    """The CPU microseconds for a visit in each, as the median of the turns."""
    found = [{name: run(*each) for name, each in runs.items()} for _ in range(turns)]
    costs = pl.DataFrame([{name: 1e6 * each.cpu_s / each.visits for name, each in turn.items()} for turn in found])
    return costs.median().row(0, named=True)


def steps(city: Setting) -> pl.DataFrame:
    metronit = Setting.of(tj.load_scenario("metronit"))
    cases = (("metronit", metronit, "timetable", 16), ("city", city, "timetable", 256), ("city", city, "linear", 128))
    return pl.DataFrame(
        {"network": name, "controller": spec, "width": width, "most_events": int(setting.most_events)}
        | {"steps": run(setting, spec, 2, events_per_step=width).steps}
        for name, setting, spec, width in cases
    )


def visit_costs(city: Setting, small: Setting, spec: str, turns: int) -> dict[str, Any]:
    solves = tj.load_controller(spec)._solves
    days = usable_cores() * (1 if solves else 4)
    costs = in_turns({"city_us": (city, spec, days), "small_us": (small, spec, _SMALL_DAYS[solves])}, turns)
    return {"controller": spec, **costs, "ratio": costs["city_us"] / costs["small_us"]}


def more_lines(spec: str, turns: int) -> dict[str, Any]:
    """32 days of Metronit, and of ten copies of it."""
    one, ten = (Setting.of(replicated(tj.load_scenario("metronit"), copies)) for copies in (1, 10))
    costs = in_turns({"one_us": (one, spec, 32), "ten_us": (ten, spec, 32)}, 3 * turns)
    return {"controller": spec, **costs, "times_the_time": 10 * costs["ten_us"] / costs["one_us"]}


def few_gradients() -> pl.DataFrame:
    """A rule's gradient by every link's running time, on Metronit, for one day on each core and for eight."""
    setting, rule, rows = Setting.of(tj.load_scenario("metronit")), tj.load_controller("schedule"), []
    numbers = {name: each.value for name, each in parameters(rule).items()}
    levers = gradient.Levers(numbers, {"run_mean": setting.network.stops.all.run_mean * 0 + 1})
    for days in (usable_cores(), 8 * usable_cores()):
        seconds = []
        for _ in range(6):
            began = time.perf_counter()
            gradient.score_gradients(setting, rule, levers, seed=0, first=0, replications=days, device="cpu")
            seconds.append(time.perf_counter() - began)
        rows.append({"days": days, "wall_s": min(seconds)})
    return pl.DataFrame(rows)


def main() -> None:
    parts = ("steps", "visits", "lines", "gradients")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("city")
    parser.add_argument("small")
    parser.add_argument("--controller", "-c", action="append")
    parser.add_argument("--turns", type=int, default=3)
    parser.add_argument("--only", action="append", choices=parts)
    options = parser.parse_args()
    tj.configure()
    warnings.simplefilter("ignore")
    wanted, specs = options.only or parts, options.controller or ["timetable", "even-headway", "mpc-terminal"]
    if {"steps", "visits"} & set(wanted):
        city, small = (Setting.of(tj.load_scenario(name)) for name in (options.city, options.small))
    if "steps" in wanted:
        print_table("steps", steps(city))
    if "visits" in wanted:
        print_table("a visit", pl.DataFrame([visit_costs(city, small, spec, options.turns) for spec in specs]))
    if "lines" in wanted:
        rules = ("timetable", "even-headway")
        print_table("ten times the lines", pl.DataFrame([more_lines(spec, options.turns) for spec in rules]))
    if "gradients" in wanted:
        print_table("gradients", few_gradients())


if __name__ == "__main__":
    main()
