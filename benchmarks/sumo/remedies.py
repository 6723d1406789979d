"""Foretell what three remedies do on a corridor in SUMO, from its records alone, and then try them there.

    pip install eclipse-sumo==1.28.0
    python -m benchmarks.sumo.remedies [--fit-days N] [--days N]

The days that are scored are not those of the fit. It exits with 1 if a change is off by more than 15% plus noise.
"""

import argparse
import functools
import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import polars as pl

import transitjax as tj
from benchmarks.sumo.corridor import Service, build, morning
from transitjax.execution.runtime import usable_cores
from transitjax.files.markdown import print_table
from transitjax.study.statistics import estimate, show

CLOSED = ("s4", "s8", "s12")
REMEDIES = {
    "1.5 s a passenger, from 2.5": Service(passenger_s=1.5),
    "Every 5 minutes, from 6": Service(headway_s=300),
    "3 of 15 stops closed": Service(closed=CLOSED),
}
BY_DEFAULT = "The same, with the default saving of 11 s"
# From the street's speed, and the braking and acceleration of SUMO's bus.
STOP_SAVING_S = 13.9 / (2 * 4.0) + 13.9 / (2 * 1.2)
TOLERANCE = 0.15


def options(scenario: tj.Scenario) -> list[tj.Option]:
    """As a planner would write them, who knows the buses, by how much boarding quickens, and the fit."""
    boarding, headway, stops = REMEDIES
    share = REMEDIES[boarding].passenger_s / Service().passenger_s
    quicker = {"boarding_s": share * scenario.dwell.boarding_s, "alighting_s": share * scenario.dwell.alighting_s}
    return [
        tj.Option(name=boarding, dwell=quicker),
        tj.Option(name=headway, headway=[{"line": scenario.lines[0].line, "headway_s": REMEDIES[headway].headway_s}]),
        tj.Option(name=stops, close_stops=CLOSED, stop_saving_s=STOP_SAVING_S),
        tj.Option(name=BY_DEFAULT, close_stops=CLOSED),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--fit-days", type=int, default=16)
    parser.add_argument("--days", type=int, default=32)
    given = parser.parse_args()
    if not shutil.which("sumo"):
        sys.exit("SUMO is not on the path; pip install eclipse-sumo==1.28.0")
    tj.configure()
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(usable_cores()) as pool:
        build(street := Path(folder))
        fitted = pool.map(functools.partial(morning, street, Service()), range(given.fit_days))
        pl.DataFrame([visit for each in fitted for visit in each.visits]).write_csv(street / "records.csv")
        scenario = tj.calibrate(street / "records.csv", window="07:00-08:30").scenario
        print(scenario.dwell, file=sys.stderr)
        foretold = tj.appraise(scenario, options(scenario), controller="none", replications=1024).replications
        others = range(given.fit_days, given.fit_days + given.days)
        services = {"today": Service(), **REMEDIES}
        obtained = {
            name: list(pool.map(functools.partial(morning, street, each), others)) for name, each in services.items()
        }

    rows, obtained[BY_DEFAULT] = [], obtained[list(REMEDIES)[-1]]
    for name in (*REMEDIES, BY_DEFAULT):
        for measure in ("trip_s", "waiting_s"):
            ours = estimate(foretold.filter(option=name)[measure] - foretold.filter(option="today")[measure])
            after, before = (np.array([getattr(day, measure) for day in obtained[each]]) for each in (name, "today"))
            theirs = estimate(after - before)
            allowed = TOLERANCE * abs(theirs.mean or 0) + np.hypot(ours.ci95 or 0, theirs.ci95 or 0)
            found = {"today": round(before.mean()), "foretold": show(ours, 1), "obtained": show(theirs, 1)}
            rows.append({"remedy": name, "measure": measure, **found, "met": bool(abs(ours[0] - theirs[0]) <= allowed)})
    print_table("changes in seconds", pl.DataFrame(rows))
    sys.exit(not all(row["met"] for row in rows if row["remedy"] in REMEDIES))


if __name__ == "__main__":
    main()
