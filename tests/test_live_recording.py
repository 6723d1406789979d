"""Stop visits as TIDES tables. Nothing here compiles."""

import csv
import pickle
import shutil
from pathlib import Path

import pytest

import transitjax as tj
from tests.live import NOW, bus, message, route, tracker_after
from transitjax.live.feed.message import read_message
from transitjax.live.tracking.recording import Recorder

STORED = Path(__file__).parent / "stored" / "recording-1"
SLOW_S = 132
"""From stop to stop, where the scenario has 110."""


def record(folder, first, last, name="v{}", each=None):
    """A new service takes a message every 30 s. A bus leaves every 5 minutes from 08:00, and waits at both ends."""
    tracker = tracker_after()
    recorder = Recorder(folder, tracker.scenario)
    for time in range(first, last, 30):
        kilometres = {i: (time - 300 * i) / SLOW_S for i in range(time // 300 + 2)}
        buses = [bus(name.format(i), min(max(km, 0), 6)) for i, km in kilometres.items() if -0.5 < km < 6.5]
        tracker.take(read_message(message(NOW + time, *buses), "feed"))
        recorder.write(tracker.visits)
        if each:
            each(recorder)


def rows(folder, table="stop_visits"):
    with (folder / f"{table}.csv").open(newline="") as file:
        return list(csv.DictReader(file))


def stops_by_trip(folder):
    trips = {}
    for row in rows(folder):
        own = trips.setdefault(row["trip_id_performed"], [])
        own.append(row["stop_id"])
        assert int(row["trip_stop_sequence"]) == len(own)
    assert list(trips) == [row["trip_id_performed"] for row in rows(folder, "trips_performed")]
    return [" ".join(own) for own in trips.values()]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_recording_calibrates_to_the_times_that_were_driven(tmp_path):
    record(tmp_path / "visits", -60, 4500, name="={}")
    (line,) = tj.calibrate([tmp_path / "visits"], window="07:59-08:59").scenario.lines
    assert ([stop.stop for stop in line.stops], line.headway_s) == (
        [f"n{i}" for i in range(7)],
        pytest.approx(300, abs=3),
    )
    assert line.stops[1].lat == pytest.approx(route().lines[0].stops[1].lat)
    visits = [row for row in rows(tmp_path / "visits") if row["vehicle_id"] == "'=3"]
    # It passes 4 km at 08:23:48, in the middle of the stop's time.
    assert visits[4]["actual_arrival_time"] < "2025-06-03T08:23:48+02:00" < visits[4]["actual_departure_time"]


def test_only_visits_between_two_reports_are_recorded(tmp_path):
    record(tmp_path, 330, 900)
    assert stops_by_trip(tmp_path)[0] == "n3 n4 n5 n6"


def test_a_recording_is_whole_after_every_message_and_goes_on_after_a_kill(tmp_path):
    counts = []
    record(tmp_path, -60, 450, each=lambda _: counts.append(len(rows(tmp_path))))
    assert counts == sorted(counts) and len(set(counts)) > 3
    with (tmp_path / "stop_visits.csv").open("a") as file:
        file.write("2025-06-03,v0-")
    # The new service is given some of the same messages again.
    record(tmp_path, 300, 1200)
    assert stops_by_trip(tmp_path)[:2] == ["n0 n1 n2 n3 n4 n5 n6"] * 2
    assert len(rows(tmp_path, "stops")) == 14


def test_the_first_stored_recording_is_carried_on(tmp_path):
    shutil.copytree(STORED, tmp_path / "it")
    record(tmp_path / "it", 420, 900)
    assert stops_by_trip(tmp_path / "it")[0] == "n0 n1 n2 n3 n4 n5 n6"


def test_the_recorder_does_not_grow(tmp_path):
    sizes = []
    record(tmp_path, 0, 3 * 3600, name="v{:03d}", each=lambda recorder: sizes.append(len(pickle.dumps(recorder))))
    assert max(sizes) < max(sizes[:120]) + 100


@pytest.mark.parametrize(("files", "cause"), [((), "no recording"), (("recording.toml",), "have been changed")])
def test_other_files_are_left_alone(tmp_path, files, cause):
    (tmp_path / "stop_visits.csv").write_text("mine")
    for name in files:
        (tmp_path / name).write_text("format = 1")
    with pytest.raises(tj.InputError, match=cause):
        Recorder(tmp_path, route())
    assert (tmp_path / "stop_visits.csv").read_text() == "mine"


def test_a_trip_that_is_renamed_as_it_pulls_in_has_its_last_visit():
    pulling_in = [message(NOW + 30 * i, bus("a", km, "north9")) for i, km in enumerate((5.5, 5.75, 5.75))]
    (visit,) = tracker_after(*pulling_in, message(NOW + 70, bus("a", 6, "south12"))).visits
    assert (visit.stop, visit.track.line) == (6, 0) and NOW + 60 < visit.arrival <= NOW + 70
