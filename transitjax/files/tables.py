"""The one table reader: every cell is read as text, and converted once, on request."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from transitjax.errors import InputError
from transitjax.files.times import parse_time

ROW = "__row__"


@dataclass(frozen=True)
class TextTable:
    """Text cells under normalised headers. Empty cells are null; column `ROW` is the row in the file."""

    name: str
    frame: pl.DataFrame

    def refuse(self, index: int, column: str, fault: str) -> InputError:
        return InputError(f"{self.name}, row {self.frame[ROW][index]}, column {column}: {fault}")

    def numbers(self, column: str) -> pl.Series:
        text = self.frame[column]
        values = text.cast(pl.Float64, strict=False)
        for index in (values.is_null() & text.is_not_null()).arg_true():
            raise self.refuse(index, column, f"{text[index]!r} is not a number; write it like 12.5")
        return values

    def times(self, column: str) -> pl.Series:
        values = []
        for index, text in enumerate(self.frame[column]):
            try:
                values.append(None if text is None else parse_time(text))
            except ValueError as error:
                raise self.refuse(index, column, str(error)) from None
        return pl.Series(column, values, pl.Float64)


def read_table(path: Path, required: Sequence[str], optional: Sequence[str] = ()) -> TextTable:
    """Read the named columns. Optional ones that the file lacks are left out."""
    try:
        frame = pl.read_csv(path, infer_schema=False)
    except (OSError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{path}: cannot be read as a table ({error}); save it as CSV") from None
    frame = frame.rename(lambda header: header.strip().lower())
    for column in required:
        if column not in frame.columns:
            raise InputError(f"{path}: there is no column {column}; the header needs {', '.join(required)}")
    kept = [column for column in (*required, *optional) if column in frame.columns]
    frame = frame.select(pl.col(kept).str.strip_chars().replace("", None))
    return TextTable(str(path), frame.with_row_index(ROW, offset=2))
