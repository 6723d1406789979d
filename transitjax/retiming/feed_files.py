"""A copy of a GTFS feed in which some times and blocks differ, and every other byte is as it was."""

import csv
import io
import itertools
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from transitjax.errors import InputError
from transitjax.files.source import Source
from transitjax.ingest.gtfs.feed import Feed

Row = dict[str, str]
# Bytes that are not UTF-8 pass through unchanged.
_TEXT = {"encoding": "utf-8", "errors": "surrogateescape"}


class Edits(NamedTuple):
    feed: Feed
    times: dict[tuple[str, int], tuple[int, int]]
    """By trip and stop sequence, the arrival and the departure."""
    blocks: dict[str, str]


def clock(seconds: int) -> str:
    """As GTFS writes it."""
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _lines(source: Source) -> Iterator[str]:
    rest = b""
    for block in source.blocks():
        *whole, rest = (rest + block).split(b"\n")
        yield from (line.decode(**_TEXT) + "\n" for line in whole)
    yield from [rest.decode(**_TEXT)] * bool(rest)


def _records(source: Source) -> Iterator[tuple[list[str], str]]:
    """Each row's cells, and the text that it was."""
    lines, read = _lines(source), list[str]()

    def remembered() -> Iterator[str]:
        for line in lines:
            read.append(line)
            yield line.removeprefix("\ufeff")

    try:
        for cells in csv.reader(remembered(), skipinitialspace=True):
            yield cells, "".join(read)
            read.clear()
    except csv.Error:
        raise _not_plain(source) from None


def _not_plain(source: Source) -> InputError:
    return InputError(f"{source}: new times can only be written into plain GTFS, in UTF-8 with commas; save it so")


def _named(header: list[str]) -> list[str]:
    return [name.strip().lower() for name in header]


def check_editable(feed: Feed, trips: set[str]) -> None:
    """The reader of feeds takes more forms than can be edited in place."""
    for table, needed in {"stop_times": "stop_sequence arrival_time departure_time", "trips": ""}.items():
        records = _records(source := feed.source(table))
        names = _named(next(records, ([], ""))[0])
        if not {"trip_id", *needed.split()} <= set(names) or str(source).lower().endswith(".gz"):
            raise _not_plain(source)
        place = names.index("trip_id")
        if trips - {cell.strip() for cells, _ in records for cell in cells[place : place + 1]}:
            raise _not_plain(source)


def _edited(source: Source, changes: Callable[[Row], Row], added: str | None = None) -> Iterator[str]:
    """The column `added` goes at the end if the table lacks it."""
    records = _records(source)
    header, text = next(records)
    names, ending = _named(header), "\r\n" if text.endswith("\r\n") else "\n"
    grows = added is not None and added not in names
    names += [str(added)] * grows
    yield f"{text.rstrip(ending)},{added}{ending}" if grows else text
    for cells, text in records:
        row = dict(zip(names, itertools.chain(map(str.strip, cells), itertools.repeat("")), strict=False))
        changed = {name: value for name, value in changes(row).items() if value != row[name]}
        if not cells or not (changed or grows):
            yield text
            continue
        cells += [""] * (len(names) - len(cells))
        for name, value in changed.items():
            cells[names.index(name)] = value
        csv.writer(line := io.StringIO(), lineterminator=ending).writerow(cells)
        yield line.getvalue()


def write_feed(edits: Edits, path: Path) -> None:
    trips = {trip for trip, _ in edits.times}

    def new_times(row: Row) -> Row:
        if row["trip_id"] not in trips or not row["stop_sequence"]:
            return {}
        times = edits.times.get((row["trip_id"], int(float(row["stop_sequence"]))), ())
        return {
            name: clock(time)
            for name, time in zip(("arrival_time", "departure_time"), times, strict=False)
            if row[name]
        }

    def new_block(row: Row) -> Row:
        return {"block_id": edits.blocks[row["trip_id"]]} if row["trip_id"] in edits.blocks else {}

    feed = edits.feed
    edited = {feed.source("stop_times"): _edited(feed.source("stop_times"), new_times)}
    if edits.blocks:
        edited[feed.source("trips")] = _edited(feed.source("trips"), new_block, added="block_id")
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, source in feed.files.items():
            large = source.stated_size() > zipfile.ZIP64_LIMIT // 2
            with archive.open(name, "w", force_zip64=large) as file, io.BufferedWriter(file) as buffered:  # type: ignore[type-var]
                if source in edited:
                    buffered.writelines(line.encode(**_TEXT) for line in edited[source])
                else:
                    buffered.writelines(source.as_stored())
