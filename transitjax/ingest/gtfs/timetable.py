"""The trips of some routes on a date, and when each leaves."""

import datetime
from typing import NamedTuple

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import ROW, TextTable
from transitjax.files.dates import parse_date
from transitjax.files.times import format_time, parse_window
from transitjax.ingest.gtfs.calendar import Calendar
from transitjax.ingest.gtfs.feed import ID_ADVICE, Feed, among, check_known, counted, note, some

DAY = 24 * 3600
MARGIN = 2 * 3600
"""Trips this near the window are kept: they set the scene for the measured ones, and a live feed names them."""
MAX_EXPANDED_TRIPS = 10_000_000
BLANK_START_S = 60
_FREQUENCIES = "trip_id start_time end_time headway_secs"


class When(NamedTuple):
    date: datetime.date
    start: float
    end: float

    @classmethod
    def parse(cls, date: str | datetime.date, window: str) -> "When":
        try:
            day = parse_date(str(date))
        except ValueError as error:
            raise InputError(f"date: {error}") from None
        if not 1900 < day.year < 9999:
            raise InputError(f"date: {day} is outside any feed; write it like 2019-05-14")
        try:
            return cls(day, *parse_window(str(window)))
        except ValueError as error:
            raise InputError(f"window: {error}") from None

    def __str__(self) -> str:
        return f"{self.date} {format_time(self.start)}-{format_time(self.end)}"

    def shift(self, days: int, zone: datetime.tzinfo | None) -> float:
        """From this date's clock to another's. GTFS counts from noon less 12 h, which differs when clocks change."""
        noons = [
            datetime.datetime.combine(self.date + datetime.timedelta(day), datetime.time(12), zone or datetime.UTC)
            for day in (0, days)
        ]
        return noons[1].timestamp() - noons[0].timestamp()

    def inside(self, margin: float = 0) -> pl.Expr:
        return pl.col("departure").is_between(max(0, self.start - margin), self.end + margin, closed="left")


