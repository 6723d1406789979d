"""Recorded feeds of four agencies, against scenarios imported from their GTFS."""

import csv
import json
from collections import Counter, defaultdict

import pytest
from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from tests.live import adviser_after, message, route
from transitjax.live.message import read_message

# What the importer says of these timetables is not under test.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wmata_messages(path, interval_s=30):
    """The recording is one row a report. A polled feed would show each vehicle's latest."""
    rows = defaultdict(list)
    with path.open() as file:
        for row in csv.DictReader(file):
            row = {key.split(".", 1)[-1]: value for key, value in row.items()}
            report = {
                "vehicle": {"id": row["vehicle.id"]},
                "trip": {key: row[f"trip.{key}"] for key in ("trip_id", "route_id", "start_time", "start_date")},
                "position": {key: float(row[f"position.{key}"] or 0) for key in ("latitude", "longitude", "bearing")},
                "stop_id": row["stop_id"],
                **{key: int(float(row[key])) for key in ("timestamp", "current_stop_sequence", "current_status")},
            }
            report["trip"]["direction_id"] = int(float(row["trip.direction_id"]))
            rows[-(-report["timestamp"] // interval_s) * interval_s].append(report)
    latest = {}
    for time in sorted(rows):
        latest |= {each["vehicle"]["id"]: each for each in sorted(rows[time], key=lambda each: each["timestamp"])}
        yield message(time, *(each for each in latest.values() if time - each["timestamp"] <= 90))


@pytest.mark.slow
def test_five_hours_of_wmata(shared):
    folder = shared / "data/realtime/wmata"
    scenario = tj.import_gtfs(folder / "gtfs.zip", date="2026-02-16", window="11:00-16:00", routes="C53,D40,D96")
    adviser, outcomes, stops_off = adviser_after(scenario=scenario), Counter(), Counter()
    lines = {line.line: line for line in scenario.lines}
    for i, data in enumerate(wmata_messages(folder / "vehicle-positions.csv")):
        read = read_message(data, "wmata")
        adviser.take(read)
        outcomes.update(reason is None for reason in adviser.tracker.reasons.values())
        if i % 10 == 0:
            named = {report.vehicle: report.sequence for report in read.reports}
            for row in adviser.advice().advice:
                line = lines[row["line"]]
                assert 0 <= row["hold_s"] <= 0.1 * line.headway_s + 0.01 and row["speed_kmh"] > 0
                numbers = [stop.stop_sequence for stop in line.stops]
                if named[row["vehicle"]] in numbers:
                    stops_off[row["sequence"] - 1 - numbers.index(named[row["vehicle"]])] += 1
    print(f"advised {outcomes[True]:,} of {outcomes.total():,}; stops past the one named: {dict(stops_off)}")
    assert outcomes[True] >= 0.9 * outcomes.total() > 10_000
    # The agency's own stop is the one that a bus is bound for, or has just left.
    assert stops_off[0] + stops_off[1] >= 0.98 * stops_off.total()


@pytest.mark.parametrize(
    ("agency", "imported", "least"),
    [
        ("caltrain", {"date": "2023-11-07", "window": "12:00-20:00", "routes": "L1,L3,L4,L5,B7"}, 10),
        ("redding", {"date": "2025-06-08", "window": "12:00-16:00", "routes": "24"}, 1),
        ("mbta", None, 0),
    ],
)
def test_every_vehicle_gets_advice_or_a_reason(shared, cli, tmp_path, agency, imported, least):
    folder = shared / "data/realtime" / agency
    tj.save_scenario(
        tj.import_gtfs(next(folder.glob("*.zip")), all_modes=True, **imported) if imported else route(), tmp_path / "it"
    )
    updates, positions = sorted(folder.glob("*.pb"))
    code, out, _ = cli("advise", tmp_path / "it", updates, positions, "-c", "even-headway:capped=true", "--json")
    result = json.loads(out)
    vehicles = [entity.vehicle.vehicle.id for entity in gtfs.FeedMessage.FromString(positions.read_bytes()).entity]
    assert code == 0 and sorted(row["vehicle"] for row in result["advice"] + result["skipped"]) == sorted(vehicles)
    assert len(result["advice"]) >= least and all(row["reason"] for row in result["skipped"])
