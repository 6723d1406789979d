"""Files of records in, one frame of stop visits out."""

import dataclasses
from collections.abc import Sequence
from pathlib import PurePath

import polars as pl

from transitjax.errors import InputError
from transitjax.files.source import Source
from transitjax.files.tables import MAX_KEPT_ROWS, read_table
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.cells import DAY, Cells
from transitjax.ingest.records.read.columns import STOPS, TIMES, TRIPS, doors
from transitjax.ingest.records.read.sources import Found
from transitjax.ingest.records.read.times import Calendar, read_times
from transitjax.ingest.records.read.undated import days_of_files

_SCATTER_DEGREES = 0.0008
"""About 90 m. The coordinates of one stop differ by less."""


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


def read_records(tables: Sequence[Found], account: Account, *, day_first: bool | None, zone: str | None) -> Records:
    files: dict[Source, pl.DataFrame] = {}
    calendars: dict[Source, Calendar] = {}
    trips, stops = [], []
    for found in tables:
        table = read_table(found.source, (), columns=found.columns)
        cells = Cells(table, account, day_first, zone)
        if found.kind == "stops":
            stops.append(_places(cells, cells.text("stop_id")))
        elif found.kind == "trips":
            trips.append(_trips(cells))
            if 3 * trips[-1].n_unique(["day", "trip"]) <= trips[-1].height and not found.columns.keys().isdisjoint(
                TIMES
            ):
                warn(
                    f"{found.source} has no column for the stop, so it is read as a list of trips, though each has "
                    "many rows; if it holds stop visits, add --column stop_id=HEADER"
                )
        elif table.frame.is_empty():
            account.notes.append(f"{found.source} has no rows under its header")
        else:
            account.rows += table.frame.height
            if account.rows > MAX_KEPT_ROWS:
                raise InputError(f"{found.source}: the records are past the limit of {MAX_KEPT_ROWS:,} rows; use fewer")
            visits, calendars[found.source] = _visits(cells, found)
            files[found.source] = visits.drop("name", "lat", "lon")
            stops.append(visits.select("stop", "name", "lat", "lon"))
    names = some([found.source for found in tables if found.kind == "visits"])
    if not files:
        raise InputError(f"{names}: there are no rows under the header; export the records again")
    if undated := {source: files[source] for source in files if calendars[source] == "none"}:
        days, dated = days_of_files(undated, account, day_first=day_first, among_dated=len(undated) < len(files))
        for source, day in zip(undated, days, strict=True):
            files[source] = files[source].with_columns(day=pl.lit(day, pl.Int64))
            calendars[source] = "dates" if dated else "none"
    if len(set(calendars.values())) > 1:
        raise InputError(f"{names}: some files have dates and some have none; give each a service_date column")
    visits, unseen = _with_routes(pl.concat(files.values()), trips, account)
    places = pl.concat(stops).group_by("stop").agg(pl.col("name").drop_nulls().first(), pl.median("lat", "lon"))
    return Records(_with_numbered_stops_apart(visits), unseen, places, "dates" in calendars.values())


def _with_numbered_stops_apart(visits: pl.DataFrame) -> pl.DataFrame:
    """Where sequence numbers stand for stops, the third stop of one direction is not the third of another."""
    undirected = pl.col("by_number") & (pl.col("direction") == "")
    if visits.filter(undirected).height:
        visits = _with_directions_by_length(visits, undirected)
    numbered = visits.filter("by_number")
    if numbered.n_unique(["route", "direction"]) > 1:
        own = pl.concat_str("route", "direction", "stop", separator="_").str.strip_chars_start("_")
        visits = visits.with_columns(stop=pl.when("by_number").then(own).otherwise("stop"))
    return visits.drop("by_number")


def _with_directions_by_length(visits: pl.DataFrame, undirected: pl.Expr) -> pl.DataFrame:
    """All that can then tell a route's directions apart is the number of their stops."""
    visits = visits.with_columns(length=pl.max("sequence").over("day", "route", "trip"))
    trips = visits.filter(undirected).unique(["day", "route", "trip"]).drop_nulls("length")
    common = trips.filter(pl.len().over("route", "length") >= 0.15 * pl.len().over("route"))
    lengths = common.select("route", usual="length").unique().filter(pl.len().over("route") > 1).sort("usual")
    outcome = "only their numbers of stops tell them apart" if lengths.height else "they are pooled as one line"
    warn(
        f"the records name neither stops nor directions, so if they hold opposite directions, {outcome}; "
        "add --column stop_id=HEADER or --column direction_id=HEADER"
    )
    # A trip that lost its last rows belongs with the next longer ones.
    rows = visits.with_row_index("row").sort("length")
    rows = rows.join_asof(
        lengths, left_on="length", right_on="usual", by="route", strategy="forward", check_sortedness=False
    )
    direction = pl.when(undirected).then(pl.format("{}stops", pl.col("usual").cast(pl.Int64, strict=False)))
    return rows.sort("row").with_columns(direction=pl.coalesce(direction, "direction")).drop("row", "length", "usual")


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


