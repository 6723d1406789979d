"""Files of records in, one frame of stop visits out."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from transitjax.errors import InputError
from transitjax.files.tables import MAX_KEPT_ROWS, read_table
from transitjax.ingest.records.read.account import Account, some
from transitjax.ingest.records.read.cells import DAY, Cells
from transitjax.ingest.records.read.columns import STOPS, TIMES, TRIPS, chosen_columns
from transitjax.ingest.records.read.sources import Found, find_tables

_MOST_LATE_S = 3 * 3600


@dataclasses.dataclass(frozen=True)
class Records:
    visits: pl.DataFrame
    """`arrival` and `departure` are seconds after the midnight that begins `day`. No route or direction is ""."""
    unseen: pl.DataFrame
    """Day, route, direction and start of trips that ran and left no visits."""
    places: pl.DataFrame
    """Stop, name, lat and lon."""
    dated: bool
    """Days count from 1970. Otherwise they are mere numbers."""

    def days_with_trips(self, start: float, end: float) -> list[int]:
        """Once the visits have been assembled into trips."""
        return self.visits.filter(pl.col("first").is_between(start, end, "left"))["day"].unique().sort().to_list()


def read_records(
    paths: Sequence[Path], columns: Mapping[str, str], account: Account, day_first: bool | None, zone: str | None
) -> Records:
    frames: dict[str, list[pl.DataFrame]] = {"visits": [], "trips": [], "stops": []}
    dated = set()
    tables = find_tables(paths, chosen_columns(columns), account)
    for found in tables:
        table = read_table(found.source, (), columns=found.columns)
        cells = Cells(table, account, day_first, zone)
        if found.kind == "stops":
            frames["stops"].append(_places(cells, cells.text("stop_id")))
        elif found.kind == "trips":
            frames["trips"].append(_trips(cells))
        elif table.frame.height:
            account.rows += table.frame.height
            if account.rows > MAX_KEPT_ROWS:
                raise InputError(f"{found.source}: the records are past the limit of {MAX_KEPT_ROWS:,} rows; use fewer")
            visits, has_dates = _visits(cells, found)
            dated.add(has_dates)
            frames["visits"].append(visits.drop("name", "lat", "lon"))
            frames["stops"].append(visits.select("stop", "name", "lat", "lon"))
    names = some([found.source for found in tables if found.kind == "visits"])
    if not frames["visits"]:
        raise InputError(f"{names}: there are no rows under the header; export the records again")
    if len(dated) > 1:
        raise InputError(f"{names}: some files have dates and some have none; give each a service_date column")
    _describe_columns(tables, account)
    visits, unseen = _with_routes(pl.concat(frames["visits"]), frames["trips"], account)
    places = (
        pl.concat(frames["stops"]).group_by("stop").agg(pl.col("name").drop_nulls().first(), pl.median("lat", "lon"))
    )
    return Records(visits, unseen, places, dated.pop())


def _describe_columns(tables: Sequence[Found], account: Account) -> None:
    """Say which headers were taken for what, so that a wrong guess shows."""
    for found in tables:
        guessed = [f"{ours}={theirs}" for ours, theirs in found.columns.items() if ours != theirs]
        note = f"columns of {found.kind}: {', '.join(guessed)}"
        if guessed and note not in account.notes:
            account.notes.append(note)


def _places(cells: Cells, stop: pl.Series) -> pl.DataFrame:
    columns = {"name": cells.text("stop_name"), "lat": cells.numbers("stop_lat"), "lon": cells.numbers("stop_lon")}
    lat, lon = pl.col("lat"), pl.col("lon")
    on_earth = (lat.abs() <= 90) & (lon.abs() <= 180) & ((lat != 0) | (lon != 0))
    return pl.DataFrame({"stop": stop, **columns}).with_columns(pl.when(on_earth).then(pl.col("lat", "lon")))


def _first_filled(cells: Cells, columns: Sequence[str], what: str) -> str:
    for column in columns:
        if cells.has(column):
            return column
    empty = next(column for column in columns if column in cells.table.headers)
    raise InputError(
        f"{cells.table.name}, column {cells.table.headers[empty]}: every cell is empty, so no row has {what}; "
        f"fill it in, or name another with --column {empty}=HEADER"
    )


def _visits(cells: Cells, found: Found) -> tuple[pl.DataFrame, bool]:
    """The file's visits, and whether their days are dates."""
    account = cells.account
    _first_filled(cells, TIMES, "a time")
    stop, trip = _first_filled(cells, STOPS, "a stop"), _first_filled(cells, TRIPS, "a trip")
    sequence = "trip_stop_sequence" if cells.has("trip_stop_sequence") else "scheduled_stop_sequence"
    if trip == "vehicle_id" and not cells.has(sequence) and not cells.has("direction_id"):
        raise InputError(
            f"{found.source}: a vehicle's trips cannot be told apart; add --column trip_id_performed=HEADER "
            f"or --column trip_stop_sequence=HEADER, with one of {some(found.headers, 60)}"
        )
    if stop in STOPS[2:]:
        account.notes.append(f"{found.source} names no stops, so their sequence numbers stand for them")
    times, dated = _times(cells)
    frame = pl.DataFrame(
        {
            "route": cells.text("route_id"),
            "direction": cells.text("direction_id"),
            "trip": cells.text(trip),
            "vehicle": cells.text("vehicle_id"),
            "block": cells.text("block_id"),
            "sequence": cells.numbers(sequence),
            "hold": cells.numbers("hold_s").fill_null(0).clip(0, 3600),
            "boarded": _count(cells, "boarding_1", "boarding_2"),
            "alighted": _count(cells, "alighting_1", "alighting_2"),
            "load": _count(cells, "departure_load"),
            "distance": cells.numbers("distance").clip(0, 1e12),
            "status": cells.text("schedule_relationship").str.to_lowercase(),
            "controller": cells.text("controller"),
            **times.to_dict(),
            **_places(cells, cells.text(stop)).to_dict(),
        }
    )
    if len(controllers := frame["controller"].drop_nulls().unique(maintain_order=True)) > 1:
        first = pl.col("controller") == controllers[0]
        frame = account.keep(frame, first, f"simulated under another controller than {controllers[0]}")
    for column, what in (("day", "a date"), ("trip", "a trip"), ("stop", "a stop")):
        frame = account.keep(frame, pl.col(column).is_not_null(), f"without {what}")
    # Whatever stands in the row of a stop whose data went missing, it was not measured.
    frame = frame.with_columns(
        pl.when(pl.col("status").ne_missing("missing")).then(pl.col("arrival", "departure", "boarded", "alighted")),
        by_vehicle=trip == "vehicle_id",
    )
    return frame.drop("status", "controller"), dated


