"""A table of text, and the conversion of its columns. `tables.py` describes the interface."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import polars as pl

from transitjax.errors import InputError
from transitjax.files.dates import SERIALS, SPREADSHEET_EPOCH, DateOrderError, parse_date, settle_order
from transitjax.files.numbers import AMBIGUOUS, decimal_marks, parse_numbers, plain
from transitjax.files.times import HOURS_OR_SECONDS, STAMP, parse_offset, parse_time

ROW = "__row__"

# How R and databases write an empty cell. In an id these are text like any other.
_EMPTY = ["NA", "NULL", "\\N"]
_DAY = 24 * 3600


@dataclass(frozen=True)
class TextTable:
    """Text cells under our names for the columns. Empty cells are null; column `ROW` is the row in the file."""

    name: str
    frame: pl.DataFrame
    headers: dict[str, str] = field(default_factory=dict)
    """Our name for each column that was found, and the file's."""
    separator: str = ","
    unused: tuple[str, ...] = ()
    """The headers of the file's other columns."""

    def with_frame(self, frame: pl.DataFrame) -> "TextTable":
        return replace(self, frame=frame)

    def where(self, *conditions: pl.Expr | pl.Series) -> "TextTable":
        return self.with_frame(self.frame.filter(*conditions))

    def refuse(self, index: int, column: str, fault: str) -> InputError:
        header = self.headers.get(column, column)
        return InputError(f"{self.name}, row {self.frame[ROW][index]}, column {header}: {fault}")

    def require(self, *columns: str) -> None:
        """Refuse the first empty cell."""
        for column in columns:
            for index in self.frame[column].is_null().arg_true():
                raise self.refuse(index, column, "is empty; fill it in")

    def ids(self, column: str) -> pl.Series:
        """The text as it is, unless a spreadsheet has rounded long ids so that they can no longer be told apart."""
        text = self.frame[column]
        for index in text.str.contains(r"^[1-9][.,][0-9]{1,5}E\+[1-9][0-9]$").arg_true():
            fault = f"{text[index]!r} is an id that a spreadsheet has rounded; export it again with ids as text"
            raise self.refuse(index, column, fault)
        return text

    def numbers(self, column: str, *, strict: bool = True) -> pl.Series:
        text = self._filled(column)
        values = text.cast(pl.Float64, strict=False)
        usual = values.null_count() == text.null_count() and values.is_finite().all()
        if usual and not text.str.contains(AMBIGUOUS).any():
            return values
        text = plain(text)
        values = parse_numbers(text, self._decimal_mark(text))
        for index in (values.is_null() & text.is_not_null()).arg_true():
            if re.match(AMBIGUOUS, text[index]):
                fault = "could have a decimal mark or a thousands mark; write it like 1234 or 1.2340"
                raise self.refuse(index, column, f"{text[index]!r} {fault}")
            if strict:
                raise self.refuse(index, column, f"{text[index]!r:.60} is not a finite number; write it like 12.5")
        return values

    def integers(self, column: str, *, strict: bool = True) -> pl.Series:
        values = self.frame[column].cast(pl.Int64, strict=False)
        if values.null_count() == self.frame[column].null_count():
            return values
        values = self.numbers(column, strict=strict)
        whole = (values == values.round()) & (values.abs() < 2**53)
        for index in (~whole).arg_true() if strict else ():
            raise self.refuse(index, column, f"{self.frame[column][index]!r:.60} is not a whole number; correct it")
        return values.set(~whole.fill_null(True), None).cast(pl.Int64)

    def times(self, column: str, *, strict: bool = True) -> pl.Series:
        text = self._filled(column)
        bare = self._bare_numbers(column)
        if _largest(bare) < 2 and (bare != bare.round()).any():
            # A spreadsheet keeps a time as a fraction of a day.
            bare = (bare * _DAY).round()
        elif _largest(bare) <= HOURS_OR_SECONDS:
            bare = bare.set(bare.fill_null(0) > 0, None)
        clock = self._parsed(column, text.set(bare.is_not_null(), None), parse_time, pl.Float64(), strict)
        if text.str.starts_with("1900-01-01").all():
            # Python gives this date to a time that has none.
            clock -= _DAY
        return clock.fill_null(bare)

    def dates(self, column: str, *, day_first: bool | None = None, strict: bool = True) -> pl.Series:
        text = self._filled(column)
        return self._dates(column, text.str.extract(STAMP, 1).fill_null(text), day_first, strict)

    def timestamps(
        self, column: str, *, day_first: bool | None = None, zone: str | None = None, strict: bool = True
    ) -> pl.DataFrame:
        text = plain(self._filled(column))
        parts = text.str.extract_groups(STAMP).struct.unnest()
        dated = parts["date"].is_not_null()
        counted = _counted_stamps(self._bare_numbers(column))
        clock = parts["clock"].zip_with(dated, text).set(counted["date"].is_not_null(), None)
        seconds = self.with_frame(self.frame.with_columns(clock.alias(column))).times(column, strict=strict)
        stamps = pl.DataFrame(
            {
                "date": self._dates(column, parts["date"], day_first, strict),
                "seconds": seconds,
                "offset": self._parsed(column, parts["offset"], parse_offset, pl.Float64(), strict),
            }
        )
        stamps = stamps.with_columns(pl.when(~dated | pl.col("date").is_not_null()).then("seconds"))
        stamps = stamps.select(stamps[name].fill_null(counted[name]) for name in stamps.columns)
        return stamps if zone is None else _in_zone(stamps, zone)

    def _filled(self, column: str) -> pl.Series:
        return self.frame[column].set(self.frame[column].is_in(_EMPTY).fill_null(False), None)

    def _bare_numbers(self, column: str) -> pl.Series:
        """Cells that are a number and no clock time. A leading zero, as in 0730, marks a clock time."""
        text = self.frame[column]
        bare = text.str.contains(r"^(0|[1-9][0-9]{0,15})([.,][0-9]+)?([eE][+-]?[0-9])?$").fill_null(False)
        return text.set(~bare, None).str.replace(",", ".", literal=True).cast(pl.Float64)

    def _decimal_mark(self, text: pl.Series) -> str | None:
        """What the column shows, or else the whole table, or else what goes with the separator."""
        marks = decimal_marks(text)
        if not marks:
            marks = marks.union(*(decimal_marks(each) for each in self.frame.select(pl.col(pl.String))))
        if not marks:
            usual, other = (",", ".") if self.separator == ";" else (".", ",")
            return None if text.filter(text.str.contains(AMBIGUOUS)).str.contains(other, literal=True).any() else usual
        return marks.pop() if len(marks) == 1 else None

    def _dates(self, column: str, text: pl.Series, day_first: bool | None, strict: bool) -> pl.Series:
        different = text.drop_nulls().unique(maintain_order=True)
        order = settle_order(different) if day_first is None else day_first
        if order is None:
            doubt = next(each for each in different if settle_order([each]) is None)
            fault = f"{doubt!r:.60} could have the day or the month first; write dates like 2019-05-14"
            raise DateOrderError(str(self.refuse((text == doubt).arg_true()[0], column, fault)))
        return self._parsed(column, text, lambda each: parse_date(each, order), pl.Date(), strict)

    def _parsed(
        self, column: str, text: pl.Series, parse: Callable[[str], Any], kind: pl.DataType, strict: bool
    ) -> pl.Series:
        """Parse each different text once: a column of millions has only thousands of dates or times."""
        different = text.drop_nulls().unique(maintain_order=True)
        values = []
        for each in different:
            try:
                values.append(parse(each))
            except ValueError as error:
                if strict:
                    raise self.refuse((text == each).arg_true()[0], column, str(error)) from None
                values.append(None)
        known = pl.DataFrame({"text": different, "value": pl.Series(values, dtype=kind)})
        return text.to_frame("text").join(known, on="text", how="left", maintain_order="left")["value"].alias(column)


