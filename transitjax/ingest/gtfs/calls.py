"""The stops that trips call at, from `stop_times.txt` and `stops.txt`."""

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import ROW, TextTable
from transitjax.ingest.gtfs.distances import straight_m
from transitjax.ingest.gtfs.feed import ID_ADVICE, Feed, among, check_known, counted, note, some

_NUMBERS = "shape_dist_traveled pickup_type drop_off_type timepoint"
_ON_DEMAND = "location_id location_group_id start_pickup_drop_off_window end_pickup_drop_off_window"
_OPTIONAL = f"arrival_time departure_time {_NUMBERS} {_ON_DEMAND}"
_NOT_AVAILABLE = 1
# Two bays this near are one place. A bus that is given over a minute and a half between them is waiting there.
_SAME_PLACE_M, _LEAST_WAIT_S, _CHANGING_BAYS_S = 50, 90, 30


def _of(trips: pl.Series) -> pl.Expr:
    return among("trip_id", trips) | pl.col("trip_id").is_null()


def read_stop_times(feed: Feed, trips: pl.Series) -> TextTable:
    return feed.table("stop_times", "trip_id stop_id stop_sequence", _OPTIONAL, _of(trips))


def read_calls(feed: Feed, stop_times: TextTable, trips: pl.Series) -> tuple[pl.DataFrame, pl.DataFrame]:
    """These trips' calls in order, and the stops that they use."""
    table = stop_times.where(_of(trips))
    in_zone = pl.col("stop_id").is_null() & pl.coalesce("location_id", "location_group_id").is_not_null()
    on_demand = in_zone | pl.coalesce("start_pickup_drop_off_window", "end_pickup_drop_off_window").is_not_null()
    if (flexible := table.frame.filter(on_demand)).height:
        names = some(flexible["trip_id"].unique(maintain_order=True))
        note(f"{table.name}: left out {counted(flexible.height, 'row')} of on-demand service, in trips {names}")
    table = _in_order(_without_not_a_number(table.where(~on_demand)))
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
        timepoint=table.numbers("timepoint"),
        boards=table.integers("pickup_type").ne_missing(_NOT_AVAILABLE),
        alights=table.integers("drop_off_type").ne_missing(_NOT_AVAILABLE),
    )
    calls = _with_waits_between_bays(_one_row_a_call(calls), stops).filter(pl.len().over("trip_id") > 1)
    if calls.is_empty() and not trips.is_empty():
        raise InputError(f"{table.name}: it has no stops for these routes' trips; check that it is whole, {ID_ADVICE}")
    accounted = pl.concat([calls["trip_id"], flexible["trip_id"]])
    bare = trips.unique(maintain_order=True).to_frame().filter(~among("trip_id", accounted))["trip_id"]
    if bare.len():
        note(
            f"{table.name}: left out {counted(bare.len(), 'trip')} with fewer than two stops ({some(bare)}); "
            f"check that the file is whole, {ID_ADVICE}"
        )
    return calls, stops


def _one_row_a_call(calls: pl.DataFrame) -> pl.DataFrame:
    """Some feeds write a wait as two rows of one stop: the first for the arrival, and the second for the departure."""
    call = pl.struct("trip_id", "stop_id").rle_id()
    if calls.select(call.n_unique()).item() == calls.height:
        return calls
    merged = calls.group_by(call.alias("call"), maintain_order=True).agg(
        pl.first("trip_id", "stop_id", "sequence"),
        pl.col("arrival").drop_nulls().first(),
        pl.col("departure").drop_nulls().last(),
        pl.first("travelled"),
        pl.max("timepoint"),
        pl.col("boards", "alights").any(),
    )
    return merged.drop("call")


def _with_waits_between_bays(calls: pl.DataFrame, stops: pl.DataFrame) -> pl.DataFrame:
    """Minutes between an arrival bay and the departure bay beside it are a wait at the second, and not slow driving."""
    places = calls.select("stop_id").join(stops, on="stop_id", how="left", maintain_order="left")
    here, before = (each.select("lat", "lon").to_numpy() for each in (places, places.shift()))
    one_place = pl.Series(straight_m(here, before) < _SAME_PLACE_M) | (places["station"] == places["station"].shift())
    left, trip = pl.col("departure").shift(), pl.col("trip_id")
    mid_route = (trip == trip.shift()) & (trip == trip.shift(-1))
    waits = mid_route & pl.lit(one_place) & (pl.col("arrival") - left >= _LEAST_WAIT_S + _CHANGING_BAYS_S)
    return calls.with_columns(arrival=pl.when(waits).then(left + _CHANGING_BAYS_S).otherwise("arrival"))


def _without_not_a_number(table: TextTable) -> TextTable:
    """Exports write NaN where they mean an empty cell."""
    for column in _NUMBERS.split():
        missing = pl.col(column).str.to_lowercase().is_in(["nan", "na", "n/a", "null", "none"])
        if count := table.frame.filter(missing).height:
            note(f"{table.name}: column {column} has no number in {counted(count, 'row')}; they are read as empty")
            table = table.with_frame(table.frame.with_columns(pl.when(~missing).then(column).alias(column)))
    return table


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
