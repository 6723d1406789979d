"""The trips of the imported routes on every day and at every hour, for live advice."""

import warnings
from typing import Any, NamedTuple

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import TextTable
from transitjax.ingest.gtfs.calendar import Calendar
from transitjax.ingest.gtfs.calls import read_calls
from transitjax.ingest.gtfs.feed import Feed, note
from transitjax.ingest.gtfs.lines import Roads
from transitjax.ingest.gtfs.timetable import DAY, departures, first_times
from transitjax.scenario.storage.live_timetable import LiveTimetable, StopPattern


class EveryDay(NamedTuple):
    calendar: Calendar
    trips: pl.DataFrame
    stop_times: TextTable


def note_no_other_days(error: InputError) -> None:
    note(f"live advice will know only the trips in and around the window: {error}")


def live_timetable(feed: Feed, every_day: EveryDay, roads: Roads) -> str | None:
    """A fault in another day's rows does not refuse the import."""
    try:
        # What is left out has been said of the imported day, and live advice names any trip that it does not know.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return _timetable(feed, every_day, roads).as_text()
    except InputError as error:
        note_no_other_days(error)
        return None


def _timetable(feed: Feed, every_day: EveryDay, roads: Roads) -> LiveTimetable:
    calendar, trips, stop_times = every_day
    calls, stops = read_calls(feed, stop_times, trips["trip_id"])
    place, served = pl.int_range(pl.len()), pl.col("boards") | pl.col("alights")
    time = pl.when(place == pl.len() - 1).then("arrival").otherwise("departure")
    by_trip = calls.group_by("trip_id").agg(
        *first_times("departure"),
        "stop_id",
        "sequence",
        passed=place.filter(~served),
        times=time,
        waits=((time - pl.col("arrival")) % DAY).fill_null(0).round(),
        served=served.any(),
    )
    trips = trips.unique(["trip_id", "service_id"], keep="first").join(by_trip, on="trip_id")
    # Where no trip of a route serves a stop, the feed misuses the columns.
    trips = trips.filter(pl.col("served") | ~pl.col("served").any().over("route_id")).drop_nulls("first_time")
    starts = departures(feed, trips.select("trip_id", "first_time", "blank_start", block="block_id", shift=0.0))
    starts = starts.group_by("trip_id").agg(pl.col("departure").round().unique().sort(), pl.col("block").min())
    columns = ["trip_id", "service_id", "block", "departure", "first_time", "times", "waits", "served"]
    rows = trips.join(starts, on="trip_id").sort("trip_id", "service_id")

    patterns: dict[tuple[object, ...], int] = {}
    timings: dict[tuple[Any, ...], int] = {}
    listed = []
    for row in rows.select(*columns, "route_id", "direction_id", "stop_id", "sequence", "passed").iter_rows():
        trip, service, block, leaving, first, times, waits, serves, route, direction, ids, numbers, passed = row
        key = route, direction, tuple(ids), tuple(numbers), tuple(passed if serves else ())
        # Some feeds go from 23:59 to 00:01.
        own = tuple(None if at is None else round(at - first + DAY * (at < first - DAY / 2)) for at in times)
        timing = timings.setdefault((patterns.setdefault(key, len(patterns)), own, tuple(waits)), len(timings))
        listed.append((trip, service, timing, block, leaving))
    fields: dict[str, Any] = {
        "first": calendar.first,
        "last": calendar.last,
        "services": calendar.days_of(rows["service_id"]),
        "stations": dict(stops.drop_nulls("station").sort("stop_id").select("stop_id", "station").rows()),
        "patterns": [dict(zip(StopPattern.model_fields, key, strict=True)) for key in patterns],
        "timings": [timing[:2] for timing in timings],
        "waits": [
            (number, place, wait)
            for (*_, waits), number in timings.items()
            for place, wait in enumerate(waits)
            if 0 < wait < DAY / 2
        ],
        "trips": listed,
        "roads": [(*link, points.round(6).tolist()) for link, points in roads.items()],
    }
    return LiveTimetable(**fields)
