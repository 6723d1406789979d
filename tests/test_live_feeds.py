"""What real feeds say in unusual ways, and what they say wrongly."""

import asyncio
import shutil
import ssl
import subprocess
from pathlib import Path

import pytest
from google.transit import gtfs_realtime_pb2 as gtfs

import transitjax as tj
from tests import gtfs_feed
from tests.live import (
    NOW,
    advice_after,
    advised,
    arrival,
    bus,
    loopback_feed,
    message,
    on_line,
    street_feed,
    to_start,
    tracker_after,
    update,
)
from tests.test_live_recording import rows
from transitjax.live.feed import source
from transitjax.live.feed.message import FeedError, read_message
from transitjax.live.tracking.recording import Recorder, unseen_in_words

STORED = Path(__file__).parent / "stored" / "live-timetable-2.json"


def skipping(trip, stops):
    return update(trip, *({"stop_sequence": 10 * i, "schedule_relationship": "SKIPPED"} for i in stops))


def test_a_trip_that_skips_every_stop_is_cancelled():
    dropped = [skipping("north11", range(7)), skipping("north13", range(7))]
    tracker = tracker_after(message(NOW, bus("a", 2.5, "north11"), bus("b", 0.5, "north12"), updates=dropped))
    assert (tracker.reasons["a"], list(advised(tracker)), to_start(tracker)[0]) == ("its trip is cancelled", ["b"], 600)


def test_a_bus_that_skips_all_that_is_left_leads_nobody_and_one_that_skips_some_runs_on():
    def after(stops):
        return tracker_after(message(NOW, bus("a", 2.5, "north11"), updates=[skipping("north11", stops)]))

    assert "none of the stops" in after(range(3, 7)).reasons["a"] and not after(range(3, 7)).tracks
    assert after(range(4, 7)).reasons["a"] is None


@pytest.mark.parametrize("speeds", [(9, 0), (None, None)])
@pytest.mark.parametrize("parked_first", [False, True])
def test_a_parked_bus_that_names_a_running_trip_is_skipped(speeds, parked_first):
    def moment(step):
        both = [
            bus("b", 2.7 + 0.27 * step, "north11", speed=speeds[0]),
            bus("z", 4.5, "north11", 0.04, speed=speeds[1]),
        ]
        return message(NOW + 30 * step, *both[:: -1 if parked_first else 1])

    for steps in (4,) if speeds[0] is None else (1, 4):
        tracker = tracker_after(*map(moment, range(steps)))
        assert list(advised(tracker)) == list(tracker.tracks) == ["b"]
        assert tracker.reasons["z"] == "it stands still, and bus b is running its trip north11"


def test_two_moving_buses_on_one_trip_are_both_buses():
    both = message(NOW, bus("b", 2.7, "north11", speed=9), bus("c", 1.5, "north11", speed=9))
    assert tracker_after(both).reasons == {"b": None, "c": None}


@pytest.mark.parametrize("given", [{"bearing": 180, "speed": 9}, {}])
def test_a_bus_that_drives_against_its_old_trip_leads_nobody_until_it_turns(given):
    south = [message(NOW + 30 * i, bus("z", 5.5 - 0.3 * i, "north5", **given)) for i in range(7)]
    for count in range(1 if given else 3, 8):
        tracker = tracker_after(*south[:count])
        assert tracker.reasons["z"] == "it is driving against its trip north5"
        assert all(each.track is None for each in on_line(tracker))
    assert tracker_after(*south, message(NOW + 240, bus("z", 4.2, "north5"))).reasons["z"] is None


def left_n2(arrival_s, departure_s, *, as_times):
    """The 07:55 is due to leave `n2` at 07:58:50."""
    due, key = NOW - 70, "time" if as_times else "delay"
    events = {"arrival": {key: due * as_times + arrival_s}, "departure": {key: due * as_times + departure_s}}
    return update("north11", {"stop_sequence": 20, **events}, vehicle="a")


@pytest.mark.parametrize("positions", [[bus("a", 2.7, "north11")], []])
def test_it_is_the_delay_on_leaving_that_carries_on(positions):
    def expected(arrival_s, **form):
        return arrival(tracker_after(message(NOW, *positions, updates=[left_n2(arrival_s, 0, **form)])))

    assert expected(-200, as_times=False) == expected(0, as_times=False) == pytest.approx(40, abs=1)
    assert expected(-200, as_times=True) == pytest.approx(expected(0, as_times=True), abs=1)


def test_a_start_goes_by_the_delay_of_its_departure():
    late = update("north13", {"stop_sequence": 0, "arrival": {"delay": -300}, "departure": {"delay": 300}})
    tracker = tracker_after(message(NOW, bus("a", 0, "north13"), updates=[late]))
    assert advised(tracker)["a"].times[1] - NOW == pytest.approx(610, abs=1)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_arrivals_delay_counts_from_the_published_arrival(tmp_path):
    feed = street_feed()
    header = feed["stop_times"][0]
    for row in feed["stop_times"][1:]:
        if (row[header.index("trip_id")], row[header.index("stop_id")]) == ("north11", "n4"):
            row[header.index("arrival_time")] = "08:01:20"
    scenario = tj.import_gtfs(
        gtfs_feed.write_feed(feed, tmp_path / "feed.zip"), date="2025-06-03", window="07:00-09:00", routes="R"
    )
    assert scenario.live_timetable.startswith('{"format":2')
    on_time = update("north11", {"stop_id": "n4", "arrival": {"delay": 0}})
    for each in (scenario, scenario.replace(live_timetable=STORED.read_text())):
        tracker = tracker_after(message(NOW, bus("a", 3.3, "north11"), updates=[on_time]), scenario=each)
        assert arrival(tracker) == pytest.approx(80, abs=1)


