"""Reading messages, placing vehicles and inferring their visits. Nothing here compiles."""

import gzip
import pickle
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import transitjax as tj
from tests.live import (
    NOW,
    advised,
    arrival,
    bus,
    clock,
    line,
    message,
    on_line,
    route,
    to_start,
    tracker_after,
    update,
    where,
)
from transitjax.live.feed.message import MAX_BYTES, FeedError, read_message

ANY_DIRECTION = {"route_id": "R"}
# Hourly outside its timetable, which is quick to lay out.
SPARSE = route(lines=[each.replace(headway_s=3600) for each in route().lines])


GOOD = message(NOW, bus("a", 2.5), bus("b", 1.5))


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "is empty"),
        (GOOD[:-7], "truncated"),
        (gzip.compress(GOOD)[:-12], "truncated"),
        (b"\n<!DOCTYPE html><title>Log in</title>", "HTML"),
        ('{"header": {}}'.encode("utf-16"), "JSON"),
        (b'header {\n gtfs_realtime_version: "2.0"\n}', "text form"),
        (message(None, bus("a", 2.5)), "no timestamp"),
        (message(NOW, incrementality="DIFFERENTIAL"), "DIFFERENTIAL"),
        (gzip.compress(bytes(MAX_BYTES + 1), 1), "limit of 32 MB"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_message_is_refused_with_its_cause(data, cause):
    with pytest.raises(FeedError, match=f"^feed.*{cause}"):
        read_message(data, "feed")


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(GOOD),
        message(NOW * 1000, bus("a", 2.5), bus("b", 1.5, timestamp=NOW * 1000)),
        message(None, bus("a", 2.5, timestamp=NOW), bus("b", 1.5)),
        message(NOW, bus("a", 2.5), bus("b", 1.5), bus("a", 2.2, timestamp=NOW - 30)),
    ],
    ids=["gzip", "milliseconds", "no time in the header", "listed twice"],
)
def test_an_ordinary_message_reads_as_a_clean_one(data):
    assert read_message(data, "feed") == read_message(GOOD, "feed")


@pytest.mark.parametrize(
    ("report", "expected"),
    [
        (bus("a", 2.5, "north11"), ("n3", False)),
        (bus("a", 2.5, "south11"), ("s4", False)),
        (
            bus("a", 2.5, {"trip_id": "extra", "schedule_relationship": "ADDED", "route_id": "R", "direction_id": 1}),
            ("s4", False),
        ),
        (bus("a", 2.5, {"route_id": "south"}), ("s4", False)),
        (bus("a", 2.5, ANY_DIRECTION, bearing=170), ("s4", False)),
        (bus("a", 2.5, ANY_DIRECTION, stop_id="n3"), ("n3", False)),
        (bus("a", 6, ANY_DIRECTION), ("s0", True)),
        (bus("a", 2.01), ("n2", True)),
        (bus("a", 1.99, speed=8, stop_id="n2", current_status="STOPPED_AT"), ("n2", False)),
        (bus("a", 2.05, speed=8, stop_id="n2", current_status="STOPPED_AT"), ("n3", False)),
        (bus("a", 2.05, speed=0, stop_id="n2", current_status="STOPPED_AT"), ("n2", True)),
        (bus("a", 0.1, "north13"), ("n0", True)),
        (bus("a", None, "north11", stop_id="bay 2", current_stop_sequence=30), ("n3", False)),
        (bus("a", 2.01, stop_id="n3"), ("n3", False)),
        (bus("a", 2.12, stop_id="n2", current_status="STOPPED_AT"), ("n3", False)),
        (bus("a", 0.3, stop_id="n0"), ("n0", True)),
        (bus("a", None, {}, stop_id="s2"), ("s2", False)),
        (bus("a", None, "north11", current_stop_sequence=30), ("n3", False)),
        (bus("a", None, "north11", current_stop_sequence=30, current_status="STOPPED_AT"), ("n3", True)),
        (bus("a", stop_id="n3", position={"latitude": 0, "longitude": 0}), ("n3", False)),
        (bus("a", stop_id="n3", position={"latitude": float("nan"), "longitude": 8}), ("n3", False)),
    ],
)
def test_a_vehicle_is_placed_by_whatever_it_reports(report, expected):
    assert where(tracker_after(message(NOW, report))) == expected


