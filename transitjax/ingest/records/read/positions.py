"""Archived vehicle positions, replayed through the live tracker to give stop visits."""

import datetime
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.files.tables import read_table
from transitjax.files.times import format_time
from transitjax.ingest.gtfs import import_gtfs
from transitjax.ingest.gtfs.feed import Feed, among
from transitjax.ingest.gtfs.listing import list_routes
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.cells import DAY, Cells
from transitjax.ingest.records.read.days import EPOCH
from transitjax.ingest.records.read.sources import Found
from transitjax.live import require_extra
from transitjax.scenario.arrays.build import build_network
from transitjax.scenario.schema.description import Scenario

if TYPE_CHECKING:
    from transitjax.live.feed.message import Message

MAX_POSITIONS = 2_000_000
LONGEST_INTERVAL_S = 300
"""Between reports that are further apart, the tracker has lost the bus."""

_POLL_S, _FINE_INTERVAL_S = 30, 60
_MOST_BUSES = 500
# Positions this long before the window and after it are replayed too, for the trips that lead and that end later.
_BEFORE_S, _AFTER_S = 3600, 4 * 3600
_STATUSES = ("INCOMING_AT", "STOPPED_AT", "IN_TRANSIT_TO")


def write_visits(
    tables: Sequence[Found],
    feed: Path,
    folder: Path,
    account: Account,
    *,
    window: tuple[float, float] | None,
    day_first: bool | None,
) -> str:
    """Write the visits that these positions show into an empty folder, as TIDES. Return the feed's time zone."""
    require_extra()
    from transitjax.live.tracking.recording import Recorder
    from transitjax.live.tracking.tracker import Tracker

    published = Feed(feed)
    if published.zone is None:
        raise InputError(f"{feed}: agency.txt gives no known time zone, which positions need; add agency_timezone")
    positions = _read(tables, published.zone.key, day_first, account)
    given, names = positions.height, some([table.source for table in tables], 3)
    positions = _usable(positions, window, names, account)
    interval = _usual_interval(positions, names)
    scenario = _import(published, positions, window)
    service = np.asarray(build_network(scenario).stops.all.usual_dwell, float)
    tracker = Tracker(scenario, service, _MOST_BUSES, longest_gap_s=min(max(120, 2 * interval), LONGEST_INTERVAL_S))
    recorder, unplaced, visits = Recorder(folder, scenario), Counter[str](), 0
    for message in _messages(positions):
        tracker.take(message)
        recorder.write(tracker.visits)
        visits += len(tracker.visits)
        reasons = (tracker.reasons[report.vehicle] for report in message.reports)
        unplaced.update(_without_particulars(reason) for reason in reasons if reason)
    why = "; ".join(f"{count:,} because {reason}" for reason, count in unplaced.most_common(4))
    if not visits:
        raise InputError(f"{names}: no bus could be followed along a line of {feed} ({why}); give that day's feed")
    account.notes.append(
        f"{positions.height:,} of {given:,} positions, about {interval:.0f} s apart, gave {visits:,} visits, whose "
        f"times are interpolated. Not under way on a line were {unplaced.total():,}{': ' * bool(why)}{why}"
    )
    if unplaced.total() > positions.height / 2:
        warn(f"{names}: most positions could not be placed on a line of {feed} ({why}); is it that day's feed?")
    return published.zone.key


def _without_particulars(reason: str) -> str:
    return " ".join("N" if any(map(str.isdigit, word)) else word for word in reason.split())


def _read(tables: Sequence[Found], zone: str, day_first: bool | None, account: Account) -> pl.DataFrame:
    frames, room = [], MAX_POSITIONS
    for found in tables:
        table = read_table(found.source, (), columns=found.columns, max_rows=MAX_POSITIONS)
        if (room := room - table.frame.height) < 0:
            raise InputError(f"{found.source}: the positions are past the limit of {MAX_POSITIONS:,} rows; use fewer")
        cells = Cells(table, account, day_first, zone)
        day, clock, instant = cells.instants("actual_arrival_time")
        status = cells.text("status").str.to_uppercase().replace(dict(zip("012", _STATUSES, strict=True)))
        columns = {
            "vehicle": cells.text("vehicle_id"),
            "time": instant,
            "day": day,
            "clock": clock,
            "trip": cells.text("trip_id_performed"),
            "route": cells.text("route_id"),
            "direction": cells.text("direction_id").str.extract("^([01])$"),
            "start_s": cells.stamps("schedule_trip_start")[1],
            "start_date": cells.days().cast(pl.Date).dt.strftime("%Y%m%d"),
            "lat": cells.numbers("stop_lat"),
            "lon": cells.numbers("stop_lon"),
            "bearing": cells.numbers("bearing"),
            "speed": cells.numbers("speed"),
            "stop": cells.text("stop_id"),
            "sequence": cells.numbers("scheduled_stop_sequence").cast(pl.Int64, strict=False),
            "status": status.set(~status.is_in(_STATUSES).fill_null(False), _STATUSES[-1]),
        }
        frames.append(pl.DataFrame(columns))
    return pl.concat(frames)


