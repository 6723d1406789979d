"""Replay a recording of vehicle positions, and keep the advice and the forecasts for `benchmarks.live_wmata`."""

import csv
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import polars as pl
from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from transitjax.live.advice.adviser import Adviser
from transitjax.live.feed.message import read_message

IMPORTED = {"date": "2026-02-16", "window": "11:00-16:00", "routes": "C53,D40,D96"}
INTERVAL_S = 30


def messages(folder: Path) -> Iterator[bytes]:
    """The recording is one row a report. A polled feed would show each vehicle's latest."""
    rows = defaultdict(list)
    with (folder / "vehicle-positions.csv").open() as file:
        for row in csv.DictReader(file):
            row = {key.split(".", 1)[-1]: value for key, value in row.items()}
            place = ("latitude", "longitude", "bearing", "speed")
            report: dict[str, Any] = {
                "vehicle": {"id": row["vehicle.id"], "label": row["vehicle.label"]},
                "trip": {key: row[f"trip.{key}"] for key in ("trip_id", "route_id", "start_time", "start_date")},
                "position": {key: float(row[f"position.{key}"]) for key in place if row[f"position.{key}"]},
                "stop_id": row["stop_id"],
                **{key: int(float(row[key])) for key in ("timestamp", "current_stop_sequence", "current_status")},
            }
            report["trip"]["direction_id"] = int(float(row["trip.direction_id"]))
            rows[-(-report["timestamp"] // INTERVAL_S) * INTERVAL_S].append(report)
    latest: dict[str, Any] = {}
    for time in sorted(rows):
        latest |= {each["vehicle"]["id"]: each for each in sorted(rows[time], key=lambda each: each["timestamp"])}
        entities = [{"id": name, "vehicle": each} for name, each in latest.items() if time - each["timestamp"] <= 90]
        header = {"gtfs_realtime_version": "2.0", "timestamp": time}
        yield gtfs.FeedMessage(header=header, entity=entities).SerializeToString()


def forecasts(adviser: Any) -> Iterator[tuple[Any, ...]]:
    """Vehicle, time of its report, stop number and arrival, for the stops ahead of each bus that is under way."""
    for bus in (bus for line in adviser.buses() for bus in line if bus.advised):
        track = bus.track
        if track.stop > 0 and bus.aboard:
            times = bus.times
            ahead = range(track.stop + track.standing, min(track.stop + 25, len(times) // 2))
            yield from ((track.report.vehicle, int(track.report.time), stop, times[2 * stop]) for stop in ahead)


def replay(folder: Path, spec: str, out: Path) -> None:
    scenario = tj.import_gtfs(folder / "gtfs.zip", **IMPORTED)
    # A forecast allows for the holds that stand. The recorded drivers were given none, so the second is never asked.
    adviser, watcher = (Adviser(scenario, tj.load_controller(spec)) for _ in range(2))
    rows, expected = [], []
    for data in messages(folder):
        message = read_message(data, "the recording")
        adviser.take(message)
        watcher.take(message)
        reports = {report.vehicle: report for report in message.reports}
        for row in adviser.advice().advice:
            report = reports[row["vehicle"]]
            usual = {"time": int(message.time), "reported": int(report.time)}
            rows.append(usual | row)
        expected += forecasts(watcher)
    out.mkdir(parents=True, exist_ok=True)
    pl.DataFrame(rows, infer_schema_length=None).write_parquet(out / "advice.parquet")
    table = pl.DataFrame(expected, ["vehicle", "reported", "stop", "forecast"], orient="row")
    table.unique(["vehicle", "reported", "stop"], keep="first").write_parquet(out / "forecasts.parquet")
