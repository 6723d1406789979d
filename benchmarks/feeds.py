"""Import eight public GTFS feeds, check their counts of trips and stops, and run each under a controller.

    python benchmarks/feeds.py FOLDER [-c mpc] [--only NAME]...

FOLDER holds the feeds, which are not distributed with transitjax; docs/gtfs.md says where each comes from.
Every feed has its own array shapes and so compiles its own program.
"""

import argparse
import math
import sys
import warnings
from pathlib import Path

import transitjax as tj
from transitjax.scenario.schema.description import Scenario

# File: date, window, and each route's (trips, stops) by line.
FEEDS: dict[str, tuple[str, str, dict[str, list[tuple[int, int]]]]] = {
    "saopaulo.zip": (
        "2019-05-14",
        "07:00-09:00",
        {"2722-10": [(22, 38), (27, 36)], "2765-10": [(19, 39), (30, 47)], "2711-10": [(16, 17), (18, 20)]},
    ),
    "cdmx.zip": (
        "2018-06-05",
        "07:00-09:00",
        {"ROUTE_18226": [(24, 15)] * 2 + [(26, 46)] * 2 + [(30, 36)] * 2 + [(30, 38)] * 2},
    ),
    "fortaleza.zip": ("2019-06-18", "07:00-09:00", {"804": [(14, 13)], "810": [(16, 17)], "841": [(19, 5)]}),
    "annarbor.zip": ("2022-01-18", "09:00-11:00", {"BB": [(26, 7), (28, 8)]}),
    "bullrunner.zip": ("2016-03-01", "07:00-09:00", {"A": [(12, 25)], "B": [(14, 20)], "D": [(12, 36)]}),
    "samtrans.zip": ("2017-11-14", "07:00-09:00", {"120-155": [(10, 28), (10, 30)]}),
    "trondheim": ("2019-01-02", "07:00-09:00", {"0600": [(4, 17)]}),
    "yavne.zip": ("2019-03-07", "07:00-09:00", {"1": [(1, 19)]}),
}


def load(folder: Path, name: str) -> Scenario:
    date, window, routes = FEEDS[name]
    return tj.import_gtfs(folder / name, date=date, window=window, routes=list(routes))


def counts(scenario: Scenario) -> dict[str | None, list[tuple[int, int]]]:
    found: dict[str | None, list[tuple[int, int]]] = {}
    for line in scenario.lines:
        trips = sum(scenario.start <= trip.departure < scenario.end for trip in line.trips)
        found.setdefault(line.route_id, []).extend([(trips, len(line.stops))] * (trips > 0))
    return {route: sorted(lines) for route, lines in found.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("-c", "--controller", action="append", help="without one, the feeds are only imported")
    parser.add_argument("--only", action="append", choices=FEEDS)
    parser.add_argument("--replications", type=int, default=4)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    failed = False
    for name in arguments.only or FEEDS:
        scenario = load(arguments.folder, name)
        right = counts(scenario) == FEEDS[name][2]
        print(f"{name}: {'as expected' if right else 'NOT AS EXPECTED'}, (trips, stops) {counts(scenario)}", flush=True)
        failed |= not right
        if arguments.controller:
            result = tj.compare(scenario, arguments.controller, replications=arguments.replications).to_dict()
            for spec, figures in result["controllers"].items():
                weighted, run = figures["weighted_s"]["mean"], figures["run"]
                failed |= weighted is None or not math.isfinite(weighted)
                print(f"  {spec}: weighted_s {weighted}, {run['unconverged']} of {run['solves']} solves unconverged")
    sys.exit(int(failed))


if __name__ == "__main__":
    main()