def _count(cells: Cells, *doors: str) -> pl.Series:
    counts = pl.DataFrame({door: cells.numbers(door) for door in doors})
    total = counts.select(pl.when(pl.any_horizontal(pl.all().is_not_null())).then(pl.sum_horizontal(pl.all())))[:, 0]
    impossible = (~total.is_between(-0.01, 5000)).fill_null(False)
    cells.account.ignore("counts that were negative or past 5,000", int(impossible.sum()))
    return total.set(impossible, None).clip(0)


def _times(cells: Cells) -> tuple[pl.DataFrame, bool]:
    """Day, arrival, departure, how far `ahead` the scheduled time lies, and `stamped` where a time had its own date."""
    arrival, departure = (
        cells.stamps(actual if cells.has(actual) else door) for actual, door in zip(TIMES[:2], TIMES[2:], strict=True)
    )
    own, day = arrival[0].fill_null(departure[0]), cells.days()
    dated = not cells.numbered_days
    if day.is_null().all() and own.is_null().all():
        warnings.warn(
            f"{cells.table.name} has no dates, so all its rows are taken as one day; "
            "if they are not, add --column service_date=HEADER",
            stacklevel=1,
        )
        day, dated = day.fill_null(0), False
    elif day.is_null().all() or (cells.numbered_days and own.is_not_null().any()):
        # A row without a time belongs to the day of the rows around it.
        day, dated = own.fill_null(strategy="forward").fill_null(strategy="backward"), True
    frame = pl.DataFrame({"day": day, "stamped": own.is_not_null(), "dwell": cells.duration("dwell")})
    for name, (date, seconds) in (("arrival", arrival), ("departure", departure)):
        time = seconds + DAY * (date - day).fill_null(0)
        far = (~time.is_between(-DAY, 3 * DAY)).fill_null(False)
        cells.account.ignore("times that are days away from their service date", int(far.sum()))
        frame = frame.with_columns(time.set(far, None).alias(name))
    dwell = pl.when(pl.col("dwell").is_between(0, 3600)).then("dwell")
    frame = frame.with_columns(
        pl.col("arrival").fill_null(pl.col("departure") - dwell),
        pl.col("departure").fill_null(pl.col("arrival") + dwell),
    )
    planned = cells.stamps("schedule_departure_time")[1].fill_null(cells.stamps("schedule_arrival_time")[1])
    # Against the actual time, so that it moves with it across midnight.
    ahead = (planned - pl.coalesce("arrival", "departure") + DAY / 2) % DAY - DAY / 2
    return frame.drop("dwell").with_columns(ahead=pl.when(ahead.abs() < _MOST_LATE_S).then(ahead)), dated


