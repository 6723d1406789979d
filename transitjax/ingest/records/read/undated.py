"""Days for files whose rows have no dates: from the files' names, or else from what cannot have run together."""

import contextlib
import os
import re
from collections.abc import Mapping

import polars as pl

from transitjax.files.dates import parse_date
from transitjax.files.source import Source
from transitjax.ingest.records.read.account import Account, some, warn
from transitjax.ingest.records.read.days import EPOCH

_DATE = re.compile(r"(?<!\d)(?:(?:19|20)\d\d[-_.]?\d\d[-_.]?\d\d|\d\d?[-_.]\d\d?[-_.](?:19|20)\d\d)(?!\d)")


def days_of_files(
    files: Mapping[Source, pl.DataFrame], account: Account, *, day_first: bool | None, among_dated: bool
) -> tuple[list[int], bool]:
    """A day for each file, and whether those days are dates."""
    names = some([os.path.basename(str(source)) for source in files], 3)
    named = [day for source in files if (day := _day_in_name(source, day_first)) is not None]
    # One date alone may be that of the export.
    if len(named) == len(files) and (among_dated or len(set(named)) > 1):
        account.notes.append(f"the rows of {names} have no dates, so those in the names are used")
        return named, True
    days = _days_apart(list(files.values()))
    if max(days):
        warn(
            f"{names} have no dates, but cover the same stops and hours, so they are taken as "
            f"{max(days) + 1} different days; if they are not, add --column service_date=HEADER"
        )
    elif not among_dated:
        warn(
            f"{names} has no dates, so all its rows are taken as one day; "
            "if they are not, add --column service_date=HEADER"
        )
    return days, False


def _day_in_name(source: Source, day_first: bool | None) -> int | None:
    """From the name of the sheet, the file or its folder, whichever is the first to hold one date."""
    for name in (source.sheet, source.member, source.path.name, source.path.parent.name):
        if len(dates := _DATE.findall(name or "")) == 1:
            with contextlib.suppress(ValueError):
                return (parse_date(dates[0].replace("_", "-"), day_first) - EPOCH).days
    return None


def _days_apart(files: list[pl.DataFrame]) -> list[int]:
    """Files of different routes, hours or vehicles share a day. Those that repeat each other's service do not."""
    hour = pl.coalesce("arrival", "departure") // 3600
    served: list[set[tuple[object, ...]]] = []
    days = []
    for visits in files:
        one_vehicle = visits["vehicle"].n_unique() == 1
        own = set(visits.select("route", "direction", "stop", hour, pl.when(one_vehicle).then("vehicle")).rows())
        day = next((day for day, taken in enumerate(served) if len(own & taken) <= len(own) / 2), len(served))
        if day == len(served):
            served.append(set())
        served[day] |= own
        days.append(day)
    return days