@pytest.mark.parametrize(
    ("report", "reason"),
    [
        (bus("a", 2.5, {}), "names no trip or route"),
        (bus("a", 2.5, "other", stop_id="n3"), "trip other is not in the scenario"),
        (bus("a", 2.5, {"route_id": "X"}), "route X is not in the scenario"),
        (bus("a", 2.5, ANY_DIRECTION), "could be on line north or south"),
        (bus("a", 2.5, east_km=2, stop_id="n3"), "(1,99|2,00). m off line north"),
        (bus("a", stop_id="elsewhere"), "stop elsewhere is not on line north"),
        (bus("a"), "neither a position nor a stop"),
        (bus("a", 6), "finished"),
        (bus("a", 0, "north23"), "does not start for 55 min"),
        (bus("a", 2.5, timestamp=NOW - 91), "stale: 91 s"),
        (bus("a", 2.5, timestamp=NOW + 600), "600 s after the message"),
        (bus("a", 2.5, {"trip_id": "north11", "schedule_relationship": "CANCELED"}), "cancelled"),
    ],
)
def test_a_vehicle_that_cannot_be_advised_has_a_reason(report, reason):
    tracker = tracker_after(message(NOW, report))
    assert not advised(tracker)
    assert re.search(reason, tracker.reasons["a"])


def test_movement_tells_the_direction():
    moves = (message(NOW + 30 * i, bus("a", km, ANY_DIRECTION)) for i, km in enumerate([2.7, 2.4]))
    assert where(tracker_after(*moves)) == ("s4", False)


def test_a_bus_that_turns_short_unannounced_changes_line():
    moves = [message(NOW + 30 * i, bus("a", km, ANY_DIRECTION)) for i, km in enumerate([2.2, 2.5, 2.8, 2.5, 2.2])]
    assert where(tracker_after(*moves[:3])) == ("n3", False)
    assert where(tracker_after(*moves)) == ("s4", False)


def test_visits_between_reports_share_the_time_as_the_schedule_does():
    # From 1.5 km to 3.5 km is 220 s on schedule. This bus takes 110 s, so every part takes half.
    tracker = tracker_after(message(NOW, bus("a", 1.5)), message(NOW + 110, bus("a", 3.5)))
    found = advised(tracker)["a"]
    assert [time - NOW for time in found.track.times] == pytest.approx([-170, -160, -60, -50, 25, 30, 80, 85], abs=0.1)
    assert arrival(tracker) == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize(("km", "reason"), [(1.2, "jumped back 1,300 m"), (5.9, "jumped 3,400 m ahead")])
def test_one_jump_is_a_glitch_and_two_are_believed(km, reason):
    def after(*kilometres):
        return tracker_after(*(message(NOW + 10 * i, bus("a", each, "north11")) for i, each in enumerate(kilometres)))

    assert reason in after(2.5, km).reasons["a"]
    assert where(after(2.5, km, 2.6)) == ("n3", False)
    assert where(after(2.5, km, km)) == (f"n{int(km) + 1}", False)
    assert where(after(3.05, 2.97)) == ("n4", False)


def test_a_bus_that_vanishes_runs_on_for_five_minutes_unadvised():
    tracker = tracker_after(message(NOW, bus("a", 1.5)), message(NOW + 220))
    (ghost,) = (each for each in on_line(tracker) if each.track)
    assert (ghost.advised, ghost.stop, ghost.arrivals[4] - NOW) == (False, 4, pytest.approx(270, abs=0.1))
    tracker.take(read_message(message(NOW + 330), "feed"))
    assert [each.stop for each in on_line(tracker) if each.track] == [None]


