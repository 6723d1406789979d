"""Foretell what control gains on a street in SUMO from its records alone, then drive it through the live service.

    pip install eclipse-sumo==1.28.0 libsumo==1.28.0 sumo-data==1.28.0
    python -m benchmarks.sumo.live [--fit-days N] [--days N] [--first-day N] [--keep DIR]

The timetable comes from a few days without control, and the scenario from other days under that timetable. The rule is
the best of several in our simulator. The days that are scored are others again, and the same for every controller.
"""

import argparse
import functools
import logging
import multiprocessing
import pickle
import shutil
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.sumo import street
from benchmarks.sumo.driven import COMPLIANCE, MESSAGE_S, Morning, morning
from transitjax.execution.runtime import usable_cores
from transitjax.files.markdown import print_table
from transitjax.live import NOTICE_S
from transitjax.study.statistics import change_pct, estimate, show

_PILOT_DAYS = range(900, 904)
_RULES = ("even-headway", "forward-headway", "simple-control", "predictive", "self-equalising", "linear")
_MEASURES = ("weighted_s", "waiting_s", "excess_wait_s", "shared_excess_wait_s", "trip_s")


def published(pool: ProcessPoolExecutor, folder: Path) -> list[street.Trip]:
    """As a scheduler would: the median times of some days without control."""
    rough = street.timetable({line.name: [80.0 * i for i in range(len(line.stops))] for line in street.LINES})
    days = pool.map(functools.partial(morning, folder, rough, spec="none"), _PILOT_DAYS)
    visits, trip = pl.DataFrame([visit for day in days for visit in day.visits]), ["service_date", "trip_id_performed"]
    is_last = pl.col("trip_stop_sequence") == pl.col("trip_stop_sequence").max().over(trip)
    time = pl.when(is_last).then("actual_arrival_time").otherwise("actual_departure_time")
    usual = (
        visits.with_columns(seconds=(time - pl.col("actual_departure_time").first().over(trip)).dt.total_seconds())
        .group_by("route_id", "direction_id", "trip_stop_sequence")
        .agg(pl.col("seconds").median())
        .sort("trip_stop_sequence")
    )
    return street.timetable(
        {
            line.name: usual.filter(route_id=line.route, direction_id=line.direction)["seconds"].to_list()
            for line in street.LINES
        }
    )


def calibrated(pool: ProcessPoolExecutor, folder: Path, trips: list[street.Trip], days: int) -> tj.Scenario:
    fitted = pool.map(functools.partial(morning, folder, trips), range(days))
    pl.DataFrame([visit for day in fitted for visit in day.visits]).write_csv(folder / "records.csv")
    scenario = tj.calibrate(folder / "records.csv", window="07:00-08:30").scenario
    # What a planner knows and no record shows: how orders will be given, and that passengers here read no timetable.
    control = {"max_hold_share": 0.25, "slower_kmh": 0, "compliance": COMPLIANCE, "latency_s": NOTICE_S + MESSAGE_S / 2}
    lines = [line.replace(timed_share=0) for line in scenario.lines]
    return scenario.replace(control=scenario.control.replace(**control), lines=lines, timezone="UTC")


def best_rule(scenario: tj.Scenario) -> str:
    specs = [f"{rule}:capped=true,timepoints={waits}" for rule in _RULES for waits in ("true", "false")]
    summary = tj.compare(scenario, specs, replications=256, seed=1).summary()
    return min(specs, key=lambda spec: summary[spec]["weighted_s"].mean or np.inf)


def _start_worker() -> None:
    tj.configure(cores=1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def scored(folder: Path, options: argparse.Namespace) -> None:
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn"), _start_worker) as pool:
        if not (folder / "trips.pickle").exists():
            street.build(folder)
            trips = published(pool, folder)
            tj.save_scenario(calibrated(pool, folder, trips, options.fit_days), folder / "scenario", overwrite=True)
            (folder / "trips.pickle").write_bytes(pickle.dumps(trips))
        trips, scenario = pickle.loads((folder / "trips.pickle").read_bytes()), tj.load_scenario(folder / "scenario")
        specs = ["timetable", best_rule(scenario), "mpc-terminal"]
        foretold = tj.compare(scenario, specs, replications=512).replications
        days = range(options.first_day, options.first_day + options.days)
        obtained: dict[str, list[Morning]] = {
            spec: list(
                pool.map(functools.partial(morning, folder, trips, scenario=scenario if i else None, spec=spec), days)
            )
            for i, spec in enumerate(specs)
        }
    rows = []
    for measure in _MEASURES:
        ours = {spec: foretold.filter(controller=spec)[measure].to_numpy() for spec in specs}
        theirs = {spec: np.array([day.figures[measure] for day in obtained[spec]]) for spec in specs}
        for spec in specs:
            levels = {name: show(estimate(each[spec]), 1) for name, each in (("foretold", ours), ("obtained", theirs))}
            changes = {
                f"{name}_pct": show(change_pct(each[spec], each[specs[0]]), 1)
                for name, each in (("foretold", ours), ("obtained", theirs))
            }
            rows.append({"measure": measure, "controller": spec, **levels, **changes})
    print_table(f"{options.days} days", pl.DataFrame(rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fit-days", type=int, default=12)
    parser.add_argument("--days", type=int, default=20)
    parser.add_argument("--first-day", type=int, default=300)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the street and its scenario for the next run")
    options = parser.parse_args()
    if not shutil.which("netconvert"):
        sys.exit("SUMO is not on the path; pip install eclipse-sumo==1.28.0")
    tj.configure()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(exist_ok=True)
        scored(folder, options)


if __name__ == "__main__":
    main()
