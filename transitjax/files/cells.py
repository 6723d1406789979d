"""Cutting text into rows and cells: by polars where the quoting is regular, and forgivingly where it is not."""

import csv
import re
from collections.abc import Iterable, Iterator

import polars as pl

from transitjax.errors import InputError
from transitjax.files.header import Header
from transitjax.files.text import MAX_LINE_BYTES

SURPLUS = "__surplus__"
"""The cell beyond the header's last, which should be empty."""

# Cannot occur in the text, from which it has been removed.
_END = "\x1a"


def split_cells(name: str, blocks: Iterable[str], header: Header) -> Iterator[pl.DataFrame]:
    """The found columns and `SURPLUS` of every row below the header, blank ones too, so that rows can be counted."""
    places = header.found | {SURPLUS: len(header.names)}
    row, unfinished = header.row, ""
    for block in blocks:
        text, unfinished = unfinished + block, ""
        if '"' not in text or pl.Series([text]).str.contains(_regular(header.separator))[0]:
            frame = _split_regular(text, header, places)
        else:
            rows, unfinished = _split_irregular(name, text, header.separator, row)
            frame = pl.DataFrame(
                {ours: [cells[i] if i < len(cells) else None for cells in rows] for ours, i in places.items()},
                schema=dict.fromkeys(places, pl.String),
            )
        row += frame.height
        yield frame
        if len(unfinished) > MAX_LINE_BYTES:
            break
    if unfinished:
        raise _open_quote(name, row + 1)


def _regular(separator: str, padding: str = "") -> str:
    """A pattern for rows in which quotes only ever enclose whole cells."""
    ends = f"{separator}\n"
    return f'^(?:(?:{padding}"(?:[^"]|"")*"{padding}|[^"{ends}]*)[{ends}])*$'


def _split_regular(text: str, header: Header, places: dict[str, int]) -> pl.DataFrame:
    numbered = header.separator.join(map(str, range(len(header.names) + 1)))
    frame = pl.read_csv(
        f"{numbered}\n{text}".encode(),
        separator=header.separator,
        columns=sorted(set(places.values())),
        infer_schema=False,
        truncate_ragged_lines=True,
    )
    return frame.select(pl.col(str(place)).alias(ours) for ours, place in places.items())


def _split_irregular(name: str, text: str, separator: str, above: int) -> tuple[list[list[str]], str]:
    """Rows with inch marks or spaces around quotes, and the text of a last row whose quote is still open."""
    lines = [line + "\n" for line in text.split("\n")[:-1]]
    reader = csv.reader([*lines, _END], delimiter=separator, skipinitialspace=True)
    regular = re.compile(_regular(separator, " *"))
    rows: list[list[str]] = []
    start = 0
    try:
        for cells in reader:
            if reader.line_num > len(lines):
                break
            # A quote left open swallows rows up to the next quote, which then stands inside a cell.
            if reader.line_num > start + 1 and not regular.match("".join(lines[start : reader.line_num])):
                raise _open_quote(name, above + len(rows) + 1)
            rows.append(cells)
            start = reader.line_num
    except csv.Error:
        raise _open_quote(name, above + len(rows) + 1) from None
    return rows, "".join(lines[start:])


def _open_quote(name: str, row: int) -> InputError:
    return InputError(f'{name}, row {row}: a quotation mark (") is opened and not closed; close or remove it')
