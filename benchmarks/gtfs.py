"""Time and memory of picking three routes from a generated feed, at three sizes up to 5 million stop times.

    python benchmarks/gtfs.py [--stop-times N]

Each command runs in a process of its own, start-up included. Exits with 1 if the largest import takes over 30 s
or 2 GB, or if a stop time costs more in the largest feed than 1.5 times what it does in the smallest.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path
from typing import NamedTuple

STOPS, TRIPS = 50, 100
"""Of each direction of each route."""
LIMIT_S, LIMIT_GB = 30, 2


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float

    def __str__(self) -> str:
        return f"{self.wall_s:5.1f} s wall, {self.cpu_s:5.1f} s CPU, {self.peak_gb:.2f} GB"


def write_feed(path: Path, routes: int) -> None:
    """Parallel streets 200 m apart, with a route each way along each and a bus every 10 minutes from 05:00."""
    lines = [(route, direction) for route in range(routes) for direction in (0, 1)]
    clock = [f"{second // 3600:02d}:{second // 60 % 60:02d}:{second % 60:02d}" for second in range(24 * 3600)]

    def trip_id(route: int, direction: int, trip: int) -> str:
        return f"weekday-{route:05d}-{direction}-{trip:04d}"

    def call(route: int, direction: int, trip: int, i: int) -> str:
        when, stop = clock[5 * 3600 + 600 * trip + 80 * i + route % 60], STOPS - 1 - i if direction else i
        return f"{trip_id(route, direction, trip)},{when},{when},S{route}-{stop},{i + 1},0,0,{0.42 * i:.3f}"

    tables = {
        "agency": ["agency_name,agency_timezone", "Generated,Europe/London"],
        "calendar": [
            "service_id,monday,tuesday,wednesday,thursday,friday,saturday,sunday,start_date,end_date",
            "weekday,1,1,1,1,1,0,0,20240101,20241231",
        ],
        "routes": ["route_id,route_short_name,route_type", *(f"R{route},{route},3" for route in range(routes))],
        "stops": ["stop_id,stop_name,stop_lat,stop_lon"]
        + [
            f"S{r}-{i},Street {r} stop {i},{0.0018 * r:.5f},{1 + 0.0036 * i:.5f}"
            for r in range(routes)
            for i in range(STOPS)
        ],
        "trips": ["route_id,service_id,trip_id,direction_id"]
        + [f"R{r},weekday,{trip_id(r, d, trip)},{d}" for r, d in lines for trip in range(TRIPS)],
    }
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, rows in tables.items():
            archive.writestr(f"{name}.txt", "\n".join(rows) + "\n")
        with archive.open("stop_times.txt", "w", force_zip64=True) as file:
            file.write(b"trip_id,arrival_time,departure_time,stop_id,stop_sequence,pickup_type,drop_off_type,")
            file.write(b"shape_dist_traveled\n")
            for line in lines:
                file.write("".join(call(*line, trip, i) + "\n" for trip in range(TRIPS) for i in range(STOPS)).encode())


def measure(*arguments: object) -> Cost:
    command = [sys.executable, "-m", "transitjax", "import-gtfs", "--date", "2024-05-14", "--window", "07:00-09:00"]
    started = time.perf_counter()
    process = subprocess.Popen([*command, *map(str, arguments)], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, peak / 1e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--stop-times", type=int, default=5_000_000)
    largest = parser.parse_args().stop_times // (2 * STOPS * TRIPS)
    per_route = []
    with tempfile.TemporaryDirectory() as folder:
        feed = Path(folder, "feed.zip")
        for routes in (max(3, largest // share) for share in (4, 2, 1)):
            write_feed(feed, routes)
            picked = measure(feed, "--routes", f"R0,R1,R{routes - 1}", "--out", Path(folder, "scenario"), "--overwrite")
            print(f"{2 * STOPS * TRIPS * routes:>10,} stop times: import {picked}; list {measure(feed)}", flush=True)
            per_route.append(picked.cpu_s / routes)
    sys.exit(int(picked.wall_s > LIMIT_S or picked.peak_gb > LIMIT_GB or per_route[-1] > 1.5 * per_route[0]))


if __name__ == "__main__":
    main()
