"""Sorting the files given into stop visits, trips, stops and vehicle positions, by their headers."""

import itertools
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Literal, NamedTuple

from transitjax.errors import InputError
from transitjax.files.names import key
from transitjax.files.source import MAX_MEMBERS, Source, zip_members
from transitjax.files.tables import read_header, table_blocks, tables_in
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.columns import COUNTS, LIKELY, STOPS, TIMES, TRIPS, match_columns, position_columns

Kind = Literal["visits", "trips", "stops", "positions"]
_TABLES = {".csv", ".tsv", ".txt", ".gz", ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".pq"}
_UNREADABLE_DATA = {".zip", ".7z", ".rar", ".tar", ".tgz", ".bz2", ".xz", ".zst", ".db", ".sqlite", ".mdb", ".dat"}
_OUR_RESULTS = ("scenario.toml", "diagnosis.json")
_TIMETABLE = "stop_times.txt"


class Found(NamedTuple):
    source: Source
    kind: Kind | None
    columns: dict[str, str]
    headers: list[str]


class Given(NamedTuple):
    tables: list[Found]
    """Those that are of use."""
    feeds: list[Path]
    """GTFS feeds that lay among the records, or were named with them."""


def find_tables(paths: Sequence[Path], chosen: Mapping[str, str], account: Account, *, has_feed: bool) -> Given:
    """A folder, zip or workbook may hold other things too, and each is named. A file that is named must be of use."""
    search = _Search(chosen, account, has_feed)
    for path in paths:
        try:
            search.take(path)
        except OSError as error:
            raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    found = list(search.tables.values())
    records = [table for table in found if table.kind in ("visits", "positions")]
    if not records:
        if not found + search.others:
            raise InputError(f"{some(paths) or 'records'}: there is no table to read; name files of stop visits")
        raise _not_visits(max(found + search.others, key=lambda table: len(table.columns)))
    for table in search.others:
        if len(_lacking(table)) == 1 and len(table.columns) >= 4:
            warn(f"a table was not read. {_not_visits(table)}")
        else:
            account.notes.append(f"{table.source} holds no stop visits, trips or stops, and was not read")

    # TIDES keeps a trip's route in a table of its own.
    if not any(table.kind == "trips" for table in found):
        folders = {table.source.path.parent for table in records if "route_id" not in table.columns}
        siblings = [Source(path) for folder in sorted(folders) if (path := folder / "trips_performed.csv").exists()]
        found += [table for table in map(search.look, siblings) if table.kind == "trips"]
    for ours, theirs in chosen.items():
        if theirs and not any(key(table.columns.get(ours, "")) == key(theirs) != "" for table in found):
            raise InputError(
                f"{records[0].source}: there is no column {theirs!r} for --column {ours}; "
                f"use one of {some(records[0].headers, 60)}"
            )
    return Given(found, search.feeds)


