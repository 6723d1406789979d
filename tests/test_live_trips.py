"""Which trip a feed means, on any day, and what its updates say. Nothing here compiles."""

import datetime as dt
from pathlib import Path

import pytest

import transitjax as tj
from tests.gtfs_feed import imported, write_feed
from tests.live import (
    NOW,
    advised,
    arrival,
    bus,
    clock,
    in_blocks,
    message,
    on_line,
    street_feed,
    to_start,
    tracker_after,
    update,
    where,
)

SATURDAY = clock("08:03", day=7)
STORED = Path(__file__).parent / "stored" / "live-timetable-1.json"


def street_from(feed, folder):
    return imported(write_feed(feed, folder / "feed.zip"), "R", "2025-06-03", "07:00-08:00")


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    tj.save_scenario(street_from(street_feed(), folder)[0], folder / "scenario")
    return tj.load_scenario(folder / "scenario")


@pytest.mark.parametrize(
    ("now", "trip", "planned", "coming"),
    [
        (SATURDAY, "weekend480", clock("08:00", day=7), [17 * 60, 37 * 60]),
        (clock("20:23", day=12), "evening1220", clock("20:20", day=12), [17 * 60]),
        (clock("00:13", day=7), "owl", clock("00:10", day=7), []),
        (clock("14:23"), {"trip_id": "shuttle", "start_time": "14:20:00"}, clock("14:20"), [7 * 60, 17 * 60]),
        (clock("14:24"), {"trip_id": "shuttle", "start_time": "14:21:00"}, clock("14:21"), [6 * 60]),
        (clock("14:23"), "shuttle", clock("14:20"), [7 * 60]),
        (SATURDAY, {"route_id": "R", "direction_id": 0, "start_time": "8:00:00"}, clock("08:00", day=7), [17 * 60]),
        (SATURDAY, {"trip_id": "weekend480", "start_date": "20250606"}, clock("08:00", day=7), [17 * 60]),
    ],
)
def test_one_mornings_import_knows_every_day_and_hour(street, now, trip, planned, coming):
    tracker = tracker_after(message(now, bus("a", 1.5, trip)), scenario=street)
    assert (where(tracker), advised(tracker)["a"].run.planned) == (("n2", False), planned)
    assert to_start(tracker)[: len(coming)] == coming and tracker.timetable.shortcoming() is None


def test_the_first_stored_timetable_still_opens(street):
    scenario = street.replace(live_timetable=STORED.read_text())
    assert where(tracker_after(message(SATURDAY, bus("a", 1.5, "weekend480")), scenario=scenario)) == ("n2", False)


@pytest.mark.parametrize(
    ("text", "cause"), [("", "damaged"), ("[1]", "damaged"), ('{"format": 1}', "damaged"), ('{"format": 3}', "upgrade")]
)
def test_a_timetable_that_cannot_be_read_is_named(street, text, cause):
    with pytest.raises(tj.InputError, match=f"live-timetable.json.*{cause}"):
        tracker_after(scenario=street.replace(live_timetable=text))


def test_a_scenario_saved_over_an_import_leaves_no_timetable_behind(street, tmp_path):
    tj.save_scenario(street, tmp_path / "it")
    tj.save_scenario(in_blocks(), tmp_path / "it", overwrite=True)
    assert tj.load_scenario(tmp_path / "it").live_timetable is None


def test_the_order_of_a_feeds_rows_does_not_change_its_timetable(street, tmp_path):
    reordered = {table: [rows[0], *rows[:0:-1]] for table, rows in street_feed().items()}
    assert street_from(reordered, tmp_path)[0].live_timetable == street.live_timetable


def test_a_fault_in_another_days_trips_does_not_refuse_the_import(tmp_path):
    feed = street_feed()
    next(row for row in feed["stop_times"] if row[0] == "weekend480")[3] = "nowhere"
    scenario, warnings = street_from(feed, tmp_path)
    assert scenario.live_timetable is None and "live advice will know only" in warnings and "nowhere" in warnings


