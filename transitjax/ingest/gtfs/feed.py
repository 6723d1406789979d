"""Finding a feed's tables in a zip or a folder."""

import contextlib
import functools
import itertools
import warnings
import zoneinfo
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import ROW, TextTable
from transitjax.files.source import MAX_MEMBERS, Source, zip_members
from transitjax.files.tables import read_chunks, read_table
from transitjax.files.text import text_blocks

ID_ADVICE = "or, if a spreadsheet has changed ids such as 007 to 7, go back to the original feed"
MAX_TABLE_BYTES = 5 * 10**9


class Feed:
    """The tables of a feed. Columns are given as words, and those that a table may lack come back empty."""

    def __init__(self, path: Path, encoding: str | None = None) -> None:
        self.path = path
        folder = _is_folder(path)
        names = _files_in(path) if folder else zip_members(path)
        homes = sorted({_split(name)[0] for name in names if _split(name)[1] == "stop_times"}, key=len)
        if not homes or (len(homes) > 1 and homes[0] != "."):
            raise _no_feed(path, names, homes)
        self.files = {
            name: Source(path / name, None, encoding) if folder else Source(path, name, encoding) for name in names
        }
        """All of them, tables or not, by their names within the feed."""
        self._sources = {
            _split(name)[1]: self.files[name]
            # Where a spreadsheet has left stops.csv beside stops.txt, the latter is the feed's.
            for name in sorted(names, key=lambda name: name.lower().endswith(".txt"))
            if _split(name)[0] == homes[0]
        }
        if (size := self._sources["stop_times"].stated_size()) > MAX_TABLE_BYTES:
            raise InputError(
                f"{self._sources['stop_times']}: {size / 1e9:.1f} GB is past the limit of {MAX_TABLE_BYTES / 1e9:g} GB "
                "for a feed's table; use a feed of one region"
            )

    @functools.cached_property
    def zone(self) -> zoneinfo.ZoneInfo | None:
        """All agencies of a feed have the same one."""
        for name in self.table_if_any("agency", "", "agency_timezone").frame["agency_timezone"].drop_nulls().head(1):
            with contextlib.suppress(zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
                return zoneinfo.ZoneInfo(name)
        return None

    def has(self, table: str) -> bool:
        return table in self._sources and any(text.strip() for text in text_blocks(self._sources[table]))

    def table(self, table: str, required: str, optional: str = "", keep: pl.Expr | None = None) -> TextTable:
        found = read_table(self.source(table), required.split(), optional.split(), keep=keep)
        return _completed(found, optional.split())

    def table_if_any(self, table: str, required: str, optional: str = "", keep: pl.Expr | None = None) -> TextTable:
        if self.has(table):
            return self.table(table, required, optional, keep)
        empty = TextTable(f"{self.path}/{table}.txt", pl.DataFrame(schema={ROW: pl.UInt32}))
        return _completed(empty, f"{required} {optional}".split())

    def chunks(self, table: str, required: str, optional: str = "", keep: pl.Expr | None = None) -> Iterator[TextTable]:
        for chunk in read_chunks(self.source(table), required.split(), optional.split(), keep=keep):
            yield _completed(chunk, optional.split())

    def source(self, table: str) -> Source:
        if table not in self._sources:
            raise InputError(f"{self.path}: there is no {table}.txt, which every GTFS feed has; fetch the whole feed")
        return self._sources[table]


def among(column: str, values: pl.Series | Sequence[str]) -> pl.Expr:
    return pl.col(column).is_in(pl.Series(values, dtype=pl.String).unique().implode())


def note(text: str) -> None:
    warnings.warn(text, stacklevel=1)


def counted(number: int, thing: str) -> str:
    return f"{number:,} {thing}{'s' * (number != 1)}"


def some(names: Sequence[object] | pl.Series, most: int = 5) -> str:
    return ", ".join(f"{name!r:.60}" for name in names[:most]) + (" and more" if len(names) > most else "")


def check_known(table: TextTable, column: str, known: pl.Series, home: str) -> None:
    """Refuse the first id that its own table lacks."""
    for index in table.frame.select(~among(column, known)).to_series().arg_true():
        value = table.frame[column][index]
        raise table.refuse(index, column, f"{value!r:.60} is not in {home}; add it there, {ID_ADVICE}")


def _completed(table: TextTable, columns: list[str]) -> TextTable:
    absent = [pl.lit(None, pl.String).alias(column) for column in columns if column not in table.frame.columns]
    return table.with_frame(table.frame.with_columns(absent))


def _is_folder(path: Path) -> bool:
    if str(path).lower().startswith(("http:", "https:")):
        raise InputError("the feed must be on this computer; download it and give its path")
    if _split(path.name)[1]:
        raise InputError(f"{path}: this is one table; give the feed's zip, or the folder that holds its tables")
    try:
        return path.is_dir()
    except OSError:
        return False


def _files_in(folder: Path) -> list[str]:
    """The files in a folder and in those just below it."""
    paths = itertools.islice(itertools.chain(folder.glob("*"), folder.glob("*/*")), MAX_MEMBERS)
    return sorted(
        path.relative_to(folder).as_posix() for path in paths if path.is_file() and not path.name.startswith(".")
    )


def _split(name: str) -> tuple[str, str]:
    """A file's folder, and the table that it holds, if any."""
    path = PurePosixPath(name.replace("\\", "/"))
    table, _, ending = path.name.lower().removesuffix(".gz").partition(".")
    return str(path.parent), table if ending in ("txt", "csv", "txt.txt", "txt.csv") else ""


def _no_feed(path: Path, names: list[str], homes: list[str]) -> InputError:
    if homes:
        return InputError(f"{path}: holds several feeds, in {some(homes)}; give one of them, unpacked if need be")
    if zips := [name for name in names if name.lower().endswith(".zip")]:
        remedy = "give the zip's own path" if path.is_dir() else "unpack the outer zip and give the inner one"
        return InputError(f"{path}: holds no GTFS tables, but holds {some(zips)}; {remedy}")
    return InputError(f"{path}: there is no stop_times.txt; give a GTFS feed, as a zip or a folder")