def test_an_empty_message_may_be_another_feeds():
    assert where(tracker_after(message(NOW, bus("a", 1.5)), message(NOW))) == ("n2", False)


def test_a_report_that_goes_back_in_time_leaves_the_later_one_standing():
    tracker = tracker_after(message(NOW, bus("a", 2.5)), message(NOW + 10, bus("a", 1.5, timestamp=NOW - 60)))
    assert where(tracker) == ("n3", False)


def test_vehicles_without_an_id_are_told_apart():
    buses = [bus("", km) | {"vehicle": {"label": label}} for km, label in ((1.5, "Town"), (2.5, "Town"), (3.5, "12"))]
    assert sorted(advised(tracker_after(message(NOW, *buses)))) == ["0", "1", "12"]


def test_a_trip_that_changes_vehicle_is_still_one_bus():
    tracker = tracker_after(message(NOW, bus("a", 2.5, "north11")), message(NOW + 30, bus("b", 2.8, "north11")))
    assert [each.track.report.vehicle for each in on_line(tracker) if each.track] == ["b"]


def test_the_days_buses_correct_the_forecast_where_they_lose_time():
    """Each stands for a minute at a light at 2.8 km. The forecast knows that once it is past, too."""

    def passing(number):
        times, kilometres = (0, 30, 60, 90, 105), (2.5, 2.8, 2.8, 2.8, 2.95)
        return [message(NOW + 600 * number + t, bus(f"v{number}", km)) for t, km in zip(times, kilometres, strict=True)]

    last = message(NOW + 3700, bus("a", 2.5), bus("b", 2.9))
    tracker = tracker_after(*(data for number in range(6) for data in passing(number)), last)
    assert (arrival(tracker_after(last)), arrival(tracker_after(last), "b")) == pytest.approx((50, 10), abs=0.1)
    assert 85 < arrival(tracker) < 110 and arrival(tracker, "b") < 12


def test_a_frozen_report_under_fresh_timestamps_is_not_believed_for_long():
    frozen = [message(NOW + 60 * i, bus("a", 2.5)) for i in range(7)]
    assert tracker_after(*frozen[:5]).reasons["a"] is None
    assert "not changed for 6 min" in tracker_after(*frozen).reasons["a"]
    assert where(tracker_after(*frozen, message(NOW + 390, bus("a", 2.6)))) == ("n3", False)


def test_a_loop_is_followed_round_and_round():
    ring = line("ring", "0", [0, 1, 2, 3, 2, 1, 0], trips=[])
    ring = ring.replace(stops=[*ring.stops[:-1], ring.stops[-1].replace(stop="r0")])
    scenario = route(lines=[ring], demand=[tj.Demand(line="ring", origin=1, destination=2, per_hour=1)])
    tracker, seen = tracker_after(scenario=scenario), []
    for i, km in enumerate([0, 0.5, 1.5, 2.5, 3, 2.5, 1.5, 0.5, 0, 0, 0.5]):
        tracker.take(read_message(message(NOW + 80 * i, bus("a", km)), "feed"))
        seen.append(tracker.reasons["a"] or where(tracker)[0])
    assert seen == ["r0", "r1", "r2", "r3", "r3", "r4", "r5", "r0", "it has finished its trip", "r0", "r1"]


def test_trip_updates_give_arrivals_and_cancellations():
    updates = [
        update("north11", {"stop_sequence": 30, "arrival": {"time": NOW + 140}}),
        update("north12", {"stop_sequence": 60, "arrival": {"time": NOW + 600}}, vehicle="c"),
        update("north10", schedule_relationship="CANCELED"),
        update("north13", schedule_relationship="CANCELED"),
    ]
    positions = message(NOW, bus("a", 2.5, "north11"), bus("b", 4.5, "north10"), bus("c", 0, "north12"))
    predictions = message(NOW - 20, updates=updates)
    for order in ((positions, predictions), (predictions, positions)):
        tracker = tracker_after(*order)
        assert arrival(tracker) == 140
        assert tracker.reasons["b"] == "its trip is cancelled"
        assert to_start(tracker) == [600, 900, 1200, 1500]
        assert where(tracker, "c") == ("n0", True)


