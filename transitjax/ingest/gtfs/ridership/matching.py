"""Finding the feed's routes and stops that counts are for, and sharing each count among the buses that call there."""

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import ROW, TextTable
from transitjax.ingest.gtfs.feed import ID_ADVICE, Feed, among, counted, note, some
from transitjax.ingest.gtfs.ridership.table import KEYS
from transitjax.ingest.gtfs.routes import read_routes
from transitjax.ingest.gtfs.timetable import DAY

_COUNTS = {"boardings": "boards", "alightings": "alights"}
_HOURS = ["start", "end"]


def counts_by_call(table: TextTable, rows: pl.DataFrame, feed: Feed, calls: pl.DataFrame) -> pl.DataFrame:
    """The `boardings` and `alightings` at each of the day's `calls` that some row covers."""
    keys = [name for name in ("route_id", "stop_id", "trip_id") if rows[name].is_not_null().any()]
    rows = _left_out(
        table, rows, pl.any_horizontal(pl.col(keys).is_null()), f"without a {' or '.join(keys)}, as totals are"
    )
    rows = _in_the_feeds_terms(table, rows, feed, calls)
    counts = _on_one_day(table, rows, keys).with_row_index("count")
    start, end = pl.col("start").fill_null(0), pl.col("end").fill_null(2 * DAY)
    in_hours = (pl.col("departure") - start) % DAY < pl.when(end > start).then(end).otherwise(end + DAY) - start
    same_way = (pl.col("direction_id") == pl.col("counted_direction")).fill_null(True)
    covered = (
        counts.lazy()
        .select("count", *keys, *_HOURS, *_COUNTS, counted_direction="direction_id")
        .join(calls.lazy(), on=keys)
        .filter(in_hours, same_way)
        .collect()
    )
    if covered.is_empty():
        raise InputError(
            f"{table.name}: none of its rows is for a stop and route of this import; "
            f"check that it uses the feed's ids, {ID_ADVICE}"
        )
    placed = counts.select(pl.col("count").is_in(covered.filter("boards")["count"].implode()))["count"]
    if (lost := counts.filter(~placed, pl.col("boardings") > 0)).height:
        example = ", ".join(f"{name} {lost[name][0]!r:.40}" for name in keys)
        note(
            f"{table.name}: left out {lost['boardings'].sum():,.0f} of {counts['boardings'].sum():,.0f} boardings "
            f"a day, where or when no imported bus picks up, as in row {lost[ROW][0]} ({example}); check those ids"
        )
    shares = (pl.col(count) * pl.col(may) / pl.col(may).sum().over("count").clip(1) for count, may in _COUNTS.items())
    return covered.with_columns(shares).group_by("trip_id", "departure", "place").agg(pl.sum(*_COUNTS))


def _left_out(table: TextTable, rows: pl.DataFrame, unwanted: pl.Expr, why: str) -> pl.DataFrame:
    if (lost := rows.filter(unwanted)).height:
        note(f"{table.name}: left out {counted(lost.height, 'row')} {why}, the first in row {lost[ROW][0]}")
    return rows.filter(~unwanted.fill_null(False))


def _in_the_feeds_terms(table: TextTable, rows: pl.DataFrame, feed: Feed, calls: pl.DataFrame) -> pl.DataFrame:
    """Agencies count by the numbers that passengers see, which need not be the feed's ids."""
    routes, stops = read_routes(feed), feed.table("stops", "stop_id", "stop_code").frame
    # Several routes may have one public number, and then it stands for the imported one.
    routes = routes.sort(among("route_id", calls["route_id"]), descending=True, maintain_order=True)
    rows = rows.with_columns(
        _as_ids(rows["route_id"], routes["route_id"], routes["short_name"]),
        _as_ids(rows["stop_id"], stops["stop_id"], stops["stop_code"]),
        # The feed has no words for directions, and the stop nearly always tells which is meant.
        pl.col("direction_id").str.extract(r"^([01])(?:[.,]0+)?$"),
        direction_as_given="direction_id",
    )
    if (
        rows["route_id"].is_null().all()
        and rows["trip_id"].is_null().all()
        and calls["route_id"].n_unique() < routes.height
    ):
        note(
            f"{table.name} names no routes, so the imported ones get all of a stop's passengers; add a column route_id"
        )
    if rows["direction_id"].null_count() > rows["direction_as_given"].null_count():
        rows = rows.with_columns(direction_id=pl.lit(None, pl.String))
    elsewhere = among("route_id", routes["route_id"]) & ~among("route_id", calls["route_id"])
    return _left_out(table, rows, elsewhere, "for routes that are not imported")


def _as_ids(given: pl.Series, ids: pl.Series, public: pl.Series) -> pl.Series:
    """Take the column as ids or as public names, whichever explains more of it. A spreadsheet drops leading zeros."""

    def bare(names: pl.Series) -> pl.Series:
        return names.str.to_lowercase().str.replace(r"^0*([0-9]+)(\.0)?$", "${1}")

    readings = []
    for written, names in ((given, ids), (given, public), (bare(given), bare(ids)), (bare(given), bare(public))):
        known = pl.DataFrame({"name": names, "id": ids}).drop_nulls().unique("name", keep="first")
        readings.append(written.replace_strict(known["name"], known["id"], default=None, return_dtype=pl.String))
    return max(readings, key=pl.Series.count).fill_null(given)


def _on_one_day(table: TextTable, rows: pl.DataFrame, keys: list[str]) -> pl.DataFrame:
    """Add up each stop's rows, and divide by the days on which its trip, or else its route, was counted."""
    same = [*KEYS, *_HOURS]
    repeats = rows.filter(~pl.struct(*same, "direction_as_given", "first", "last", "weekdays").is_first_distinct())
    # A loop calls at one stop twice.
    if repeats.height and "trip_id" not in keys:
        others = f", though they may differ in {some(table.unused)}" if table.unused else ""
        note(
            f"{table.name}: {counted(repeats.height, 'row')} for the same stop, route and time as an earlier one, the "
            f"first in row {repeats[ROW][0]}, are added to it{others}; keep only those that make up one day"
        )
    unit = ["route_id", "trip_id"]
    days = rows.unique([*unit, "first", "last", "weekdays"]).group_by(unit).agg(pl.sum("days"))
    sums = rows.group_by(same, maintain_order=True).agg(pl.first(ROW), pl.sum(*_COUNTS))
    counts = sums.join(days, on=unit, nulls_equal=True, maintain_order="left")
    return counts.with_columns(pl.col(*_COUNTS) / pl.col("days"))
