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
from benchmarks.rivals import TUNING_SEED, day_scores
from tests import reference
from transitjax.files.markdown import print_table
from transitjax.study.retime.moved_days import MovedDays
from transitjax.study.retime.moves import Moves
from transitjax.study.retime.run import descend, usual_dwells
from transitjax.study.statistics import change_pct, show

STEPS, DAYS_A_STEP, REFERENCE_DAYS = 40, 16, 24


def by_cma(moves: Moves, cpu_s: float) -> tuple[np.ndarray, int]:
    began, simulated = time.process_time(), MovedDays(moves, tj.Timetable())
    search = cma.CMAEvolutionStrategy(np.zeros(moves.size), 0.3, {"seed": TUNING_SEED, "verbose": -9})

    def allowed(x: np.ndarray) -> np.ndarray:
        return moves.rounded(moves.allowed(x * moves.scale), 1)

    while time.process_time() - began < cpu_s:
        members, first = search.ask(), search.countiter * DAYS_A_STEP
        settings = (simulated.setting(allowed(x))[0] for x in members)
        search.tell(members, [day_scores(each, tj.Timetable(), first, DAYS_A_STEP).mean() for each in settings])
    return allowed(search.result.xfavorite), search.countiter


def study(name: str, scenario: tj.Scenario) -> None:
    moves, began = Moves(scenario, usual_dwells(scenario), None, []), time.process_time()
    found = descend(moves, tj.Timetable(), TUNING_SEED, STEPS, DAYS_A_STEP, 1, lambda _: None)
    searched, generations = by_cma(moves, cpu_s := time.process_time() - began)
    timetables = {
        "published": scenario,
        "retime": moves.applied(found),
        f"CMA-ES, {generations} generations": moves.applied(searched),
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
            for figure in ("passengers", "waiting_s", "on_time_pct")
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
