"""Sorting the files given into stop visits, trips and stops, by their headers."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Literal, NamedTuple

from transitjax.errors import InputError
from transitjax.files.source import Source, zip_members
from transitjax.files.tables import read_header
from transitjax.files.text import text_blocks
from transitjax.ingest.records.read.account import Account, some
from transitjax.ingest.records.read.columns import LIKELY, STOPS, TIMES, TRIPS, key, match_columns

Kind = Literal["visits", "trips", "stops"]
_SUFFIXES = {".csv", ".tsv", ".txt", ".gz"}


class Found(NamedTuple):
    source: Source
    kind: Kind | None
    columns: dict[str, str]
    headers: list[str]


def find_tables(paths: Sequence[Path], chosen: Mapping[str, str], account: Account) -> list[Found]:
    """Every table of use. A folder or zip may hold other files too, but a file that is named must be of use."""
    tables: dict[tuple[Path, str | None], Found] = {}
    others: list[Found] = []
    for path in paths:
        inside = _contents(path)
        for table in _in_folder(inside, chosen, account) if inside is not None else [_look(Source(path), chosen)]:
            if table.kind is not None:
                tables[table.source.path.resolve(), table.source.member] = table
            elif inside is None:
                raise _not_visits(table)
            else:
                others.append(table)
    found = list(tables.values())
    visits = [table for table in found if table.kind == "visits"]
    if not visits:
        if not found + others:
            raise InputError(f"{some(paths) or 'records'}: there is no CSV file to read; name files of stop visits")
        raise _not_visits(max(found + others, key=lambda table: len(table.columns)))
    account.notes += [f"{table.source} holds no stop visits, trips or stops, and was not read" for table in others]

    # TIDES keeps a trip's route in a table of its own.
    if not any(table.kind == "trips" for table in found):
        for table in visits:
            if (
                "route_id" not in table.columns
                and (sibling := table.source.path.parent / "trips_performed.csv").exists()
            ):
                found += [
                    each for each in [_look(Source(sibling), chosen)] if each.kind == "trips" and each not in found
                ]
    for ours, theirs in chosen.items():
        if theirs and not any(key(table.columns.get(ours, "")) == key(theirs) != "" for table in found):
            raise InputError(
                f"{visits[0].source}: there is no column {theirs!r} for --column {ours}; "
                f"use one of {some(visits[0].headers, 60)}"
            )
    return found


def _contents(path: Path) -> list[Source] | None:
    """The files in a folder or a zip, or None for a single file."""
    try:
        if path.is_dir():
            return [Source(file) for file in sorted(path.iterdir()) if file.is_file() and file.name[0] not in ".~"]
        if path.suffix.lower() == ".zip" and len(members := zip_members(path)) > 1:
            return [Source(path, member) for member in sorted(members)]
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    return None


def _in_folder(sources: Sequence[Source], chosen: Mapping[str, str], account: Account) -> Iterator[Found]:
    names = {source: PurePath((source.member or source.path.name).lower()) for source in sources}
    tides = any(name.name.startswith("stop_visits") for name in names.values())
    for source, name in names.items():
        if name.suffix not in _SUFFIXES:
            continue
        if name.name == "stop_times.txt":
            account.notes.append(f"{source} is a GTFS timetable, and was not read; import-gtfs reads those")
        elif tides and not name.name.startswith(("stop_visits", "trips_performed", "stops")):
            account.notes.append(f"{source} was not read, since the stop_visits beside it are the records")
        else:
            yield _look(source, chosen)


def _look(source: Source, chosen: Mapping[str, str]) -> Found:
    with warnings.catch_warnings():
        # Reading the rows will warn of the same things.
        warnings.simplefilter("ignore")
        empty = not any(map(str.isalnum, next(text_blocks(source), "")))
        headers = [] if empty else read_header(source, [*LIKELY, *filter(None, chosen.values())])
    columns = match_columns(headers, chosen)
    time, stop, trip = (not columns.keys().isdisjoint(names) for names in (TIMES, STOPS, TRIPS))
    kind: Kind | None = None
    if time and stop and trip:
        kind = "visits"
    elif "trip_id_performed" in columns and not stop and columns.keys() & {"route_id", "direction_id"}:
        kind = "trips"
    elif "stop_id" in columns and not trip and not time and columns.keys() & {"stop_lat", "stop_name"}:
        kind = "stops"
    return Found(source, kind, columns, headers)


def _not_visits(table: Found) -> InputError:
    if not table.headers:
        return InputError(f"{table.source}: the file is empty; export the records again")
    needs = {"the trip": TRIPS, "the stop": STOPS, "the time at which the bus came or left": TIMES}
    lacking = {what: names[0] for what, names in needs.items() if table.columns.keys().isdisjoint(names)}
    return InputError(
        f"{table.source}: stop visits need a column for {' and for '.join(lacking)}; add "
        f"{' '.join(f'--column {ours}=HEADER' for ours in lacking.values())}, with one of {some(table.headers, 60)}"
    )
