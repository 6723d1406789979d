"""The sheets of workbooks and the tables of Parquet files, as CSV text, so that one reader serves every format."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
import polars.selectors as cs

from transitjax.errors import InputError
from transitjax.files.source import BLOCK_BYTES, Source

MAX_WORKBOOK_BYTES = 100 * 10**6
MAX_WORKBOOK_CELLS = 25_000_000
MAX_PARQUET_ROWS = 200_000_000
MAX_PACKED_PARQUET_BYTES = 10**9
"""A Parquet file inside a zip or gzip file has to be held in memory whole."""

_MAX_UNPACKED_WORKBOOK_BYTES = 10**9
_CELLS_IN_A_BLOCK = 500_000
# A spreadsheet keeps a time without a date on the first days of its calendar. Each of them adds these hours.
_FIRST_DAYS = {"1899-12-30": 0, "1899-12-31": 0, "1900-01-01": 24, "1900-01-02": 48}
_LAST_CELL = re.compile(rb'<dimension ref="[A-Z]+\d+:([A-Z]{1,3})(\d{1,9})"')
_ERROR_CELL = re.compile(rb'<c r="([A-Z]+\d+)"[^<>]{0,40} t="e"')


def sheets_of(source: Source) -> list[Source]:
    """A source for each sheet of a workbook, hidden ones too."""
    with _reading(source, "Excel workbook"):
        return [replace(source, sheet=name) for name in _open_workbook(source).sheet_names]


def workbook_blocks(source: Source) -> Iterator[str]:
    """The sheet that the source names, or else the only one that holds anything."""
    with _reading(source, "Excel workbook"):
        book = _open_workbook(source)
        names = book.sheet_names if source.sheet is None else [source.sheet]
        sheets = (book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string") for name in names)
        filled = [sheet for sheet in sheets if sheet.height]
        if len(filled) > 1:
            listed = ", ".join(repr(sheet.name) for sheet in filled[:8])
            raise InputError(f"{source}: several sheets hold cells ({listed}); save the one to read as its own file")
        cells = filled[0].to_polars() if filled else pl.DataFrame()
    for rows in cells.iter_slices(_CELLS_IN_A_BLOCK // max(cells.width, 1)):
        yield rows.select(map(_with_clock_times, rows.columns)).write_csv(include_header=False)


def parquet_blocks(source: Source) -> Iterator[str]:
    """The header, and then the rows, a part of the file at a time."""
    with _reading(source, "Parquet file"):
        table = pl.scan_parquet(_whole(source, MAX_PACKED_PARQUET_BYTES, "a packed Parquet file"), glob=False)
        rows = table.select(pl.len()).collect().item()
        if rows > MAX_PARQUET_ROWS:
            raise InputError(f"{source}: {rows:,} rows is past the limit of {MAX_PARQUET_ROWS:,}; use a part of it")
        table = as_plain_columns(table)
        step = max(_CELLS_IN_A_BLOCK // max(len(table.collect_schema()), 1), 1)
        if not rows:
            yield table.collect().write_csv()
        for number, batch in enumerate(table.collect_batches(chunk_size=step, lazy=True) if rows else ()):
            yield batch.write_csv(include_header=number == 0)


def as_plain_columns(table: pl.LazyFrame) -> pl.LazyFrame:
    """Make typed columns fit for a CSV file. Nested records become columns with dotted names, and lists are emptied."""
    while nested := table.select(cs.struct()).collect_schema().names():
        table = table.unnest(nested, separator=".")
    return table.with_columns(
        cs.duration().dt.total_milliseconds() / 1000,
        cs.binary().cast(pl.String, strict=False),
        cs.float().fill_nan(None),
        *(pl.lit(None, pl.String).alias(name) for name in table.select(cs.nested()).collect_schema()),
    )


def _with_clock_times(column: str) -> pl.Expr:
    cell = pl.col(column)
    hours = cell.str.head(10).replace_strict(_FIRST_DAYS, default=None) + cell.str.slice(11, 2).cast(int, strict=False)
    return pl.coalesce(hours.cast(pl.String).str.zfill(2) + cell.str.slice(13), cell).alias(column)


def _whole(source: Source, most_bytes: int, what: str) -> Path | bytes:
    """The path of a file that can be read where it lies, or else its unpacked bytes."""
    if not source.is_packed():
        return source.path
    data = bytearray()
    for block in source.blocks():
        data += block
        if len(data) > most_bytes:
            raise InputError(f"{source}: is past the limit of {most_bytes / 1e6:,.0f} MB for {what}; unpack it first")
    return bytes(data)


def _open_workbook(source: Source) -> Any:
    import fastexcel

    if (size := source.stated_size()) > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{source}: {size / 1e6:,.0f} MB is past the limit of {MAX_WORKBOOK_BYTES / 1e6:.0f} MB for a workbook; "
            "save it as CSV"
        )
    whole = _whole(source, MAX_WORKBOOK_BYTES, "a workbook")
    data = whole.read_bytes() if isinstance(whole, Path) else whole
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            _check_size(source, archive)
            _warn_of_error_cells(source, archive)
    return fastexcel.read_excel(data)


def _sheet_files(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name)]


def _check_size(source: Source, archive: zipfile.ZipFile) -> None:
    """A sheet is read whole, as a rectangle, so one stray cell far away can fill the memory."""
    if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_WORKBOOK_BYTES:
        limit = f"{_MAX_UNPACKED_WORKBOOK_BYTES / 1e9:g} GB"
        raise InputError(f"{source}: unpacks past the limit of {limit} for a workbook; save it as CSV")
    for name in _sheet_files(archive):
        with archive.open(name) as sheet:
            last = _LAST_CELL.search(sheet.read(4096))
        if last is None:
            continue
        columns = sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(last[1])))
        if columns * int(last[2]) > MAX_WORKBOOK_CELLS:
            raise InputError(
                f"{source}: a sheet runs to cell {(last[1] + last[2]).decode()}, past the limit of "
                f"{MAX_WORKBOOK_CELLS:,} cells; delete any stray cells, or save it as CSV"
            )


def _warn_of_error_cells(source: Source, archive: zipfile.ZipFile) -> None:
    """The library reads a cell that shows an error as an empty one, and says nothing."""
    for name in _sheet_files(archive):
        with archive.open(name) as sheet:
            while block := sheet.read(BLOCK_BYTES):
                if error := _ERROR_CELL.search(block):
                    warnings.warn(
                        f"{replace(source, sheet=None)}: cells that show an error such as #N/A are read as empty, "
                        f"and the first is {error[1].decode()}; correct them if they matter",
                        stacklevel=1,
                    )
                    return


@contextmanager
def _reading(source: Source, what: str) -> Iterator[None]:
    import fastexcel

    damage = (fastexcel.FastExcelError, pl.exceptions.PolarsError, pl.exceptions.PanicException, zipfile.BadZipFile)
    try:
        yield
    except (*damage, OSError, EOFError) as error:
        raise InputError(
            f"{source}: this {what} cannot be read ({str(error).splitlines()[0]:.100}); "
            "if it is damaged or has a password, save it again, or as CSV"
        ) from None