def test_past_the_feeds_dates_its_trips_are_still_followed_with_a_warning(street):
    later = clock("08:03") + int(dt.timedelta(weeks=52).total_seconds())
    tracker = tracker_after(message(later, bus("a", 1.5, "north12")), scenario=street)
    assert where(tracker) == ("n2", False) and "covers 2025-01-01 to 2025-12-31" in tracker.timetable.shortcoming()


def test_an_edited_departure_comes_before_the_feeds(street):
    (line,) = street.lines
    moved = [trip.replace(departure=trip.departure + 60 * (trip.trip == "north13")) for trip in line.trips]
    tracker = tracker_after(
        message(NOW + 200, bus("a", 1.5, "north12")), scenario=street.replace(lines=[line.replace(trips=moved)])
    )
    assert to_start(tracker)[:2] == [160, 400]


def test_forecasts_follow_the_published_times_of_the_day(street):
    weekday, weekend = (
        arrival(tracker_after(message(now, bus("a", 0.5, trip)), scenario=street))
        for now, trip in ((NOW, "north12"), (SATURDAY, "weekend480"))
    )
    assert weekend / weekday == pytest.approx(88 / 110)


def test_a_bus_is_placed_along_the_shape(street):
    # It has done 300 m of the 1,800 m between two stops, and none of the straight line.
    tracker = tracker_after(message(NOW, bus("a", 2, "north11", east_km=0.3)), scenario=street)
    assert tracker.tracks["a"].phase == pytest.approx(5 + 300 / 1800, abs=0.005)


def test_trips_with_other_stops_are_laid_on_the_line(street):
    buses = bus("a", None, "short", current_stop_sequence=10), bus("b", 3, "short"), bus("c", 1, "depot")
    tracker = tracker_after(message(clock("20:01"), *buses), scenario=street)
    assert (where(tracker), where(tracker, "b"), arrival(tracker, "b")) == (("n4", False), ("n3", True), 240)
    assert "none of the scenario's lines" in tracker.reasons["c"]
    tracker = tracker_after(message(clock("22:01"), bus("a", 0.5, "express")), scenario=street)
    assert advised(tracker)["a"].skipped == {1, 3, 5}


def test_each_trip_has_its_own_stop_numbers(tmp_path):
    feed = street_feed()
    for row in feed["stop_times"]:
        row[4] = str(int(row[4]) + 20) if row[0] == "north11" else row[4]
    buses = (bus(name, None, trip, current_stop_sequence=40) for name, trip in (("a", "north11"), ("b", "north10")))
    tracker = tracker_after(message(NOW, *buses), scenario=street_from(feed, tmp_path)[0])
    assert (where(tracker)[0], where(tracker, "b")[0]) == ("n2", "n4")


BY_ROUTE = {"route_id": "R", "direction_id": 0, "start_time": "07:55:00", "start_date": "20250603"}
COPY = {"trip_properties": {"trip_id": "copy", "start_date": "20250603", "start_time": "08:02:00"}}
LATER = {"stop_sequence": 30, "arrival": {"time": NOW + 140}}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (update(None, LATER, **BY_ROUTE), 140),
        (update(None, LATER, **BY_ROUTE | {"direction_id": 1}), 50),
        (update("north11", LATER, start_date="20250604"), 50),
        (update("north11", LATER, schedule_relationship="DUPLICATED") | COPY, 50),
        (update("north11", LATER, schedule_relationship="ADDED", start_time="08:02:00"), 50),
        (update("north11", LATER) | {"timestamp": NOW - 600}, 50),
        (update("north11", LATER | {"stop_id": "bay 2"}), 140),
        (update("north11", schedule_relationship="CANCELED", start_date="20250604"), 50),
        # It is due to leave the stop at +40 s.
        (update("north11", {"stop_sequence": 30, "arrival": {"delay": 100}}), 140),
        (update("north11", {"stop_id": "n1", "departure": {"delay": 100}}), 140),
        (update("north11", delay=100), 140),
        (update("north11", {"stop_id": "n2", "schedule_relationship": "NO_DATA"}, delay=100), 50),
    ],
)
def test_an_update_applies_to_its_own_trip_alone(given, expected):
    tracker = tracker_after(message(NOW, bus("a", 2.5, "north11"), updates=[given]))
    assert arrival(tracker) == pytest.approx(expected, abs=0.1)


