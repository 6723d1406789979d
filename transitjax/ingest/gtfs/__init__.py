"""From a GTFS feed to a scenario."""

import contextlib
import datetime
import zoneinfo
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.ingest.gtfs.assumed import Assumed
from transitjax.ingest.gtfs.calendar import Calendar
from transitjax.ingest.gtfs.calls import read_calls
from transitjax.ingest.gtfs.demand import assume_demand, service_times
from transitjax.ingest.gtfs.distances import DETOUR
from transitjax.ingest.gtfs.feed import Feed, among, counted, note
from transitjax.ingest.gtfs.lines import headway_of, link_lengths, make_line, stops_of
from transitjax.ingest.gtfs.patterns import Pattern, find_lines
from transitjax.ingest.gtfs.routes import choose_routes, read_routes
from transitjax.ingest.gtfs.running import running_times
from transitjax.ingest.gtfs.timetable import MARGIN, When, check_served, departures, first_times, read_trips
from transitjax.ingest.gtfs.transfers import Calling, find_transfers
from transitjax.scenario.checks import MAX_LINES
from transitjax.scenario.description import Scenario
from transitjax.scenario.record import RecordError


def import_gtfs(
    feed: str | Path,
    *,
    date: str | datetime.date,
    window: str,
    routes: str | Sequence[str],
    passengers_per_hour: float | None = None,
    transfer_share: float = 0.12,
    running_cv: float = 0.23,
    dispatch_sd_s: float = 30,
    capacity: int = 80,
    walk_m: float = 250,
    all_modes: bool = False,
    encoding: str | None = None,
) -> Scenario:
    """The scenario of some `routes` (ids or short names) of a GTFS zip or folder, in a `window` like "07:00-09:00".

    GTFS has no demand and no spread. The options stand in for them, and the scenario's `assumptions` say so.
    `passengers_per_hour` is for each line; without it, every trip gets 40 passengers. Lines connect where their
    stops are within `walk_m`. Whatever is merged or left out is reported as a warning.
    """
    when = When.parse(date, window)
    assumed = Assumed(
        passengers_per_hour=passengers_per_hour,
        transfer_share=transfer_share,
        running_cv=running_cv,
        dispatch_sd_s=dispatch_sd_s,
        capacity=capacity,
        walk_m=walk_m,
    )
    tables = Feed(Path(feed), encoding)
    chosen = choose_routes(read_routes(tables), routes, all_modes)
    lines, stops, left_out = _read_lines(tables, chosen, when)
    fields, guessed = _describe(tables, chosen, lines, stops, when, assumed)
    assumptions = assumed.sentences(fields["demand"])
    if guessed:
        assumptions.append(f"distances: {DETOUR:g} times the straight line on {counted(guessed, 'link')}")
    if left_out:
        assumptions.append(f"service: without {counted(left_out, 'trip')} on rare stop patterns")
    try:
        return Scenario(
            name=f"{tables.path.absolute().stem} {when.date}",
            start=when.start,
            end=when.end,
            timezone=_timezone(tables),
            assumptions=tuple(assumptions),
            **fields,
        )
    except RecordError as error:
        raise InputError(f"{feed}: these routes make no valid scenario: {_in_words(error, lines)}") from None


def _read_lines(feed: Feed, routes: pl.DataFrame, when: When) -> tuple[list[Pattern], list[pl.DataFrame], int]:
    calendar = Calendar(feed)
    trips = read_trips(feed, calendar, routes, when)
    calls, stops = read_calls(feed, trips["trip_id"])
    leaving = departures(feed, trips.join(calls.group_by("trip_id").agg(first_times("departure")), on="trip_id"))
    for (asked,), named in routes.group_by("asked", maintain_order=True):
        check_served(feed, calendar, when, leaving.filter(among("route_id", named["route_id"])), asked)
    leaving = leaving.filter(when.inside(MARGIN)).join(routes.select("route_id").with_row_index(), on="route_id")
    leaving = leaving.sort("index", "direction_id", "departure", "trip_id")
    lines, left_out = find_lines(leaving, calls.filter(among("trip_id", leaving["trip_id"])), when)
    if len(lines) > MAX_LINES:
        raise InputError(f"these routes make {len(lines):,} lines, past the limit of {MAX_LINES}; name fewer")
    return lines, [stops_of(line, stops) for line in lines], left_out


def _describe(
    feed: Feed, routes: pl.DataFrame, lines: list[Pattern], stops: list[pl.DataFrame], when: When, assumed: Assumed
) -> tuple[dict[str, Any], int]:
    """The scenario's `lines` and `demand`, and how many links' lengths are guessed."""
    about = [routes.row(by_predicate=pl.col("route_id") == line.route, named=True) for line in lines]
    labels = [route["short_name"] or route["long_name"] or route["route_id"] for route in about]
    calling = [
        Calling(route["route_id"], f"{route['agency_id']} {label}", own)
        for route, label, own in zip(about, labels, stops, strict=True)
    ]
    headways = [headway_of(line, when) for line in lines]
    lengths, guessed = link_lengths(feed, lines, stops)
    transfers = find_transfers(feed, calling, assumed.walk_m)
    per_hour = np.array([assumed.per_hour(headway) for headway in headways])
    demand = assume_demand([line.name for line in lines], calling, per_hour, transfers, assumed.transfer_share)
    service = service_times(demand, {line.name: len(line.stops) for line in lines}, headways)
    described = []
    for i, line in enumerate(lines):
        links = np.array([lengths[i], running_times(line, lengths[i], service[i][:-1], about[i]["bus"])])
        described.append(make_line(line, labels[i], stops[i], headways[i], links, assumed))
    return {"lines": described, "demand": demand}, guessed


def _timezone(feed: Feed) -> str | None:
    """All agencies of a feed have the same one."""
    table = feed.table_if_any("agency", "", "agency_timezone")
    for name in table.frame["agency_timezone"].drop_nulls().head(1):
        with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            return zoneinfo.ZoneInfo(name).key
    note(f"{table.name} gives no known time zone; for live advice, add timezone to scenario.toml")
    return None


def _in_words(error: RecordError, lines: list[Pattern]) -> str:
    match error.place:
        case ("lines", int(line), "stops", int(stop), column):
            return f"line {lines[line].name}, stop {lines[line].stops[stop]!r:.60}, {column}: {error.fault}"
        case ("lines", int(line), *rest):
            return f"line {lines[line].name:.60}, {rest[-1]}: {error.fault}"
    return error.fault
