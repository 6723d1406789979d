"""Recorded feeds of four agencies, against scenarios imported from their GTFS."""

import itertools
import re
from collections import Counter

import pytest
from google.protobuf import text_format
from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from benchmarks import live_replay
from tests.live import advised, adviser_after, route, tracker_after
from transitjax.live.feed.message import read_message

# What the importer says of these timetables is not under test.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.slow
def test_five_hours_of_wmata(shared):
    folder = shared / "data/realtime/wmata"
    adviser = adviser_after(scenario=tj.import_gtfs(folder / "gtfs.zip", **live_replay.IMPORTED))
    tracker, outcomes, stops_off = adviser.tracker, Counter(), Counter()
    headways = {line.line: line.headway_s for line in adviser.scenario.lines}
    for data in live_replay.messages(folder):
        adviser.take(read_message(data, "wmata"))
        advice = adviser.advice()
        outcomes.update([True] * len(advice.advice) + [False] * len(advice.skipped))
        for row in advice.advice:
            assert row["hold_s"] == 0 or 15 <= row["hold_s"] <= 0.1 * headways[row["line"]] + 0.01
            track = tracker.tracks[row["vehicle"]]
            assert sum(told.hold for told in track.told.values()) <= 300.01
            if track.report.sequence in track.run.course.numbers:
                stops_off[track.stop - track.run.course.numbers[track.report.sequence]] += 1
    print(f"advised {outcomes[True]:,} of {outcomes.total():,}; stops past the one named: {dict(stops_off)}")
    assert outcomes[True] >= 0.9 * outcomes.total() > 10_000
    # The agency's own stop is the one that a bus is bound for, or has just left.
    assert stops_off[0] + stops_off[1] >= 0.98 * stops_off.total()


@pytest.fixture(scope="module")
def wmata(shared):
    """Its scenario, and its first hour of messages."""
    folder = shared / "data/realtime/wmata"
    messages = [read_message(data, "wmata") for data in itertools.islice(live_replay.messages(folder), 120)]
    return tj.import_gtfs(folder / "gtfs.zip", **live_replay.IMPORTED), messages


@pytest.mark.slow
def test_on_wmata_a_bus_that_stays_at_its_terminal_is_late_by_more_and_more(wmata):
    adviser, kept, rows = adviser_after(scenario=wmata[0]), None, []
    for message in wmata[1]:
        reports = {report.vehicle: report for report in message.reports}
        if kept:
            reports[kept.vehicle] = kept._replace(time=message.time)
        adviser.take(message._replace(reports=tuple(reports.values())))
        for row in adviser.advice().advice:
            is_about_to_leave = row["starts_trip"] and row["at_stop"] and 0 < row["depart_at"] - message.time < 60
            if kept is None and is_about_to_leave and reports[row["vehicle"]].speed == 0:
                kept, due = reports[row["vehicle"]], row["depart_at"]
            if kept and row["vehicle"] == kept.vehicle and due + 180 < message.time < due + 900:
                rows.append(row)
    assert len(rows) >= 23 and {(row["kind"], row["order"]) for row in rows} == {("overdue", rows[0]["order"])}
    minutes = [int(row["reason"].removesuffix(" min late")) for row in rows]
    assert minutes == sorted(minutes) and 11 <= minutes[-1] - minutes[0] <= 12


@pytest.mark.slow
def test_on_wmata_a_route_that_stops_reporting_is_named_for_as_long_as_that_lasts(wmata):
    adviser, alerts = adviser_after(scenario=wmata[0]), []
    for step, message in enumerate(wmata[1]):
        is_silent = 30 <= step < 110
        adviser.take(
            message._replace(
                reports=tuple(each for each in message.reports if not is_silent or each.trip.route != "D40")
            )
        )
        alerts.append(adviser.advice().alerts)
    assert not any(alerts[4:30] + alerts[110:])
    assert all(
        re.fullmatch(r"Route D40: ([4-9]|1\d) buses not reporting", "".join(each.values())) for each in alerts[30:110]
    )


@pytest.mark.parametrize(
    ("agency", "imported", "count"),
    [
        # A morning of another day. One train starts in an hour, and one has gone past the end of the morning's lines.
        ("caltrain", {"date": "2023-11-01", "window": "06:00-10:00", "routes": "L1,L3,L4,L5,B7"}, 12),
        ("redding", {"date": "2025-06-08", "window": "12:00-16:00", "routes": "24"}, 1),
        ("mbta", None, 0),
    ],
)
def test_every_vehicle_is_tracked_or_has_a_reason(shared, agency, imported, count):
    folder = shared / "data/realtime" / agency
    scenario = tj.import_gtfs(next(folder.glob("*.zip")), all_modes=True, **imported) if imported else route()
    updates, positions = (path.read_bytes() for path in sorted(folder.glob("*.pb")))
    tracker = tracker_after(updates, positions, scenario=scenario)
    assert set(tracker.reasons) == {each.vehicle.vehicle.id for each in gtfs.FeedMessage.FromString(positions).entity}
    assert len(advised(tracker)) == count == sum(reason is None for reason in tracker.reasons.values())


@pytest.mark.parametrize(
    ("case", "stops"),
    [
        ("late-advice", {"a": "s6", "b": "s5"}),
        ("layover-shown-as-go", {"a": "s8", "b": "s2", "c": "s1"}),
        ("trip-id-only-saturday", {"a": "s10", "b": "s4"}),
        ("cancelled-tomorrow", {"a": "s10", "b": "s4"}),
        ("stop-sequence-per-trip", {"b": "s4"}),
        ("sparse-trip-update", {"b": "s4"}),
        ("shared-label", {"e1": "s10", "e2": "s4"}),
        ("assigned-stop", {"b": "s4"}),
        ("stale-skipped-stop", {"a": "s5", "b": "s5"}),
        ("passing-point", {"a": "s5", "b": "s5"}),
    ],
)
def test_small_cases_are_advised_for_the_right_stop(shared, case, stops):
    feed = next(path for name in (case, "plain") if (path := shared / "cases/gtfs" / name).exists())
    scenario = tj.import_gtfs(feed, date="2026-03-03", window="07:00-09:00", routes="R")
    data = text_format.Parse((shared / "cases/live" / f"{case}.txtpb").read_text(), gtfs.FeedMessage())
    adviser = adviser_after(data.SerializeToString(), scenario=scenario)
    focus = adviser.dispatcher.focus(adviser.buses(), adviser.tracker.now)
    assert {each.bus.track.report.vehicle: scenario.lines[0].stops[each.stop].stop for each in focus} == stops
