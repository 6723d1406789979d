"""The one table reader: every cell is read as text, and converted once, on request.

    table = read_table(path, ["trip", "arrival"], ["load"], aliases={"trip": ["trip_id", "id_trip"]})
    table.frame                  text under our names, trimmed, null where empty, with the file's row in `ROW`
    table.headers                {our name: the file's header} for the columns that were found
    table.where(condition)       the same table with fewer rows
    table.refuse(i, column, why) an InputError that names the file, row and column of the frame's row i
    table.require(*columns)      refuses an empty cell
    table.ids(column)            text; refuses ids that a spreadsheet has rounded to 1.23457E+11
    table.numbers(column)        finite Float64, with either decimal mark; `integers` gives Int64
    table.times(column)          seconds after midnight, which may pass 24 h
    table.dates(column)          Date; `day_first` is settled from the column, or `DateOrderError` is raised
    table.timestamps(column)     a frame of `date` (null for a bare time), `seconds` on the clock as written, and
                                 `offset` from UTC (null if unstated); `zone=` converts those that state one

Conversions keep empty cells null, and refuse the first unreadable one. With `strict=False` that becomes null too,
for the caller to count and report.

Headers match whatever their case, spaces and punctuation. `aliases` lists other headers for a column, best first.
`columns={ours: theirs}` is a user's own choice, which must exist. `read_header` lists a file's headers.
A header that is nearly that of a missing column draws a warning; `near_by_words` widens what counts as nearly.

Files are read in blocks, so memory follows what is kept and not the file's size: `keep` is a condition on the text
that rows must meet, and `read_chunks` yields a table per block for callers that summarise as they go. Gzip and a zip
of one file are unpacked on the fly; `Source(path, member)` names one member of a larger zip. Workbooks and Parquet
files are turned into text first, and so read exactly as their CSV export would. `tables_in` lists a workbook's sheets.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import polars as pl

from transitjax.errors import InputError
from transitjax.files.cells import SURPLUS, split_cells
from transitjax.files.columns import ROW, TextTable
from transitjax.files.header import find_header, warn_of_near_names
from transitjax.files.sheets import parquet_blocks, sheets_of, workbook_blocks
from transitjax.files.source import Source
from transitjax.files.text import cleaned, text_blocks

__all__ = ["ROW", "Source", "TextTable", "read_chunks", "read_header", "read_table", "table_blocks", "tables_in"]

MAX_ROWS = 200_000_000
MAX_KEPT_ROWS = 20_000_000


def read_table(
    source: Path | Source,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, Sequence[str]] | None = None,
    columns: Mapping[str, str] | None = None,
    keep: pl.Expr | None = None,
    max_rows: int = MAX_KEPT_ROWS,
    near_by_words: bool = False,
) -> TextTable:
    """Read the named columns. Optional ones that the file lacks are left out. The table may have no rows."""
    chunks, rows = [], 0
    for chunk in read_chunks(
        source, required, optional, aliases=aliases, columns=columns, keep=keep, near_by_words=near_by_words
    ):
        chunks.append(chunk)
        rows += chunk.frame.height
        if rows > max_rows:
            raise InputError(f"{source}: the table is past the limit of {max_rows:,} rows; use a part of it")
    return replace(chunks[0], frame=pl.concat([chunk.frame for chunk in chunks], rechunk=True))


def read_chunks(
    source: Path | Source,
    required: Sequence[str],
    optional: Sequence[str] = (),
    *,
    aliases: Mapping[str, Sequence[str]] | None = None,
    columns: Mapping[str, str] | None = None,
    keep: pl.Expr | None = None,
    near_by_words: bool = False,
) -> Iterator[TextTable]:
    """As `read_table`, a block at a time. There is always at least one."""
    name, chosen = str(source), columns or {}
    wanted = {ours: [ours, *(aliases or {}).get(ours, ())] for ours in (*required, *optional)}
    wanted |= {ours: [theirs] for ours, theirs in chosen.items()}
    blocks = table_blocks(source)
    first = next(blocks, "")
    header = find_header(name, first, wanted, [*required, *chosen])
    warn_of_near_names(name, header, wanted, by_words=near_by_words)
    headers = {ours: header.names[place] for ours, place in header.found.items()}
    body = itertools.chain([first.split("\n", header.row)[-1]], blocks)
    rows = header.row
    for cells in split_cells(name, body, header):
        frame = _tidy(cells, headers, first_row=rows + 1)
        rows += cells.height
        if rows > MAX_ROWS:
            raise InputError(f"{name}: the table is past the limit of {MAX_ROWS:,} rows; use a part of it")
        if keep is not None:
            frame = frame.filter(keep)
        for row in frame.filter(pl.col(SURPLUS).is_not_null())[ROW]:
            raise InputError(
                f"{name}, row {row}: there are more cells than the header's {len(header.names)}; "
                f"put quotation marks around any cell that holds {header.separator!r}"
            )
        frame = frame.drop(SURPLUS)
        if frame.height < cells.height:
            # Filtered text still points into its whole block. A copy lets the block go.
            frame = frame.with_columns(pl.col(pl.String) + "")
        yield TextTable(name, frame, headers, header.separator, tuple(header.unused))


def read_header(source: Path | Source, likely: Sequence[str] = ()) -> list[str]:
    """A table's headers as written. Names that are `likely` among them help to tell the header from a title."""
    return find_header(str(source), next(table_blocks(source), ""), {name: [name] for name in likely}, ()).names


def tables_in(source: Source) -> list[Source]:
    """The sheets of a workbook that has several, or else the file itself."""
    sheets = sheets_of(source) if source.form() == "workbook" else []
    return sheets if len(sheets) > 1 else [source]


def table_blocks(source: Path | Source) -> Iterator[str]:
    """A table as delimited text, in blocks of whole lines, whatever form its file has."""
    source = source if isinstance(source, Source) else Source(Path(source))
    form = source.form()
    if form == "text":
        return text_blocks(source)
    return cleaned(workbook_blocks(source) if form == "workbook" else parquet_blocks(source))


def _tidy(cells: pl.DataFrame, headers: dict[str, str], first_row: int) -> pl.DataFrame:
    """Trim and number the rows. Drop the empty ones, and headers that were repeated when files were joined."""
    frame = cells.select(pl.all().str.strip_chars().replace("", None)).with_row_index(ROW, offset=first_row)
    if not headers:
        return frame.clear()
    filled = pl.any_horizontal(pl.exclude(ROW).is_not_null())
    repeated = pl.all_horizontal(pl.col(ours).eq_missing(theirs) for ours, theirs in headers.items())
    return frame.filter(filled & ~repeated)
