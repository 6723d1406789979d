"""Archived vehicle positions, of buses whose motion is known, give back their trips."""

import datetime

import numpy as np
import polars as pl
import pytest
from pytest import approx

import transitjax as tj
from tests.gtfs_feed import KM, small_feed, write_feed
from tests.records import links
from tests.test_spoilt_records import calibrated
from transitjax.ingest.records.read import positions as archive

MIDNIGHT = datetime.datetime(2019, 5, 14, tzinfo=datetime.timezone(datetime.timedelta(hours=1))).timestamp()
ARRIVALS_S = np.array([0, 150, 330, 600, 840])
"""At A1 to A5. The timetable has 720 s for the trip."""
FLATTENED = {
    "vehicle_id": "vehicle.vehicle.id",
    "trip_id": "vehicle.trip.trip_id",
    "timestamp": "vehicle.timestamp",
    "latitude": "vehicle.position.latitude",
    "longitude": "vehicle.position.longitude",
}


def positions(every_s):
    rows = [
        (f"bus{start}", f"e{start}", MIDNIGHT + 60 * start + at, 0.0, 9 + KM * np.interp(at, ARRIVALS_S, range(5)))
        for start in range(410, 490, 10)
        for at in range(-3 * every_s + start % 7 * every_s // 7, ARRIVALS_S[-1] + 2 * every_s, every_s)
    ]
    return pl.DataFrame(rows, list(FLATTENED), orient="row")


@pytest.fixture
def gtfs(tmp_path):
    return write_feed(small_feed(), tmp_path / "gtfs.zip")


@pytest.mark.parametrize("every_s", [20, 150])
def test_positions_give_the_trips_that_made_them(every_s, gtfs):
    result, warned = calibrated(positions(every_s), feed=gtfs, window="07:00-08:00")
    (line,) = result.scenario.lines
    assert [trip.trip for trip in line.trips] == [f"e{start}" for start in range(410, 490, 10)]
    assert [stop.scheduled_s for stop in line.stops] == [0, 120, 300, 480, 720]
    dwell = 5 * 4 + 2.5 * 40 + 1.5 * 24  # The assumed passengers, of whom 16 ride to the end.
    assert sum(links(line)) + dwell == approx(ARRIVALS_S[-1] + every_s / 2, abs=30 + every_s / 2)
    assert np.argmax(links(line)) == 2 or every_s > 60
    assert ("150 s apart" in warned) == (every_s == 150) and bool(warned) == (every_s == 150)


@pytest.mark.slow
def test_flattened_messages_and_local_times_read_alike_with_the_feed_beside_them(gtfs, tmp_path):
    expected = calibrated(positions(20), feed=gtfs, window="07:00-08:00")[0].scenario
    local = ((pl.col("timestamp") + 3600) * 1000).cast(pl.Int64).cast(pl.Datetime("ms"))
    positions(20).with_columns(local).rename(FLATTENED).reverse().write_csv(tmp_path / "archive.csv")
    assert calibrated(tmp_path, window="07:00-08:00")[0].scenario == expected


@pytest.mark.slow
def test_positions_that_cannot_be_used_are_refused_with_the_reason(gtfs, monkeypatch):
    far_away = positions(60).with_columns(latitude=40.0)
    for rows, feed, message in (
        (positions(60), None, "add --feed"),
        (positions(400), gtfs, "300 s or more apart"),
        (far_away, gtfs, "no bus could be followed"),
    ):
        with pytest.raises(tj.InputError, match=message):
            calibrated(rows, feed=feed, window="07:00-08:00")
    monkeypatch.setattr(archive, "MAX_POSITIONS", 100)
    with pytest.raises(tj.InputError, match="past the limit of 100 rows"):
        calibrated(positions(20), feed=gtfs)
