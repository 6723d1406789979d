"""Reading a table of ridership, and turning its rows into passengers on a day like the imported one."""

import datetime
from pathlib import Path, PurePath

import numpy as np
import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import ROW, TextTable
from transitjax.files.source import Source, zip_members
from transitjax.files.tables import read_table
from transitjax.ingest.gtfs.feed import counted, note, some

MAX_ROWS = 5_000_000
KEYS = ("route_id", "direction_id", "stop_id", "trip_id")

_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_MEANS = (
    "",
    "total_",
    "daily_",
    "avg_",
    "average_",
    "mean_",
    "weekday_",
    "avg_daily_",
    "average_daily_",
    "avg_weekday_",
    "average_weekday_",
)
_ALIASES = {
    "boardings": [mean + word for mean in _MEANS for word in ("boardings", "boarding", "board", "boards", "ons", "on")]
    + ["ridership_count", "ridership"],
    "alightings": [
        mean + word for mean in _MEANS for word in ("alightings", "alighting", "alight", "alights", "offs", "off")
    ],
    "route_id": ["route", "route_short_name", "route_number", "route_no", "line", "line_id"],
    "direction_id": ["direction", "dir"],
    "stop_id": ["stop_code", "stop_number", "stop_no", "stop"],
    "trip_id": ["trip"],
    "date": ["service_date", "ridership_start_date", "start_date"],
    "end_date": ["ridership_end_date"],
    "start_time": ["ridership_start_time"],
    "end_time": ["ridership_end_time"],
    "hour": ["hour_of_day"],
    "day_type": ["day_of_week", "service_day", "service_type", "day"],
    "record_use": [],
    **{day: [] for day in _WEEK},
}
# The tables of GTFS-ride that hold counts, the more detailed first.
_RIDE_TABLES = ("board_alight", "ridership")


def read_ridership(path: Path, date: datetime.date) -> tuple[TextTable, pl.DataFrame]:
    """The file's table, and its counts on days of the same kind as `date`.

    The counts have the `KEYS`, `boardings` and `alightings`, the `start` and `end` of their hours, the `first` and
    `last` of their dates, their `weekdays` as written, and how many `days` they are the sum of.
    """
    optional = [name for name in _ALIASES if name != "boardings"]
    table = read_table(_source(path), ["boardings"], optional, aliases=_ALIASES, max_rows=MAX_ROWS, near_by_words=True)
    if table.headers.keys().isdisjoint({"route_id", "stop_id", "trip_id"}):
        raise InputError(
            f"{table.name}: there is no column stop_id or route_id; rename one of {some(table.unused, 40)}"
        )
    if table.frame.is_empty():
        raise InputError(f"{table.name}: there are no counts under the header; export them again")
    absent = [pl.lit(None, pl.String).alias(name) for name in optional if name not in table.headers]
    # GTFS-ride marks the rows that report a cancellation, and not a count, with a 1.
    table = table.with_frame(table.frame.with_columns(absent)).where(pl.col("record_use").ne_missing("1"))
    counts = {name: table.numbers(name) for name in ("boardings", "alightings")}
    for name, values in counts.items():
        for index in (values < 0).arg_true():
            raise table.refuse(index, name, f"{values[index]:g} is negative; correct it")
    if (blank := counts["boardings"].is_null().arg_true()).len():
        first = table.frame[ROW][blank[0]]
        note(f"{table.name}: empty boardings are taken as 0 in {counted(blank.len(), 'row')}, from row {first}")
    hour = table.times("hour") if table.frame["hour"].str.contains("[:m]").any() else 3600 * table.numbers("hour")
    rows = table.frame.select(
        ROW,
        *map(table.ids, KEYS),
        **counts,
        start=table.times("start_time").fill_null(hour),
        end=table.times("end_time").fill_null(hour + 3600),
        first=table.dates("date"),
        last=table.dates("end_date").fill_null(table.dates("date")),
        weekdays=pl.concat_str("day_type", *_WEEK, separator=",", ignore_nulls=True),
    )
    days, suits = _days_counted(table, rows, date)
    if not suits.any():
        raise InputError(f"{table.name}: it has no counts for a day like {date:%A} {date}; import another date")
    if others := int((~suits).sum()):
        note(f"{table.name}: left out {counted(others, 'row')} for other kinds of day than {date:%A}")
    return table, rows.with_columns(days=days).filter(suits)


def _source(path: Path) -> Source:
    """The file itself, or the table of counts in a GTFS-ride folder or zip."""
    if path.is_dir():
        inside = {file.name: Source(file) for file in sorted([*path.glob("*"), *path.glob("*/*")])}
    elif path.suffix.lower() == ".zip" and len(members := zip_members(path)) > 1:
        inside = {PurePath(member).name: Source(path, member) for member in members}
    else:
        return Source(path)
    by_table = {name.lower().partition(".")[0]: source for name, source in inside.items()}
    found = [by_table[name] for name in _RIDE_TABLES if name in by_table]
    if not found:
        raise InputError(
            f"{path}: it holds neither board_alight.txt nor ridership.txt; name the table of counts itself"
        )
    for other in (*found[1:], *filter(None, [by_table.get("rider_trip")])):
        note(f"{other} is not read, since the counts come from {found[0]}")
    return found[0]


def _days_counted(table: TextTable, rows: pl.DataFrame, date: datetime.date) -> tuple[pl.Series, pl.Series]:
    """How many days each row adds up, and whether any of them is of the kind of `date`. An undated row is one day."""
    weekdays = np.array([table.integers(day).ne_missing(0) for day in _WEEK])
    alike = np.arange(7) < 5 if date.weekday() < 5 else np.arange(7) == date.weekday()
    weekdays &= _named_days(table)
    first, last = (rows[name].cast(pl.Int64).to_numpy() for name in ("first", "last"))
    for index in np.flatnonzero(last < first):
        raise table.refuse(int(index), "end_date", "is before the start date; swap them")
    # Day 0 was a Thursday, which is weekday 3.
    offsets = np.arange(7)[:, None] - 3
    each_weekday = np.nan_to_num((last - offsets) // 7 - (first - 1 - offsets) // 7, nan=1) * weekdays
    days = np.where(np.isnan(first), 1, each_weekday.sum(axis=0))
    return pl.Series(days, dtype=pl.Float64), pl.Series(each_weekday[alike].any(axis=0))


def _named_days(table: TextTable) -> np.ndarray:
    """[weekday, row]: the days that words such as Weekday or Sat stand for."""
    text = table.frame["day_type"].str.to_lowercase()
    kinds = [f"^({day[:3]}|{'weekday|wkd?y|wk$' if number < 5 else 'weekend'})" for number, day in enumerate(_WEEK)]
    named = np.array([text.str.contains(kind).fill_null(True) for kind in kinds])
    for index in np.flatnonzero(~named.any(axis=0)):
        fault = f"{text[int(index)]!r:.40} is no kind of day; write Weekday, Saturday or Sunday, or remove the row"
        raise table.refuse(int(index), "day_type", fault)
    return named
