"""The GTFS feed of an invented town, for the notebooks. Routes N and S come in on their own roads and share a trunk."""

from pathlib import Path

BRANCH_STOPS, TRUNK_STOPS = 6, 10
HEADWAY_MIN, LINK_MIN, CYCLE_MIN = 12, 2, 72
FIRST_MIN = {"N": 6 * 60, "S": 6 * 60 + 2}


def write_feed(folder: str | Path) -> Path:
    trunk = {f"T{i}": (0.0, 0.007 * i) for i in range(TRUNK_STOPS)}
    stops, trips, times = dict(trunk), [], []
    for route, side in (("N", 1), ("S", -1)):
        branch = {f"{route}{i}": (0.004 * side * i, -0.005 * i) for i in range(BRANCH_STOPS, 0, -1)}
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
            *(f"{s},{s},{10 + y},{20 + x}" for s, (y, x) in stops.items()),
        ],
        "trips": ["route_id,service_id,trip_id,direction_id,block_id", *trips],
        "stop_times": ["trip_id,arrival_time,departure_time,stop_id,stop_sequence,timepoint", *times],
    }
    for name, rows in tables.items():
        Path(folder, f"{name}.txt").write_text("\n".join(rows) + "\n")
    return Path(folder)