def test_a_cancellation_may_name_its_trip_by_route_and_start():
    cancelled = [
        update(None, schedule_relationship="CANCELED", **BY_ROUTE | {"start_time": start})
        for start in ("07:55:00", "08:05:00")
    ]
    tracker = tracker_after(message(NOW, bus("a", 2.5, "north11"), updates=cancelled))
    assert (tracker.reasons["a"], to_start(tracker)[:2]) == ("its trip is cancelled", [0, 600])


@pytest.mark.parametrize("kind", ["ADDED", "NEW", "DUPLICATED"])
def test_an_extra_trip_hides_none_of_the_timetables(kind):
    own = {"trip_id": "copy", "schedule_relationship": kind}
    copied = [update("north11", schedule_relationship=kind) | COPY] if kind == "DUPLICATED" else []
    trip = own if copied else own | BY_ROUTE | {"start_time": "08:03:00"}
    tracker = tracker_after(message(NOW + 240, bus("x", 0.5, trip), updates=copied))
    assert (where(tracker, "x"), to_start(tracker)[:2]) == (("n1", False), [60, 360])


def test_an_extra_trip_is_a_follower_before_it_has_a_vehicle():
    copied = update("north11", schedule_relationship="DUPLICATED") | COPY
    assert to_start(tracker_after(message(NOW, bus("a", 0.2, "north12"), updates=[copied])))[:2] == [120, 300]


@pytest.mark.parametrize(
    "given",
    [
        update("north11", {"stop_sequence": 60, "arrival": {"time": NOW + 380}}, vehicle="a"),
        update("north11", {"stop_id": "n1", "departure": {"time": NOW - 160}}, vehicle="a"),
        update("north11", delay=20, vehicle="a"),
    ],
)
def test_without_positions_a_sparse_update_places_a_bus_by_its_delay(given):
    unstarted = update("north14", {"stop_sequence": 30, "arrival": {"time": NOW + 930}})
    next_trip = update("south14", {"stop_sequence": 0, "departure": {"time": NOW + 610}}, vehicle="a")
    tracker = tracker_after(message(NOW, updates=[next_trip, unstarted, given]))
    assert (list(tracker.reasons), where(tracker), arrival(tracker)) == (["a"], ("n3", False), pytest.approx(60))


def test_a_late_vehicle_delays_its_next_trip():
    # It will end the 07:45 at +160 s, and needs 120 s before the 08:00 back.
    tracker = tracker_after(message(NOW, bus("a", 4.5, "north9")), scenario=in_blocks())
    back = next(each for each in on_line(tracker, 1) if each.run.plan.trip == "south12")
    assert back.arrivals[0] - NOW == pytest.approx(280, abs=0.1)


@pytest.mark.parametrize(
    "messages",
    [
        [message(NOW - 30, bus("a", 4.2, "north9")), message(NOW, bus("a", 4.5, "south12"))],
        [message(NOW, bus("a", 4.5, "south12", stop_id="s0"))],
        [message(NOW, bus("a", 4.5, "south12", bearing=1))],
    ],
    ids=["seen before", "bound for the first stop", "facing the terminal"],
)
def test_a_vehicle_that_names_its_next_trip_early_is_still_on_the_last(messages):
    tracker = tracker_after(*messages, scenario=in_blocks())
    assert (where(tracker), tracker.tracks["a"].then.plan.trip) == (("n5", False), "south12")
    assert where(tracker_after(message(NOW + 200, bus("a", 4.5, "south12")), scenario=in_blocks())) == ("s2", False)


def test_a_vehicle_that_is_given_another_trip_on_its_way_is_on_that_one():
    tracker = tracker_after(message(NOW - 30, bus("a", 2.2, "north11")), message(NOW, bus("a", 2.5, "north12")))
    assert (where(tracker), tracker.tracks["a"].run.plan.trip) == (("n3", False), "north12")
