"""The stops that trips call at, from `stop_times.txt` and `stops.txt`."""

import polars as pl

from transitjax.errors import InputError
from transitjax.files.tables import ROW, TextTable
from transitjax.ingest.gtfs.feed import ID_ADVICE, Feed, among, check_known, counted, note, some

_OPTIONAL = "arrival_time departure_time shape_dist_traveled pickup_type drop_off_type location_id location_group_id"
_NOT_AVAILABLE = 1


def read_calls(feed: Feed, trips: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
    """These trips' calls in order, and the stops that they use."""
    keep = among("trip_id", trips) | pl.col("trip_id").is_null()
    table = feed.table("stop_times", "trip_id stop_id stop_sequence", _OPTIONAL, keep)
    in_zone = pl.col("stop_id").is_null() & pl.coalesce("location_id", "location_group_id").is_not_null()
    if zones := table.frame.filter(in_zone).height:
        note(f"{table.name}: left out {counted(zones, 'row')} for on-demand zones")
    table = _in_order(table.where(~in_zone))
    stops = _read_stops(feed, table.ids("stop_id"))
    check_known(table, "stop_id", stops["stop_id"], "stops.txt")
    arrival, departure = table.times("arrival_time"), table.times("departure_time")
    calls = table.frame.select(
        "trip_id",
        "stop_id",
        "sequence",
        arrival=arrival.fill_null(departure),
        departure=departure.fill_null(arrival),
        travelled=table.numbers("shape_dist_traveled"),
        boards=table.integers("pickup_type").ne_missing(_NOT_AVAILABLE),
        alights=table.integers("drop_off_type").ne_missing(_NOT_AVAILABLE),
    ).filter(pl.len().over("trip_id") > 1)
    if calls.is_empty() and not trips.is_empty():
        raise InputError(f"{table.name}: it has no stops for these routes' trips; check that it is whole, {ID_ADVICE}")
    bare = trips.unique(maintain_order=True).to_frame().filter(~among("trip_id", calls["trip_id"]))["trip_id"]
    if bare.len():
        note(
            f"{table.name}: left out {counted(bare.len(), 'trip')} with fewer than two stops ({some(bare)}); "
            f"check that the file is whole, {ID_ADVICE}"
        )
    return calls, stops


def _in_order(table: TextTable) -> TextTable:
    table.require("trip_id", "stop_id", "stop_sequence")
    sequence = table.integers("stop_sequence")
    for index in (sequence.fill_null(-1) < 0).arg_true():
        raise table.refuse(index, "stop_sequence", "must be a whole number, 0 or more; correct it")
    frame = table.frame.with_columns(sequence=sequence)
    frame = frame.unique([name for name in frame.columns if name != ROW], keep="first").sort("trip_id", "sequence", ROW)
    if repeats := table.frame.height - frame.height:
        note(f"{table.name}: left out {counted(repeats, 'repeated row')}")
    table = table.with_frame(frame)
    for index in frame.select(~pl.struct("trip_id", "sequence").is_first_distinct()).to_series().arg_true():
        fault = f"trip {frame['trip_id'][index]!r} has this number in row {frame[ROW][index - 1]} too; renumber one"
        raise table.refuse(index, "stop_sequence", fault)
    return table


def _read_stops(feed: Feed, used: pl.Series) -> pl.DataFrame:
    table = feed.table("stops", "stop_id stop_lat stop_lon", "stop_name parent_station", among("stop_id", used))
    lat, lon = table.numbers("stop_lat"), table.numbers("stop_lon")
    for values, limit in ((lat, 90), (lon, 180)):
        for index in (values.abs() > limit).arg_true():
            raise table.refuse(index, values.name, f"{values[index]:g} is not within ±{limit}; give WGS84 degrees")
    # Exports write 0, 0 for a position that they do not know.
    placed = ((lat != 0) | (lon != 0)) & lat.is_not_null() & lon.is_not_null()
    return table.frame.select(
        "stop_id",
        name="stop_name",
        station="parent_station",
        lat=pl.when(placed).then(lat),
        lon=pl.when(placed).then(lon),
    ).unique("stop_id", keep="first")