def _largest(numbers: pl.Series) -> float:
    return float(numbers.fill_null(0).to_numpy().max(initial=0))


def _counted_stamps(numbers: pl.Series) -> pl.DataFrame:
    """Timestamps written as Unix seconds or milliseconds, or as a spreadsheet's days. Null for other numbers."""
    number = pl.col("number")
    unix = pl.when(number.is_between(1e8, 1e10)).then(number).when(number.is_between(1e11, 1e13)).then(number / 1000)
    # Seconds after midnight lie in the same range as day numbers, but have no long fractions.
    fractions = (numbers - numbers.round(3)).abs() > 1e-7
    days = numbers.is_between(*SERIALS).all() and fractions.any()
    since = (datetime.date(1970, 1, 1) - SPREADSHEET_EPOCH).days
    seconds = ((number - since) * _DAY).round() if days else unix
    return numbers.to_frame("number").select(
        date=(seconds // _DAY).cast(pl.Int32).cast(pl.Date),
        seconds=seconds % _DAY,
        offset=pl.when(unix.is_not_null()).then(0.0),
    )


def _in_zone(stamps: pl.DataFrame, zone: str) -> pl.DataFrame:
    utc = pl.col("date").cast(pl.Int64) * _DAY + pl.col("seconds") - pl.col("offset")
    try:
        instant = (utc * 1000).cast(pl.Int64).cast(pl.Datetime("ms", "UTC")).dt.convert_time_zone(zone)
        offset = (instant.dt.base_utc_offset() + instant.dt.dst_offset()).dt.total_seconds()
        return stamps.select(
            date=pl.coalesce(instant.dt.date(), "date"),
            seconds=pl.coalesce((utc + offset) % _DAY, "seconds"),
            offset=pl.coalesce(offset, "offset"),
        )
    except pl.exceptions.PolarsError:
        raise InputError(f"{zone!r:.60} is not a time zone; write it like Europe/Zurich") from None
