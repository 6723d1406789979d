"""A feed's routes by frequency, from one pass over `stop_times.txt` that keeps only the ends of each trip."""

import datetime
from pathlib import Path

import polars as pl

from transitjax.ingest.gtfs.calendar import Calendar
from transitjax.ingest.gtfs.feed import Feed, among, counted, note
from transitjax.ingest.gtfs.routes import of_modes, read_routes
from transitjax.ingest.gtfs.timetable import When, check_served, departures, first_times, read_trips

_PENDING_ROWS = 1_000_000


def list_routes(
    path: Path, date: str | datetime.date, window: str, *, all_modes: bool = False, encoding: str | None = None
) -> pl.DataFrame:
    """`route_id`, `short_name`, `long_name`, `trips` in the window and `headway_s`, the most frequent first.

    The headway is that of the busiest pair of terminals: pooling directions and branches would flatter it.
    """
    when, feed = When.parse(date, window), Feed(path, encoding)
    routes, calendar = of_modes(read_routes(feed), all_modes), Calendar(feed)
    trips = read_trips(feed, calendar, routes.with_columns(asked=pl.lit("any route")), when)[0]
    ends = trip_ends(feed, trips["trip_id"])
    if bare := trips.filter(~among("trip_id", ends["trip_id"]))["trip_id"].n_unique():
        note(f"left out {counted(bare, 'trip')} with no rows in stop_times.txt")
    leaving = departures(feed, trips.join(ends, on="trip_id"))
    check_served(feed, calendar, when, leaving, "any route")
    counts = leaving.filter(when.inside()).group_by("route_id", "direction_id", "first_stop", "last_stop").len()
    totals = counts.group_by("route_id").agg(
        trips=pl.col("len").sum(), headway_s=(when.end - when.start) / pl.col("len").max()
    )
    listed = routes.select("route_id", "short_name", "long_name").join(totals, on="route_id")
    return listed.sort("headway_s", "trips", "route_id", descending=[False, True, False])


def trip_ends(feed: Feed, trips: pl.Series) -> pl.DataFrame:
    """These trips' `first_times`, `first_stop` and `last_stop`."""
    parts: list[pl.DataFrame] = []
    pending = 0
    for chunk in feed.chunks(
        "stop_times", "trip_id stop_id stop_sequence", "arrival_time departure_time", among("trip_id", trips)
    ):
        chunk = chunk.with_frame(chunk.frame.with_columns(sequence=chunk.integers("stop_sequence")))
        chunk = chunk.with_frame(_outermost(chunk.frame, pl.coalesce("departure_time", "arrival_time")))
        time = chunk.times("departure_time").fill_null(chunk.times("arrival_time"))
        # Adding nothing copies the text, which would otherwise hold its whole block in memory.
        parts.append(chunk.frame.select(pl.col("trip_id", "stop_id") + "", "sequence", time=time))
        pending += parts[-1].height
        # In a file that is not sorted by trip, every block has ends of its own for most trips.
        if pending > _PENDING_ROWS + parts[0].height:
            parts, pending = [_outermost(pl.concat(parts), pl.col("time"))], 0
    return (
        pl.concat(parts)
        .sort("sequence")
        .group_by("trip_id")
        .agg(*first_times("time"), first_stop=pl.first("stop_id"), last_stop=pl.last("stop_id"))
    )


def _outermost(calls: pl.DataFrame, time: pl.Expr) -> pl.DataFrame:
    """Each trip's first and last calls, and its first with a time."""
    sequence = pl.col("sequence")
    ends = (sequence.min(), sequence.max(), pl.when(time.is_not_null()).then(sequence).min())
    return calls.filter(pl.any_horizontal(sequence == end.over("trip_id") for end in ends))