def _usable(positions: pl.DataFrame, window: tuple[float, float] | None, names: str, account: Account) -> pl.DataFrame:
    """The positions to replay, in order of time."""
    on_earth = (
        (pl.col("lat").abs() <= 90) & (pl.col("lon").abs() <= 180) & ((pl.col("lat") != 0) | (pl.col("lon") != 0))
    )
    start, end = window or (0, DAY)
    tests = {
        "without a vehicle, a date and time, or a place": on_earth
        & pl.all_horizontal(pl.col("vehicle", "time").is_not_null()),
        "that repeat another": pl.struct("vehicle", "time").is_first_distinct(),
        "far from the window": (pl.col("clock") - start + _BEFORE_S) % DAY < end - start + _BEFORE_S + _AFTER_S,
    }
    for reason, wanted in tests.items():
        kept = positions.filter(wanted)
        if kept.is_empty():
            raise InputError(f"{names}: there are no positions but those {reason}; check the columns and the --window")
        account.ignore(f"positions {reason}", positions.height - kept.height)
        positions = kept
    return positions.sort("time", "vehicle")


def _usual_interval(positions: pl.DataFrame, names: str) -> float:
    interval = positions.select(pl.col("time").diff().over("vehicle").median()).item()
    if interval is None or interval >= LONGEST_INTERVAL_S:
        raise InputError(
            f"{names}: a vehicle's positions are {LONGEST_INTERVAL_S} s or more apart, which is past the limit for "
            "following it; export them more often"
        )
    if interval > _FINE_INTERVAL_S:
        warn(
            f"{names}: positions are about {interval:.0f} s apart, so the time between two is shared among the links "
            "passed. Single links then look steadier than they are, and trips up to that much longer"
        )
    return interval


def _import(feed: Feed, positions: pl.DataFrame, window: tuple[float, float] | None) -> Scenario:
    """The routes that the positions name, on their busiest day. The scenario knows the other days' trips too."""
    trips = feed.table("trips", "route_id trip_id").frame
    named = trips.filter(
        among("trip_id", positions["trip"].drop_nulls()) | among("route_id", positions["route"].drop_nulls())
    )
    day = positions["day"].mode().sort()[0]
    clock = positions.filter(day=day)["clock"].sort().gather([0, -1])
    start, end = window or (clock[0] // 60 * 60, clock[1] // 60 * 60 + 60)
    date = EPOCH + datetime.timedelta(day)
    # The import stands in for a map. What it assumes of passengers and times reaches no result.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        hours = f"{format_time(start)}-{format_time(end)}"
        running = list_routes(feed.path, date, hours, all_modes=named.height > 0)["route_id"]
        routes = [route for route in running if named.is_empty() or route in named["route_id"]]
        if not routes:
            raise InputError(f"{feed.path}: no route of the positions runs on {date} in {hours}; give that day's feed")
        return import_gtfs(feed.path, date=date, window=hours, routes=routes, transfer_share=0)


def _messages(positions: pl.DataFrame) -> Iterator["Message"]:
    """As a feed that is polled twice a minute would have shown them, with each vehicle's newest report."""
    from transitjax.live.feed.message import Message, Report, TripRef

    polled = positions.with_columns(
        pl.col("trip", "route", "direction", "start_date", "stop").fill_null(""),
        poll=(pl.col("time") / _POLL_S).ceil() * _POLL_S,
    )
    for (poll,), rows in polled.unique(["poll", "vehicle"], keep="last", maintain_order=True).group_by(
        "poll", maintain_order=True
    ):
        reports = tuple(
            Report(
                vehicle=row["vehicle"],
                time=row["time"],
                trip=TripRef(
                    trip=row["trip"],
                    route=row["route"],
                    direction=row["direction"],
                    start_time="" if row["start_s"] is None else f"{format_time(row['start_s'])}:00"[:8],
                    start_date=row["start_date"],
                ),
                position=(row["lat"], row["lon"]),
                bearing=row["bearing"],
                stop=row["stop"],
                sequence=row["sequence"],
                status=row["status"],
                speed=row["speed"],
            )
            for row in rows.iter_rows(named=True)
        )
        yield Message(source="the positions", time=poll, reports=reports, updates=(), whole=True)