def test_trip_updates_alone_place_a_bus():
    calls = [{"stop_id": f"n{i}", "arrival": {"time": NOW + 110 * i - 300}} for i in range(7)]
    tracker = tracker_after(message(NOW, updates=[update("north11", *calls, vehicle="a")]))
    assert (where(tracker), arrival(tracker)) == (("n3", False), 30)


def test_a_trip_past_midnight_belongs_to_the_day_before():
    north, south = route().lines
    late = north.replace(trips=[tj.Trip(departure="24:25", trip="owl")])
    scenario = route(start="23:00", end="25:00", lines=[late, south])
    tracker = tracker_after(message(clock("00:30", day=4), bus("a", 2.5, "owl")), scenario=scenario)
    assert (tracker.origin, advised(tracker)["a"].run.planned) == (clock("23:00"), clock("00:25", day=4))


def test_a_day_of_new_vehicles_leaves_nothing_behind():
    tracker, sizes = tracker_after(), []
    for time in range(0, 26 * 3600, 150):
        running = range(max(time - 600, 0) // 300, time // 300 + 1)
        buses = [bus(f"v{i:03d}", min((time - 300 * i) / 110, 6)) for i in running] + [bus(f"x{time:06d}", 1, {})]
        tracker.take(read_message(message(NOW + time, *buses), "feed"))
        assert len(advised(tracker)) >= min(len(running), 2)
        if time % 7200 == 3600:
            sizes.append(len(pickle.dumps(tracker)))
    assert max(sizes) < 1.05 * sizes[0]


reports = st.builds(
    bus,
    st.sampled_from("ab"),
    st.none() | st.floats(-1, 7),
    st.sampled_from([None, {}, ANY_DIRECTION, "north11", "south11", {"route_id": "R", "start_time": "junk"}]),
    stop_id=st.sampled_from([None, "n0", "n3", "n6", "s2", "?"]),
    current_stop_sequence=st.sampled_from([None, 0, 30, 60, 7]),
    current_status=st.sampled_from([None, 0, 1, 2]),
    timestamp=st.none() | st.integers(NOW - 400, NOW + 900),
)


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 200), st.lists(reports, max_size=3)), max_size=8))
def test_any_reports_give_visits_in_order_and_none_in_the_future(steps):
    tracker, now = tracker_after(scenario=SPARSE), NOW
    for wait, buses in steps:
        now += wait
        tracker.take(read_message(message(now, *buses), "feed")._replace(whole=True))
        assert set(tracker.reasons) == {each["vehicle"]["id"] for each in buses}
        assert set(advised(tracker)) == {vehicle for vehicle, reason in tracker.reasons.items() if reason is None}
        for each in (each for i in (0, 1) for each in on_line(tracker, i) if each.track):
            times = each.track.times
            assert times == sorted(times) and times[-1] <= now + 1e-3 and len(times) == int(each.track.phase) + 1


def test_a_damaged_message_is_refused_or_tracked_and_never_a_crash():
    trip = {"trip_id": "north11", "start_time": "07:55:00"}
    calls = {"stop_id": "n3", "arrival": {"time": NOW + 40}}
    whole = message(
        NOW, bus("a", 2.5, trip, bearing=1, stop_id="n3", timestamp=NOW), updates=[update("north11", calls)]
    )
    damaged = [whole[:i] + byte + whole[i + 1 :] for i in range(len(whole)) for byte in (b"\0", b"\x7f", b"\xff")]
    fresh, refused = pickle.dumps(tracker_after(message(NOW - 60), scenario=SPARSE)), 0
    for data in damaged + [whole[:i] for i in range(len(whole))]:
        tracker = pickle.loads(fresh)
        try:
            tracker.take(read_message(data, "feed"))
            on_line(tracker)
        except FeedError:
            refused += 1
    assert len(whole) < refused < len(damaged)