class _Search:
    def __init__(self, chosen: Mapping[str, str], account: Account, has_feed: bool) -> None:
        self._chosen, self._notes, self._has_feed = chosen, account.notes, has_feed
        self.tables: dict[tuple[Path, str | None, str | None], Found] = {}
        self.others: list[Found] = []
        self.feeds: list[Path] = []

    def take(self, path: Path) -> None:
        """Search a path that the user gave."""
        if path.is_dir():
            self._take_all(list(itertools.islice(self._files_below(path), MAX_MEMBERS + 1)), path)
        elif members := _members(path):
            self._take_all(members, path)
        else:
            found = [self.look(source) for source in tables_in(Source(path))]
            if not any(table.kind for table in found):
                raise _not_visits(max(found, key=lambda table: len(table.columns)))
            self._keep(found)

    def _files_below(self, folder: Path) -> Iterator[Source]:
        """The files at any depth, and the members of zips. Feeds and our own results down there hold no records."""
        for path in sorted(each for each in folder.iterdir() if each.name[0] not in ".~"):
            members = [] if path.is_dir() else _members(path)
            inside = os.listdir(path) if path.is_dir() else [PurePath(each.member or "").name for each in members]
            if _TIMETABLE in map(str.lower, inside):
                self.feeds.append(path)
            elif path.is_dir() and (path.is_symlink() or any(name in inside for name in _OUR_RESULTS)):
                self._notes.append(f"{path} is {'a link' if path.is_symlink() else 'a result'}, and was not read")
            else:
                yield from self._files_below(path) if path.is_dir() else members or [Source(path)]

    def _take_all(self, sources: Sequence[Source], home: Path) -> None:
        if len(sources) > MAX_MEMBERS:
            raise InputError(f"{home}: it is past the limit of {MAX_MEMBERS:,} files; name fewer, or join some")
        names = {source: PurePath(str(source).lower()) for source in sources}
        tides = {name.parent for name in names.values() if name.name.startswith("stop_visits")}
        for source, name in names.items():
            if name.name == _TIMETABLE:
                self.feeds.append(home)
            elif name.suffix in _UNREADABLE_DATA and (source.member or name.suffix != ".zip"):
                warn(f"{source} was not read; if it holds records, unpack it or export them as CSV")
            elif name.suffix not in (*_TABLES, ".zip"):
                self._notes.append(f"{source} is no table by its name, and was not read")
            elif name.parent in tides and not name.name.startswith(("stop_visits", "trips_performed", "stops")):
                self._notes.append(f"{source} was not read, since the stop_visits beside it are the records")
            else:
                self._keep([self.look(table) for table in tables_in(source)])

    def _keep(self, found: Sequence[Found]) -> None:
        for table in found:
            if table.kind is not None:
                self.tables[table.source.path.resolve(), table.source.member, table.source.sheet] = table
            elif table.headers or table.source.sheet is None:
                self.others.append(table)

    def look(self, source: Source) -> Found:
        # Reading the rows will warn of the same things.
        with warnings.catch_warnings(action="ignore"):
            empty = not any(map(str.isalnum, next(table_blocks(source), "")))
            headers = [] if empty else read_header(source, [*LIKELY, *filter(None, self._chosen.values())])
        columns = match_columns(headers, self._chosen)
        if positions := position_columns(headers, self._chosen, as_visits=columns, has_feed=self._has_feed):
            return Found(source, "positions", positions, headers)
        time, stop, trip = (not columns.keys().isdisjoint(names) for names in (TIMES, STOPS, TRIPS))
        kind: Kind | None = None
        if time and stop and trip:
            kind = "visits"
        elif time and not columns.keys().isdisjoint(COUNTS):
            # These are visits whose stops we cannot find, and no list of trips.
            kind = None
        elif "trip_id_performed" in columns and not stop and columns.keys() & {"route_id", "direction_id"}:
            kind = "trips"
        elif "stop_id" in columns and not trip and not time and columns.keys() & {"stop_lat", "stop_name"}:
            kind = "stops"
        return Found(source, kind, columns, headers)


def _members(path: Path) -> list[Source]:
    """The files in a zip of several. A zip of one is read as that file."""
    members = sorted(zip_members(path)) if path.suffix.lower() == ".zip" else []
    return [Source(path, member) for member in members] if len(members) > 1 else []


def _lacking(table: Found) -> dict[str, str]:
    needs = {"the trip": TRIPS, "the stop": STOPS, "the time at which the bus came or left": TIMES}
    return {what: names[0] for what, names in needs.items() if table.columns.keys().isdisjoint(names)}


def _not_visits(table: Found) -> InputError:
    if not table.headers:
        return InputError(f"{table.source}: the file is empty; export the records again")
    lacking = _lacking(table)
    counts = ". Boardings without times go to import-gtfs --ridership" * (
        "boarding_1" in table.columns and TIMES[0] in lacking.values()
    )
    return InputError(
        f"{table.source}: stop visits need a column for {' and for '.join(lacking)}; add "
        f"{' '.join(f'--column {ours}=HEADER' for ours in lacking.values())}, with one of {some(table.headers, 60)}"
        + counts
    )
