"""From whatever a user gave to trips: the first half of a calibration, which a diagnosis shares."""

import dataclasses
import os
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import polars as pl

from transitjax.errors import InputError
from transitjax.files.sheets import as_plain_columns
from transitjax.files.times import parse_window
from transitjax.ingest.records.read.account import Account, some
from transitjax.ingest.records.read.columns import chosen_columns
from transitjax.ingest.records.read.positions import write_visits
from transitjax.ingest.records.read.sources import find_tables
from transitjax.ingest.records.read.trips import assemble, hours_of, near_window, pick_routes
from transitjax.ingest.records.read.unused import account_for_columns
from transitjax.ingest.records.read.visits import Records, read_records

Table = str | os.PathLike[str] | pl.DataFrame
Window = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Reading:
    """Which records to read, and how. The fields are the arguments of `calibrate` that have these names."""

    records: Table | Sequence[Table]
    window: str | None
    routes: str | Sequence[str] | None = None
    columns: Mapping[str, str] | None = None
    timezone: str | None = None
    day_first: bool | None = None
    feed: str | Path | None = None

    @property
    def tables(self) -> Sequence[Table]:
        return self.records if isinstance(self.records, list | tuple) else [self.records]  # type: ignore[list-item]


def listed(names: str | Sequence[str] | None) -> list[str]:
    """Names that were given as a list, or as one text with commas."""
    return [str(name).strip() for name in (names.split(",") if isinstance(names, str) else names or ())]


def load_trips(reading: Reading, account: Account) -> tuple[Records, Window, str | None]:
    """The trips in and near the window, the window, and the time zone. No window is all the recorded hours."""
    try:
        window = None if reading.window is None else parse_window(str(reading.window))
    except ValueError as error:
        raise InputError(f"--window: {error}") from None
    with tempfile.TemporaryDirectory() as scratch:
        records, zone = _read(reading, window, Path(scratch), account)
    if reading.routes is not None:
        records = pick_routes(records, listed(reading.routes), account)
    records = assemble(records, account)
    window = window or hours_of(records)
    return near_window(records, window, account), window, zone


def _read(reading: Reading, window: Window | None, scratch: Path, account: Account) -> tuple[Records, str | None]:
    chosen, zone = chosen_columns(reading.columns or {}), reading.timezone
    paths = [_as_path(table, scratch / f"data frame {number}") for number, table in enumerate(reading.tables, 1)]
    found, feeds = find_tables(paths, chosen, account, has_feed=reading.feed is not None)
    positions = [table for table in found if table.kind == "positions"]
    if positions and any(table.kind == "visits" for table in found):
        account.notes += [f"{table.source} holds positions, and was not read: there are visits" for table in positions]
        found, positions = [table for table in found if table.kind != "positions"], []
    account_for_columns(positions or found, chosen, account)
    if positions:
        feed = _only_feed(reading, feeds, positions[0].source)
        zone = write_visits(positions, feed, scratch / "visits", account, window=window, day_first=reading.day_first)
        # The tracker's stays at stops are assumed, so only its arrivals are evidence.
        found = find_tables([scratch / "visits"], {"actual_departure_time": ""}, Account(), has_feed=False).tables
        feeds = [each for each in feeds if each != feed]
    elif reading.feed is not None:
        raise InputError("--feed is for vehicle positions, and these are stop visits; to refine a feed, use --scenario")
    account.notes += [f"the GTFS timetable in {feed} was not read; import-gtfs reads those" for feed in feeds]
    return read_records(found, account, day_first=reading.day_first, zone=zone), zone


def _only_feed(reading: Reading, feeds: Sequence[Path], positions: object) -> Path:
    if reading.feed is None and len(feeds) != 1:
        among = f", one of {some(feeds)}" * bool(feeds)
        raise InputError(
            f"{positions}: these are vehicle positions; add --feed with the GTFS feed of their dates{among}"
        )
    return Path(reading.feed or feeds[0])


def _as_path(table: Table, spare: Path) -> Path:
    """Data frames go through a file too, so that there is one way of reading."""
    if isinstance(table, pl.DataFrame):
        as_plain_columns(table.lazy()).collect().write_csv(spare)
        return spare
    if not isinstance(table, str | os.PathLike):
        raise InputError(f"{type(table).__name__} is not records; pass a path, a polars DataFrame or a list")
    return Path(table)