def _trips(cells: Cells) -> pl.DataFrame:
    day = cells.days()
    actual, planned = (
        seconds + DAY * (date - day).fill_null(0)
        for date, seconds in map(cells.stamps, ("actual_trip_start", "schedule_trip_start"))
    )
    kind, status = (cells.text(column).str.to_lowercase() for column in ("trip_type", "schedule_relationship"))
    idle = kind.str.contains(r"dead ?head|layover|pull[- ]?(in|out)|not in service").fill_null(False)
    return pl.DataFrame(
        {
            "day": day,
            "trip": cells.text("trip_id_performed"),
            "listed_route": cells.text("route_id"),
            "listed_direction": cells.text("direction_id"),
            "listed_vehicle": cells.text("vehicle_id"),
            "listed_block": cells.text("block_id"),
            "start": actual.fill_null(planned),
            "served": ~idle & ~status.str.starts_with("cancel").fill_null(False),
        }
    )


def _with_routes(
    visits: pl.DataFrame, tables: list[pl.DataFrame], account: Account
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Visits with the route and direction of their trips, and the listed trips that have no visits."""
    unseen = visits.select("day", "route", "direction", start="arrival").clear()
    if tables:
        trips = pl.concat(tables)
        on = ["day", "trip"] if trips["day"].is_not_null().any() else ["trip"]
        trips = trips.unique(on, keep="first", maintain_order=True)
        unseen = trips.filter("served").join(visits, on, "anti")
        unseen = unseen.select("day", route="listed_route", direction="listed_direction", start="start")
        visits = visits.join(trips.select(*on, pl.col("^listed_.*$"), "served"), on, "left", maintain_order="left")
        if visits["served"].is_null().all() and visits["route"].is_null().all():
            raise InputError(
                "no trip of the stop visits is in the table of trips; they must agree in service_date and "
                "trip_id_performed, so export both for the same days"
            )
        visits = account.keep(visits, pl.col("served").fill_null(True), "on trips cancelled or not in service")
        listed = (pl.coalesce(name, f"listed_{name}") for name in ("route", "direction", "vehicle", "block"))
        visits = visits.with_columns(listed).drop("^listed_.*$", "served")
    if visits["route"].is_not_null().any():
        visits = account.keep(visits, pl.col("route").is_not_null(), "without a route")
    else:
        account.notes.append("the records name no route, so lines are told apart by their stops alone")
    blank = pl.col("route", "direction").fill_null("")
    return visits.with_columns(blank), unseen.with_columns(blank).drop_nulls()
