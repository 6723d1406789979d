"""One table of records, from text to numbers, days and times."""

import dataclasses
import functools
import warnings
from collections.abc import Callable

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import TextTable
from transitjax.files.dates import DateOrderError
from transitjax.files.output import unguarded
from transitjax.ingest.records.read.account import Account

DAY = 24 * 3600
UNREADABLE_SHARE = 0.02
"""A column with more unreadable cells than this is not what we take it for, and is refused."""
_NOTHING = ["na", "nan", "nat", "n/a", "#n/a", "null", "none", "\\n", "-", "--"]


@dataclasses.dataclass
class Cells:
    """Converts columns. One that the file lacks comes back as nulls, so that callers need not ask first."""

    table: TextTable
    account: Account
    day_first: bool | None
    zone: str | None

    def has(self, column: str) -> bool:
        return column in self.table.frame.columns and self._filled(column).is_not_null().any()

    @property
    def is_tides(self) -> bool:
        return self.table.headers.get("trip_id_performed") == "trip_id_performed"

    def text(self, column: str) -> pl.Series:
        if not self.has(column):
            return self._nulls(pl.String())
        text = unguarded(self.table.ids(column))
        # These mean missing in TIDES. Elsewhere NA may be a route or a stop, though not a direction or a block.
        missing = text.is_in(["NA", "NaN"]).fill_null(False)
        if column in ("direction_id", "block_id") or (self.is_tides and column != "stop_id" and not missing.all()):
            text = text.set(missing, None)
        for index in (text.str.len_chars() > 90).arg_true() if column != "stop_name" else ():
            raise self.table.refuse(index, column, "is over 90 characters, too long for an id; shorten it")
        # Data frames write a column of whole numbers like this as soon as it has a gap.
        return text.str.strip_suffix(".0") if text.drop_nulls().str.contains(r"^[0-9]+\.0$").all() else text

    def numbers(self, column: str) -> pl.Series:
        if not self.has(column):
            return self._nulls(pl.Float64())
        return self._convert(column, lambda table, strict: table.numbers(column, strict=strict).to_frame()).to_series()

    def duration(self, column: str) -> pl.Series:
        if self.has(column) and self.table.frame[column].str.contains(":").any():
            return self._convert(column, lambda table, strict: table.times(column, strict=strict).to_frame())[:, 0]
        return self.numbers(column)

    @functools.cached_property
    def numbered_days(self) -> bool:
        """Days go by small numbers, as simulated ones do, and not by dates."""
        return self.has("service_date") and self._filled("service_date").str.contains(r"^[0-9]{1,4}$").all()

    def days(self) -> pl.Series:
        """Days since 1970, or the days' own numbers."""
        if self.numbered_days:
            return self._filled("service_date").cast(pl.Int64)
        if self.has("service_date"):
            column, cells = "service_date", self
        elif all(map(self.has, ("year", "month", "day"))):
            joined = self.table.frame.with_columns(day=pl.concat_str("day", "month", "year", separator="."))
            column, cells = "day", dataclasses.replace(self, table=dataclasses.replace(self.table, frame=joined))
        else:
            return self._nulls(pl.Int64())
        order = True if column == "day" else self.day_first
        dates = cells._convert(
            column, lambda table, strict: table.dates(column, day_first=order, strict=strict).to_frame()
        )
        return dates.to_series().cast(pl.Int64)

    def stamps(self, column: str) -> tuple[pl.Series, pl.Series]:
        """Each time's own day, null for a bare time, and its seconds on the local clock."""
        if not self.has(column):
            return self._nulls(pl.Int64()), self._nulls(pl.Float64())

        def read(table: TextTable, strict: bool) -> pl.DataFrame:
            stamps = table.timestamps(column, day_first=self.day_first, zone=self.zone, strict=strict)
            return stamps.select("seconds", "date", "offset")

        stamps = self._convert(column, read)
        if self.zone is None and (stamps["offset"] == 0).any():
            warnings.warn(
                f"{self.table.name} has times in UTC, so the window is in UTC too; "
                "for local time, add --timezone with a name like Europe/Zurich",
                stacklevel=1,
            )
        if stamps["offset"].drop_nulls().n_unique() > 1 and (repeated := self._in_repeated_hour(column)).any():
            warnings.warn(
                f"{self.table.name}: the clocks went back on {stamps['date'].filter(repeated)[0]}; times in the hour "
                "that came twice are left out the second time",
                stacklevel=1,
            )
            stamps = stamps.with_columns(stamps["seconds"].set(repeated, None))
        day = stamps["date"].cast(pl.Int64)
        # Spreadsheets and databases give a bare time the first day of their calendar.
        return day.set((day < 3).fill_null(False), None), stamps["seconds"]

    def instants(self, column: str) -> tuple[pl.Series, pl.Series, pl.Series]:
        """Each time's local day, its seconds on the local clock, and its POSIX seconds. The zone must be known."""

        def read(table: TextTable, strict: bool) -> pl.DataFrame:
            stamps = table.timestamps(column, day_first=self.day_first, zone=self.zone, strict=strict)
            return stamps.select("seconds", "offset", day=pl.col("date").cast(pl.Int64))

        stamps = self._convert(column, read)
        stamps = stamps.with_columns(stamps["day"].fill_null(self.days()))
        clock = pl.col("day") * DAY + pl.col("seconds")
        local = (1000 * clock).cast(pl.Int64).cast(pl.Datetime("ms"))
        in_zone = local.dt.replace_time_zone(self.zone, ambiguous="null", non_existent="null").dt.epoch("ms") / 1000
        return stamps["day"], stamps["seconds"], stamps.select(pl.coalesce(clock - pl.col("offset"), in_zone))[:, 0]

    def _in_repeated_hour(self, column: str) -> pl.Series:
        """Only a time with an offset, or in UTC, can show that it is in the second of the two."""
        written, local = (
            self.table.timestamps(column, day_first=self.day_first, zone=zone, strict=False)
            for zone in (None, self.zone)
        )
        seconds, ahead = pl.col("seconds"), pl.col("clock") - pl.col("instant")
        times = local.with_columns(
            instant=written["date"].cast(pl.Int64) * DAY + written["seconds"] - written["offset"],
            clock=pl.col("date").cast(pl.Int64) * DAY + seconds,
        ).with_columns(summer=ahead > ahead.max().over("date") - 1)
        last_instant, last_time = (pl.col(name).filter("summer").max().over("date") for name in ("instant", "seconds"))
        repeated = ~pl.col("summer") & (pl.col("instant") > last_instant) & (seconds < (last_time // 3600 + 1) * 3600)
        return times.select(repeated.fill_null(False)).to_series()

    def _nulls(self, kind: pl.DataType) -> pl.Series:
        return pl.repeat(None, self.table.frame.height, dtype=kind, eager=True)

    def _filled(self, column: str) -> pl.Series:
        text = self.table.frame[column]
        return text.set(text.str.to_lowercase().is_in(_NOTHING).fill_null(False), None)

    def _convert(self, column: str, read: Callable[[TextTable, bool], pl.DataFrame]) -> pl.DataFrame:
        """The first column that `read` gives is the value. A few unreadable cells are counted and left empty."""
        text = self._filled(column)
        table = dataclasses.replace(self.table, frame=self.table.frame.with_columns(text))
        try:
            values = read(table, False)
            bad = (values.to_series().is_null() & text.is_not_null()).arg_true()
            if len(bad) > UNREADABLE_SHARE * text.count():
                read(table, True)
                raise table.refuse(bad[0], column, f"{text[bad[0]]!r:.60} cannot be read; correct it")
        except DateOrderError as error:
            raise InputError(f"{error}, or add --day-first or --month-first") from None
        except InputError as error:
            other = f"name another column with --column {column}=HEADER, or none with --column {column}="
            raise InputError(f"{error}; or {other}") from None
        if len(bad):
            first = table.refuse(bad[0], column, f"{text[bad[0]]!r:.40}")
            self.account.ignore(f"unreadable cells, the first in {first}", len(bad))
        return values
