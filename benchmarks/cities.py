"""Import every bus route of four public feeds, count the trips apart from the importer, and simulate each city.

    python -m benchmarks.cities FOLDER [--only NAME]... [--replications N] [-c SPEC]

docs/gtfs.md says where the feeds come from. Each comparison starts from a cold cache.
"""

import argparse
import csv
import datetime
import io
import json
import sys
import tempfile
import zipfile
from collections import defaultdict
from pathlib import Path

import polars as pl

import transitjax as tj
from benchmarks.commands import command
from transitjax.files.markdown import print_table

CITIES = {
    "annarbor.zip": "2022-01-18",
    "samtrans.zip": "2017-11-14",
    "trondheim": "2019-01-02",
    "cdmx.zip": "2018-06-05",
}
START, END = 7 * 3600, 9 * 3600


def rows(feed: Path, table: str) -> list[dict[str, str]]:
    if feed.is_dir():
        data = (feed / f"{table}.txt").read_bytes() if (feed / f"{table}.txt").exists() else b""
    else:
        with zipfile.ZipFile(feed) as archive:
            data = b"".join(archive.read(n) for n in archive.namelist() if Path(n).name == f"{table}.txt")
    return list(csv.DictReader(io.StringIO(data.decode("utf-8-sig", "replace"))))


def seconds(clock: str) -> int:
    return sum(int(part) * unit for part, unit in zip(clock.split(":"), (3600, 60, 1), strict=True))


def trips_in_feed(feed: Path, date: str) -> int:
    """Bus trips of two stops or more whose first stated time is in the window, by plain loops."""
    day, weekday = date.replace("-", ""), f"{datetime.date.fromisoformat(date):%A}".lower()
    running = {
        r["service_id"] for r in rows(feed, "calendar") if r["start_date"] <= day <= r["end_date"] and r[weekday] == "1"
    }
    for row in rows(feed, "calendar_dates"):
        if row["date"] == day:
            (running.add if row["exception_type"] == "1" else running.discard)(row["service_id"])
    buses = {
        row["route_id"] for row in rows(feed, "routes") if row["route_type"] == "3" or row["route_type"][:1] == "7"
    }
    calls, repeats = defaultdict(list), defaultdict(set)
    for row in rows(feed, "stop_times"):
        calls[row["trip_id"]].append((int(row["stop_sequence"]), row["departure_time"].strip()))
    for row in rows(feed, "frequencies"):
        repeats[row["trip_id"]].update(
            range(seconds(row["start_time"]), seconds(row["end_time"]), int(row["headway_secs"]))
        )
    count = 0
    for row in rows(feed, "trips"):
        if row["service_id"] in running and row["route_id"] in buses and len(own := sorted(calls[row["trip_id"]])) > 1:
            starts = repeats.get(row["trip_id"]) or [seconds(time) for _, time in own if time][:1]
            count += sum(START <= start < END for start in starts)
    return count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", action="append", choices=CITIES)
    parser.add_argument("--replications", type=int, default=32)
    parser.add_argument("--controller", "-c", default="timetable")
    options, found = parser.parse_args(), []
    for name in options.only or CITIES:
        with tempfile.TemporaryDirectory() as out:
            feed, when = options.folder.absolute() / name, ("--date", CITIES[name], "--window", "07:00-09:00")
            imported = command("import-gtfs", feed, *when, "--routes", "all", "--out", out)
            lines = tj.load_scenario(out).lines
            ran = command("compare", out, "-c", options.controller, "-n", options.replications, "--json")
        run = json.loads(ran.output)["controllers"][options.controller]["run"]
        trips = sum(START <= trip.departure < END for line in lines for trip in line.trips)
        found.append(
            {"feed": name, "lines": len(lines), "trips": trips, "in_feed": trips_in_feed(feed, CITIES[name])}
            | {"import_cpu_s": imported.cpu_s, "import_gb": imported.peak_gb, "compile_s": run["compile_s"]}
            | {"cpu_s_per_day": run["cpu_s"] / options.replications, "us_per_visit": 1e6 * run["cpu_s"] / run["visits"]}
            | {"compare_wall_s": ran.wall_s, "compare_gb": ran.peak_gb}
        )
        print(found[-1], file=sys.stderr)
    print_table("whole cities", pl.DataFrame(found))


if __name__ == "__main__":
    main()
