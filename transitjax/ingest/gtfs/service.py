"""The trips of a feed that become lines, and the others that share their vehicles."""

import datetime
from typing import NamedTuple

import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.calendar import Calendar
from transitjax.ingest.gtfs.calls import read_calls, read_stop_times
from transitjax.ingest.gtfs.every_day import EveryDay, note_no_other_days
from transitjax.ingest.gtfs.feed import Feed, among, counted, note, some
from transitjax.ingest.gtfs.lines import stops_of
from transitjax.ingest.gtfs.listing import trip_ends
from transitjax.ingest.gtfs.patterns import Pattern, describe_trips, find_lines
from transitjax.ingest.gtfs.timetable import MARGIN, When, check_served, departures, first_times, read_trips


class Service(NamedTuple):
    lines: list[Pattern]
    stops: list[pl.DataFrame]
    others: pl.DataFrame
    """What `follow_blocks` takes."""
    every_day: EveryDay | None
    date: datetime.date
    whole_day: pl.LazyFrame
    """The routes' calls on the date at any hour, each with its trip's route, direction and `departure`."""


def read_service(feed: Feed, routes: pl.DataFrame, when: When) -> Service:
    calendar = Calendar(feed)
    trips, elsewhere, on_any_day = read_trips(feed, calendar, routes, when)
    try:
        every_day = EveryDay(calendar, on_any_day, stop_times := read_stop_times(feed, on_any_day["trip_id"]))
    except InputError as error:
        # The rows of all days may be past a limit which those of this one are within.
        every_day, stop_times = None, read_stop_times(feed, trips["trip_id"])
        note_no_other_days(error)
    calls, stops = read_calls(feed, stop_times, trips["trip_id"])
    trips = trips.join(calls.group_by("trip_id").agg(first_times("departure")), on="trip_id")
    leaving = departures(feed, trips.join(describe_trips(calls), on="trip_id"))
    # Where no trip of a route allows a journey, the feed misuses the columns.
    leaving = leaving.with_columns(pl.col("carries") | ~pl.col("carries").any().over("route_id"))
    for (asked,), named in routes.group_by("asked", maintain_order=True):
        check_served(feed, calendar, when, leaving.filter("carries", among("route_id", named["route_id"])), asked)
    whole_day = _calls_of_the_day(leaving, calls)
    leaving = leaving.filter(when.inside(MARGIN)).join(routes.select("route_id").with_row_index(), on="route_id")
    leaving = leaving.sort("index", "direction_id", "departure", "trip_id")
    empty = leaving.filter(~pl.col("carries"))
    if empty.height:
        note(
            f"left out {counted(empty.height, 'trip')} that nobody may ride ({some(empty['trip_id'])}); "
            "within a block, they still take their vehicle's time"
        )
    lines = find_lines(leaving.filter("carries"), calls, when)
    columns = ["block", "departure", "duration", "carries"]
    others = [empty.drop_nulls("block").select(columns)]
    if (sharing := elsewhere.filter(among("block", leaving["block"].drop_nulls()))).height:
        sharing = sharing.join(trip_ends(feed, sharing["trip_id"]), on="trip_id").drop_nulls("first_time")
        timed = sharing.with_columns(departure=pl.col("first_time") + pl.col("shift"), duration=0.0, carries=True)
        others.append(timed.filter(when.inside(MARGIN)).select(columns))
    return Service(lines, [stops_of(line, stops) for line in lines], pl.concat(others), every_day, when.date, whole_day)


def _calls_of_the_day(leaving: pl.DataFrame, calls: pl.DataFrame) -> pl.LazyFrame:
    """Nobody `boards` at a trip's last `place`, or `alights` at its first."""
    place = pl.int_range(pl.len()).over("trip_id")
    served = calls.lazy().select(
        "trip_id",
        "stop_id",
        place=place,
        boards=pl.col("boards") & (place < pl.len().over("trip_id") - 1),
        alights=pl.col("alights") & (place > 0),
    )
    trips = leaving.lazy().filter("carries", pl.col("shift") == 0)
    return trips.select("route_id", "direction_id", "trip_id", "departure").join(served, on="trip_id")
