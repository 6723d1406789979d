"""`retime` on Chicago and on an imported network with shared stops, beside CMA-ES given the same CPU time.

    python -m benchmarks.retime FOLDER [--only NAME] [--cores N]

FOLDER is as for benchmarks.control. Both searches have the same moves and limits, and compiling counts unless it is
cached. The results are scored on another seed, and by the passenger-level simulator of the tests.
"""

import argparse
import time
import warnings
from pathlib import Path

import cma
import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.control import DAYS, FEEDS, SEED, network
from benchmarks.rivals import TUNING_SEED
from tests import reference
from transitjax.files.markdown import print_table
from transitjax.retiming.moved_days import MovedDays
from transitjax.retiming.planner import Plan, Planner
from transitjax.retiming.rules import Rules
from transitjax.retiming.run import effort_for
from transitjax.retiming.search import Draft, Effort, Search
from transitjax.study.statistics import change_pct, show

STEPS, DAYS_A_STEP, REFERENCE_DAYS = 40, 16, 24


def by_cma(search: Search, start: Draft, effort: Effort, cpu_s: float) -> tuple[Draft, int]:
    began, simulated = time.process_time(), MovedDays(search.moves, tj.Timetable())
    free = np.flatnonzero(search.moves.scale)
    strategy = cma.CMAEvolutionStrategy(np.zeros(len(free)), 0.3, {"seed": TUNING_SEED, "verbose": -9})

    def allowed(x: np.ndarray) -> Draft:
        vector = start.vector.copy()
        vector[free] += x * search.moves.scale[free]
        return start.moved_to(start.limits.projected(vector))

    while time.process_time() - began < cpu_s:
        members, days = strategy.ask(), effort.days_of_step(strategy.countiter)
        figures = (simulated.figures(allowed(x).vector, start.blocks, **days) for x in members)
        strategy.tell(members, [each["weighted_s"].mean() for each in figures])
    return allowed(strategy.result.xfavorite), strategy.countiter


def study(name: str, scenario: tj.Scenario) -> None:
    effort = effort_for(scenario, seed=TUNING_SEED, steps=STEPS, days=DAYS_A_STEP)
    planner, began = Planner(scenario, tj.Timetable(), Rules(), effort), time.process_time()
    plan = planner.best(lambda _: None)
    search, cpu_s, moves = plan.search, time.process_time() - began, plan.search.moves
    start = search.starting_points()[0] if moves.from_table else search.on(search.fleet.today, np.zeros(moves.size))
    searched, generations = by_cma(search, start, effort, cpu_s)
    timetables = {
        "published": scenario,
        "retime": plan.scenario,
        f"CMA-ES, {generations} generations": Plan(search, searched).scenario,
    }
    results = {key: tj.compare(each, ["timetable"], replications=DAYS, seed=SEED) for key, each in timetables.items()}
    days = {key: result.replications["weighted_s"].to_numpy() for key, result in results.items()}
    policy = reference.Policy(reference.timetable)
    apart = {
        key: np.array(reference.replicate(timetables[key], policy, REFERENCE_DAYS)["weighted_s"])
        for key in ("published", "retime")
    }
    rows = [
        {"timetable": key, "change, %": show(change_pct(days[key], days["published"]), 2)}
        | {"by the reference": show(change_pct(apart[key], apart["published"]), 1) if key in apart else ""}
        | {
            figure: show(result.summary()["timetable"][figure], 1)
            for figure in ("passengers", "waiting_s", "on_time_timepoints_pct")
        }
        for key, result in results.items()
    ]
    print_table(f"{name}: {moves.size} moves, {cpu_s:.0f} CPU-s each", pl.DataFrame(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", action="append", choices=["chicago", *FEEDS])
    parser.add_argument("--cores", type=int)
    options = parser.parse_args()
    tj.configure(cores=options.cores)
    warnings.simplefilter("ignore", UserWarning)
    for name in options.only or ["samtrans.zip", "chicago"]:
        study(name, network(options.folder, name))


if __name__ == "__main__":
    main()
