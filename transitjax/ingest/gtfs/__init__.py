"""From a GTFS feed to a scenario."""

import datetime
from collections.abc import Sequence
from pathlib import Path

from transitjax.errors import InputError
from transitjax.ingest.gtfs.assumed import USUAL_LAYOVER_S, Assumed
from transitjax.ingest.gtfs.describe import describe
from transitjax.ingest.gtfs.feed import Feed, note
from transitjax.ingest.gtfs.patterns import Pattern
from transitjax.ingest.gtfs.routes import choose_routes, read_routes
from transitjax.ingest.gtfs.service import read_service
from transitjax.ingest.gtfs.timetable import When
from transitjax.scenario.schema.description import Scenario
from transitjax.scenario.schema.parts import STREET_LIMITS, Passengers
from transitjax.scenario.schema.provenance import keeps_warnings
from transitjax.scenario.schema.record import RecordError


@keeps_warnings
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
    timed_share: float | None = None,
    min_layover_s: float = USUAL_LAYOVER_S,
    chain_trips: bool = False,
    hold_everywhere: bool = False,
    faster_kmh: float = 0,
    all_modes: bool = False,
    encoding: str | None = None,
    ridership: str | Path | None = None,
) -> Scenario:
    """The scenario of some `routes` (ids, short names or "all") of a GTFS zip or folder, in a window of the day.

    `window` is like "07:00-09:00".
    GTFS has no demand and no spread. The options stand in for them, and the scenario's `assumptions` say so.
    `passengers_per_hour` is for each line; without it, every trip gets 40 passengers. Lines connect where their
    stops are within `walk_m`. Without a `timed_share`, it follows the headway. `chain_trips` makes blocks for trips
    that have none. `ridership` is a table of boardings by stop and route, or a GTFS-ride feed, which replaces the
    assumed passengers on the lines that it counts. Whatever is left out is reported as a warning.
    """
    when = When.parse(date, window)
    assumed = Assumed(
        passengers_per_hour=passengers_per_hour,
        transfer_share=transfer_share,
        running_cv=running_cv,
        dispatch_sd_s=dispatch_sd_s,
        capacity=capacity,
        walk_m=walk_m,
        timed_share=timed_share,
        min_layover_s=min_layover_s,
        chain_trips=chain_trips,
        hold_everywhere=hold_everywhere,
        faster_kmh=faster_kmh,
    )
    tables = Feed(Path(feed), encoding)
    chosen = choose_routes(read_routes(tables), routes, all_modes)
    service = read_service(tables, chosen, when)
    if tables.zone is None:
        note(f"{feed}/agency.txt gives no known time zone; for live advice, add timezone to scenario.toml")
    try:
        return Scenario(
            name=f"{tables.path.absolute().stem} {when.date}",
            start=when.start,
            end=when.end,
            timezone=None if tables.zone is None else tables.zone.key,
            passengers=Passengers(choice="first-bus"),
            control=STREET_LIMITS.replace(faster_kmh=faster_kmh),
            **describe(tables, chosen, service, assumed, None if ridership is None else Path(ridership)),
        )
    except RecordError as error:
        raise InputError(f"{feed}: these routes make no valid scenario: {_in_words(error, service.lines)}") from None


def _in_words(error: RecordError, lines: list[Pattern]) -> str:
    match error.place:
        case ("lines", int(line), "stops", int(stop), column):
            return f"line {lines[line].name}, stop {lines[line].stops[stop]!r:.60}, {column}: {error.fault}"
        case ("lines", int(line), *rest):
            return f"line {lines[line].name:.60}, {rest[-1]}: {error.fault}"
    return error.fault
