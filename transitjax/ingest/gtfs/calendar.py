"""Which services run on a date, from `calendar.txt`, `calendar_dates.txt` or both."""

import datetime
from collections import defaultdict
from typing import Any

import polars as pl

from transitjax.errors import InputError
from transitjax.files.columns import TextTable
from transitjax.ingest.gtfs.feed import Feed, among
from transitjax.scenario.storage.live_timetable import Days

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ADDED, _REMOVED = 1, 2


class Calendar:
    def __init__(self, feed: Feed) -> None:
        weeks = feed.table_if_any("calendar", f"service_id start_date end_date {' '.join(_WEEKDAYS)}")
        days = feed.table_if_any("calendar_dates", "service_id date exception_type")
        for table in (weeks, days):
            table.require(*table.headers)
        self._weeks = pl.DataFrame(
            [
                weeks.ids("service_id"),
                *(weeks.dates(column) for column in ("start_date", "end_date")),
                *(_choice(weeks, weekday, (0, 1)) for weekday in _WEEKDAYS),
            ]
        )
        self._days = pl.DataFrame(
            [days.ids("service_id"), days.dates("date"), _choice(days, "exception_type", (_ADDED, _REMOVED))]
        )
        added = self._days.filter(exception_type=_ADDED)["date"]
        dates = pl.concat([self._weeks["start_date"], self._weeks["end_date"], added]).sort()
        if dates.is_empty():
            raise InputError(
                f"{feed.path}: neither calendar.txt nor calendar_dates.txt gives a day of service; add one"
            )
        self.first: datetime.date = dates[0]
        self.last: datetime.date = dates[-1]
        self.every_service = pl.concat([self._weeks["service_id"], self._days["service_id"]])

    def services(self, day: datetime.date) -> list[str]:
        weekly = self._weeks.filter(
            pl.col("start_date") <= day, pl.col("end_date") >= day, pl.col(_WEEKDAYS[day.weekday()]) == 1
        )
        added, removed = (self._days.filter(date=day, exception_type=kind)["service_id"] for kind in (_ADDED, _REMOVED))
        return sorted({*weekly["service_id"], *added} - {*removed})

    def days_of(self, services: pl.Series) -> dict[str, Days]:
        found: dict[str, dict[str, Any]] = {name: defaultdict(list) for name in services.unique().sort()}
        for name, first, last, *days in sorted(self._weeks.filter(among("service_id", services)).rows()):
            found[name]["weeks"].append((first, last, "".join(map(str, days))))
        for name, day, kind in sorted(self._days.filter(among("service_id", services)).rows()):
            found[name]["added" if kind == _ADDED else "removed"].append(day)
        return {name: Days(**fields) for name, fields in found.items()}

    def advice(self, day: datetime.date) -> str:
        """The feed's dates, and the nearest one to `day` that has service."""
        span = f"choose a date from {self.first} to {self.last}"
        centre = min(max(day, self.first), self.last).toordinal()
        for near in sorted(range(centre - 14, centre + 15), key=lambda near: abs(near - centre)):
            if self.first.toordinal() <= near <= self.last.toordinal():
                other = datetime.date.fromordinal(near)
                if other != day and self.services(other):
                    return f"{span}, such as {other}, a {_WEEKDAYS[other.weekday()].title()}"
        return span


def _choice(table: TextTable, column: str, allowed: tuple[int, int]) -> pl.Series:
    values = table.integers(column)
    for index in (~values.is_in(allowed).fill_null(False)).arg_true():
        raise table.refuse(index, column, f"{table.frame[column][index]!r} is not allowed; use one of {allowed}")
    return values