def read_trips(feed: Feed, calendar: Calendar, routes: pl.DataFrame, when: When) -> tuple[pl.DataFrame, ...]:
    """A row for each trip and service day: of these routes, and of the others. Then these routes' trips of any day.

    `shift` puts a trip's times on the date's clock: yesterday's 24:30 is 00:30.
    """
    days = range(-1, 1 + int((when.end + MARGIN) // DAY))
    running = pl.DataFrame(
        [
            (service, when.shift(day, feed.zone))
            for day in days
            for service in calendar.services(when.date + datetime.timedelta(day))
        ],
        schema={"service_id": pl.String, "shift": pl.Float64},
        orient="row",
    )
    if running.is_empty():
        raise _no_service(feed, calendar, when)
    everything = feed.table("trips", "route_id service_id trip_id", "direction_id shape_id block_id")
    _warn_of_unknown_routes(feed, everything)
    keep = among("route_id", routes["route_id"]) | pl.col("route_id").is_null()
    table = everything.where(keep)
    table.require("route_id", "service_id", "trip_id")
    for (asked,), named in routes.group_by("asked", maintain_order=True):
        if table.frame.filter(among("route_id", named["route_id"])).is_empty():
            raise InputError(f"{table.name}: there is no trip of {asked}; choose another route, {ID_ADVICE}")
    table.ids("trip_id")
    undated = table.frame.filter(~among("service_id", calendar.every_service))
    if undated.height == table.frame.height:
        check_known(table, "service_id", calendar.every_service, "either calendar file")
    if undated.height:
        services = some(undated["service_id"].unique(maintain_order=True))
        note(f"{table.name}: left out {counted(undated.height, 'trip')} whose service is in no calendar ({services})")
    # A table that has been through pandas has 1.0 for 1.
    listed = everything.frame.with_columns(pl.col("direction_id").str.replace(r"^([01])[.,]0+$", "${1}"))
    trips = listed.join(running, on="service_id", maintain_order="left_right")
    trips = trips.unique(["trip_id", "shift"], keep="first", maintain_order=True)
    # A block lasts one service day.
    day = (pl.col("shift") / DAY).round().cast(pl.Int64)
    block = pl.when(day == 0).then("block_id").otherwise(pl.format("{} (day {})", "block_id", day))
    trips = trips.with_columns(block=block).drop(ROW, "service_id", "block_id")
    return trips.filter(keep), trips.filter(~keep), listed.filter(keep)


def _warn_of_unknown_routes(feed: Feed, trips: TextTable) -> None:
    unknown = trips.frame.filter(~among("route_id", feed.table("routes", "route_id").frame["route_id"]))["route_id"]
    if unknown.len():
        note(
            f"{trips.name}: left out {counted(unknown.len(), 'trip')} whose route is not in routes.txt "
            f"({some(unknown.unique(maintain_order=True))}); add it there, {ID_ADVICE}"
        )


def check_served(feed: Feed, calendar: Calendar, when: When, leaving: pl.DataFrame, what: str) -> None:
    """Refuse a window in which none of these departures falls, and say when they do run."""
    if leaving.filter(when.inside()).height:
        return
    if not calendar.services(when.date):
        raise _no_service(feed, calendar, when)
    times = leaving.filter(pl.col("shift") == 0)["departure"].sort()
    if times.is_empty():
        raise InputError(
            f"{feed.path}: there is no trip of {what} on {when.date}; "
            f"choose another date from {calendar.first} to {calendar.last}"
        )
    raise InputError(
        f"{feed.path}: there is no trip of {what} in {when}, though that day has {counted(times.len(), 'trip')}, "
        f"the first at {format_time(times[0])} and the last at {format_time(times[-1])}; choose another window"
    )


def _no_service(feed: Feed, calendar: Calendar, when: When) -> InputError:
    return InputError(f"{feed.path}: nothing runs on {when.date}; {calendar.advice(when.date)}")


def first_times(time: str) -> list[pl.Expr]:
    """`first_time` and `blank_start`, from a trip's calls in order."""
    blank = pl.col(time).first().is_null()
    first = pl.col(time).drop_nulls().first() - BLANK_START_S * blank.cast(pl.Float64)
    return [first.alias("first_time"), blank.alias("blank_start")]


def departures(feed: Feed, trips: pl.DataFrame) -> pl.DataFrame:
    """`trips`, which has their `first_times`, with a `departure` on the date's clock and repeats expanded."""
    table = feed.table_if_any("frequencies", _FREQUENCIES, "exact_times", keep=among("trip_id", trips["trip_id"]))
    single = trips.filter(~among("trip_id", table.frame["trip_id"]))
    trip_ids = single.unique("trip_id", maintain_order=True)
    if (untimed := trip_ids.filter(pl.col("first_time").is_null())["trip_id"]).len():
        note(f"left out {counted(untimed.len(), 'trip')} with no times at all ({some(untimed)})")
    if (late := trip_ids.filter("blank_start", pl.col("first_time").is_not_null())["trip_id"]).len():
        note(
            f"the first stop has no time on {counted(late.len(), 'trip')} ({some(late)}); "
            f"it is taken as {BLANK_START_S} s before the first time that is stated"
        )
    single = single.with_columns(departure=pl.col("first_time") + pl.col("shift"), exact=True).drop_nulls("departure")
    return pl.concat([single, _expand(table, trips)]).sort("departure", "trip_id")


def _expand(table: TextTable, trips: pl.DataFrame) -> pl.DataFrame:
    """A departure every `headway_secs` from `start_time`, up to but not at `end_time`."""
    table.require(*_FREQUENCIES.split())
    start, end, headway = table.times("start_time"), table.times("end_time"), table.numbers("headway_secs")
    for index in (headway.fill_null(0) < 1).arg_true():
        raise table.refuse(index, "headway_secs", "must be 1 or more; give the seconds between departures")
    # A period that ends at midnight is often written as ending at 00:00.
    count = (
        ((end + (end < start).cast(pl.Float64) * DAY - start) / headway)
        .ceil()
        .fill_null(0)
        .clip(0, MAX_EXPANDED_TRIPS + 1)
    )
    periods = pl.DataFrame({"trip_id": table.frame["trip_id"], "start": start, "headway": headway, "count": count})
    periods = periods.with_columns(exact=table.integers("exact_times").eq_missing(1))
    periods = trips.join(periods.filter(pl.col("count") > 0), on="trip_id")
    if periods["count"].sum() > MAX_EXPANDED_TRIPS:
        raise InputError(f"{table.name}: it expands past the limit of {MAX_EXPANDED_TRIPS:,} trips; name fewer routes")
    repeats = periods.with_columns(repeat=pl.int_ranges(pl.col("count").cast(pl.Int64))).explode("repeat")
    departure = pl.col("start") + pl.col("repeat") * pl.col("headway") + pl.col("shift")
    # One block id cannot name all the vehicles of a trip that repeats.
    repeats = repeats.with_columns(block=pl.lit(None, pl.String))
    return repeats.select(*trips.columns, departure=departure, exact="exact").unique(["trip_id", "departure"])
