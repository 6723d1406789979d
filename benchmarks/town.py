"""An invented town. Routes N and S come in on their own roads and share a trunk, two minutes apart.

`python -m benchmarks.town` writes its GTFS feed and the scenario imported from it, which are both bundled.
"""

from pathlib import Path

import transitjax as tj
from benchmarks.networks import INVENTED
from transitjax.scenario.storage.folder import EXAMPLES

DATE, WINDOW = "2026-03-03", "07:00-09:00"
HEADWAY_MIN, LINK_MIN, CYCLE_MIN = 12, 2, 72
FIRST_MIN = {"N": 6 * 60, "S": 6 * 60 + 2}
# Each road's stops, outwards from the fork.
ROADS = {
    "T": "Fork, Mill Bridge, Hospital, College, Library, Market, Town Hall, Theatre, Canal Street, Station",
    "N": "Orchard, North School, Water Tower, Heath, Quarry Lane, Hilltop",
    "S": "Brickworks, South School, Meadows, Ferry Lane, Boatyard, Lakeside",
}


def write_feed(folder: Path) -> Path:
    names = {f"{road}{i}": name for road, text in ROADS.items() for i, name in enumerate(text.split(", "), road != "T")}
    trunk = {stop: (0.0, 0.007 * int(stop[1:])) for stop in names if stop[0] == "T"}
    stops, trips, times = dict(trunk), [], []
    for route, side in (("N", 1), ("S", -1)):
        inwards = [int(stop[1:]) for stop in reversed(names) if stop[0] == route]
        branch = {f"{route}{i}": (0.004 * side * i, -0.005 * i) for i in inwards}
        stops |= branch
        for number in range(20):
            for direction, calls in enumerate(([*branch, *trunk], [*branch, *trunk][::-1])):
                trip = f"{route}-{direction}-{number}"
                start = FIRST_MIN[route] + HEADWAY_MIN * number + direction * CYCLE_MIN // 2
                trips.append(f"{route},all,{trip},{direction},{route}{number % (CYCLE_MIN // HEADWAY_MIN)}")
                for i, stop in enumerate(calls):
                    clock = "{:02}:{:02}:00".format(*divmod(start + LINK_MIN * i, 60))
                    times.append(f"{trip},{clock},{clock},{stop},{i + 1},{int(i % 5 == 0)}")
    week = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"
    tables = {
        "agency": ["agency_name,agency_url,agency_timezone", "Invented town,https://example.org,UTC"],
        "calendar": [f"service_id,{week},start_date,end_date", "all,1,1,1,1,1,1,1,20260101,20361231"],
        "routes": ["route_id,route_short_name,route_type", "N,N,3", "S,S,3"],
        "stops": [
            "stop_id,stop_name,stop_lat,stop_lon",
            *(f"{stop},{names[stop]},{10 + y:.3f},{20 + x:.3f}" for stop, (y, x) in stops.items()),
        ],
        "trips": ["route_id,service_id,trip_id,direction_id,block_id", *trips],
        "stop_times": ["trip_id,arrival_time,departure_time,stop_id,stop_sequence,timepoint", *times],
    }
    folder.mkdir(exist_ok=True)
    for name, rows in tables.items():
        (folder / f"{name}.txt").write_text("\n".join(rows) + "\n")
    return folder


def town(feed: Path) -> tj.Scenario:
    scenario = tj.import_gtfs(feed, date=DATE, window=WINDOW, routes="all")
    return scenario.replace(name="Town", assumptions=(*INVENTED, *scenario.assumptions))


if __name__ == "__main__":
    tj.save_scenario(town(write_feed(EXAMPLES / "town-feed")), EXAMPLES / "town", overwrite=True)