@pytest.mark.parametrize(
    "trip", ["north12", {"modified_trip": {"modifications_id": "m", "affected_trip_id": "north12"}}]
)
@pytest.mark.parametrize(("day", "stop"), [("20250603", "n5"), ("20250604", "n3")])
def test_no_hold_is_at_a_stop_that_a_detour_removes(trip, day, stop):
    feed = gtfs.FeedMessage.FromString(message(NOW, bus("b", 2.35, trip)))
    removal = {"start_stop_selector": {"stop_sequence": 30}, "end_stop_selector": {"stop_id": "n4"}}
    detour = {"selected_trips": [{"trip_ids": ["north12"]}], "service_dates": [day], "modifications": [removal]}
    feed.entity.add(id="m", trip_modifications=detour)
    row = advice_after(feed.SerializeToString())["b"]
    assert (row["trip"], row["stop"]) == ("north12", stop)


def test_a_replacement_trip_has_its_own_stops_and_times():
    trip = {"trip_id": "north12", "schedule_relationship": "REPLACEMENT"}
    events = {i: dict.fromkeys(("time", "scheduled_time"), NOW - 270 + 110 * i) for i in (0, 1, 2, 4, 5, 6)}
    calls = [
        {"stop_sequence": n, "stop_id": f"n{i}", "departure": event} for n, (i, event) in enumerate(events.items())
    ]
    replaced = update("north12", *calls, schedule_relationship="REPLACEMENT")
    row = advice_after(message(NOW, bus("b", 2.35, trip), updates=[replaced]), controller="schedule:slack_s=0")["b"]
    assert (row["stop"], row["hold_s"]) == ("n4", 0)
    assert advice_after(message(NOW, bus("b", 2.35, "north12")), controller="schedule:slack_s=0")["b"]["hold_s"] > 200
    assert "has been replaced" in tracker_after(message(NOW, bus("b", 2.35, trip))).reasons["b"]


def test_a_recording_has_the_values_that_tides_defines(tmp_path):
    tracker = tracker_after()
    recorder, by_route = Recorder(tmp_path, tracker.scenario), {"route_id": "R", "direction_id": 0}
    new = {"trip_id": "X1", "start_time": "08:01:00", "schedule_relationship": "NEW", **by_route}
    copy = {"trip_id": "X2", "schedule_relationship": "DUPLICATED"}
    copied = update("north11", schedule_relationship="DUPLICATED") | {
        "trip_properties": {"trip_id": "X2", "start_time": "08:02:00"}
    }
    for step in range(20):
        km = 0.27 * step
        buses = bus("skips", km, "north12"), bus("new", max(km - 0.5, 0), new), bus("copy", max(km - 1, 0), copy)
        updates = [copied] + [skipping("north12", [3])] * (km < 3)
        tracker.take(read_message(message(NOW + 30 * step, *buses, updates=updates), "feed"))
        recorder.write(tracker.visits)
    trips = {
        row["vehicle_id"]: (row["trip_id_scheduled"], row["schedule_relationship"])
        for row in rows(tmp_path, "trips_performed")
    }
    assert trips == {"skips": ("north12", "Scheduled"), "new": ("", "Added"), "copy": ("", "Duplicated")}
    (skipped,) = (row for row in rows(tmp_path) if row["schedule_relationship"] == "Skipped")
    assert (skipped["vehicle_id"], skipped["stop_id"]) == ("skips", "n3")
    assert skipped["actual_arrival_time"] == skipped["actual_departure_time"]
    assert {row["distance"] for row in rows(tmp_path)} == {""}


def test_visits_between_slow_reports_are_counted_as_not_recorded():
    tracker = tracker_after(*(message(NOW + 180 * i, bus("a", 0.5 + 1.6 * i, "north12")) for i in range(4)))
    assert unseen_in_words(tracker.unseen_visits).startswith("5 stop visits were not recorded")
    assert (
        unseen_in_words(tracker_after(*(message(NOW + 90 * i, bus("a", 0.5 + i)) for i in range(4))).unseen_visits)
        is None
    )


@pytest.mark.skipif(not shutil.which("openssl"), reason="there is no openssl to make a certificate")
def test_an_agencys_own_certificate_is_named_and_can_be_trusted(tmp_path, monkeypatch, request):
    key, certificate = tmp_path / "key", tmp_path / "certificate"
    making = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=localhost -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([*making.split(), "-keyout", key, "-out", certificate], check=True, capture_output=True)
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(certificate, key)
    request.addfinalizer(source._certificates.cache_clear)
    with loopback_feed(b"body", secured_by=context) as feed:
        with pytest.raises(FeedError, match=r"certificate that is not trusted \(self.signed.*SSL_CERT_FILE"):
            asyncio.run(source.Address(feed.url, {}).fetch())
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        source._certificates.cache_clear()
        assert asyncio.run(source.Address(feed.url, {}).fetch()) == b"body"