def _visits(cells: Cells, found: Found) -> tuple[pl.DataFrame, Calendar]:
    """The file's visits, and how it tells their days apart."""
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
    times, calendar = read_times(cells)
    frame = pl.DataFrame(
        {
            "route": cells.text("route_id"),
            "direction": cells.text("direction_id"),
            "trip": cells.text("trip_id_performed"),
            "published_id": cells.text("trip_id_scheduled"),
            "vehicle": cells.text("vehicle_id"),
            "block": cells.text("block_id"),
            "sequence": cells.numbers(sequence),
            "hold": cells.numbers("hold_s").fill_null(0).clip(0, 3600),
            "boarded": _count(cells, *doors("boarding")),
            "alighted": _count(cells, *doors("alighting")),
            "load": _count(cells, "departure_load"),
            "distance": cells.numbers("distance").clip(0, 1e12),
            "status": cells.text("schedule_relationship").str.to_lowercase(),
            "timepoint": _flags(cells.text("timepoint")),
            "controller": cells.text("controller"),
            **times.to_dict(),
            **_places(cells, cells.text(stop)).to_dict(),
        }
    )
    if len(controllers := frame["controller"].drop_nulls().unique(maintain_order=True)) > 1:
        first = pl.col("controller") == controllers[0]
        frame = account.keep(frame, first, f"simulated under another controller than {controllers[0]}")
    if cells.is_tides and stop == "stop_id":
        frame = _without_unknown_stops(frame, found.source)
    _warn_of_positions(frame, found.source)
    # A vehicle's rows without a trip id are cut into trips by their sequence or direction.
    by_vehicle = pl.col("trip").is_null() & (cells.has(sequence) or cells.has("direction_id"))
    frame = frame.with_columns(
        by_vehicle=by_vehicle,
        by_number=stop in STOPS[2:],
        trip=pl.when(by_vehicle).then("vehicle").otherwise("trip"),
    )
    for column, what in (("day", "a date"), ("trip", "a trip"), ("stop", "a stop")):
        frame = account.keep(frame, pl.col(column).is_not_null(), f"without {what}")
    # Whatever stands in the row of a stop whose data went missing, it was not measured.
    frame = frame.with_columns(
        pl.when(pl.col("status").ne_missing("missing")).then(pl.col("arrival", "departure", "boarded", "alighted"))
    )
    return frame.drop("status", "controller"), calendar


def _flags(text: pl.Series) -> pl.Series:
    """1 for yes and 0 for no. Some systems write a timepoint's name in its column, and nothing at other stops."""
    return (~text.str.to_lowercase().is_in(["0", "0.0", "false", "f", "no", "n", "-1"])).cast(pl.Float64)


def _without_unknown_stops(frame: pl.DataFrame, source: Source) -> pl.DataFrame:
    """In TIDES, `NA` is no known stop. In a file that only borrows its headers, a stop may have that name."""
    stop = pl.col("stop")
    unknown = stop.is_in(["NA", "NaN"])
    if not frame.select(unknown.any()).item():
        return frame
    if not PurePath(source.member or source.path.name).name.lower().startswith("stop_visits"):
        rows = frame.sort("day", "trip", "sequence", "arrival", "departure").with_columns(
            before=stop.shift().over("day", "trip"), after=stop.shift(-1).over("day", "trip")
        )
        rows = rows.with_columns(always=unknown.mean().over("before", "after"), calls=unknown.sum().over("day", "trip"))
        # A real stop has a place of its own on the line, which no other stop takes on other trips.
        if rows.filter(unknown).select(((pl.col("always") > 0.9) & (pl.col("calls") == 1)).mean()).item() > 0.9:
            warn(
                f"{source}: NA is always at the same place on a line, so it is taken as a stop's id, and not as missing"
            )
            return frame
    return frame.with_columns(stop=pl.when(~unknown).then(stop))


def _warn_of_positions(frame: pl.DataFrame, source: Source) -> None:
    scatter = frame.drop_nulls("lat").group_by("stop").agg(apart=pl.std("lat") + pl.std("lon"))["apart"].drop_nulls()
    if scatter.len() and (scatter > _SCATTER_DEGREES).sum() > scatter.len() / 2:
        warn(
            f"{source}: the coordinates of each stop differ widely from row to row, so these may be vehicles' "
            "positions on the way to it; if they are, add --feed with their GTFS feed"
        )


def _count(cells: Cells, *columns: str) -> pl.Series:
    counts = pl.DataFrame({name: cells.numbers(name) for name in columns if name == columns[0] or cells.has(name)})
    total = counts.select(pl.when(pl.any_horizontal(pl.all().is_not_null())).then(pl.sum_horizontal(pl.all())))[:, 0]
    impossible = (~total.is_between(-0.01, 5000)).fill_null(False)
    cells.account.ignore("counts that were negative or past 5,000", int(impossible.sum()))
    return total.set(impossible, None).clip(0)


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
            "listed_published_id": cells.text("trip_id_scheduled"),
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
        listed = (
            pl.coalesce(name, f"listed_{name}") for name in ("route", "direction", "vehicle", "block", "published_id")
        )
        visits = visits.with_columns(listed).drop("^listed_.*$", "served")
    if visits["route"].is_not_null().any():
        visits = account.keep(visits, pl.col("route").is_not_null(), "without a route")
    else:
        account.notes.append("the records name no route, so lines are told apart by their stops alone")
    blank = pl.col("route", "direction").fill_null("")
    return visits.with_columns(blank), unseen.with_columns(blank).drop_nulls()
