"""Which days' records are pooled."""

import datetime
import re
from collections.abc import Sequence

from transitjax.errors import InputError
from transitjax.files.dates import parse_date
from transitjax.ingest.records.read.account import some

Dates = str | datetime.date | tuple[datetime.date, datetime.date]

EPOCH = datetime.date(1970, 1, 1)
_WEEK = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_GROUPS = {"all": "mon-sun", "weekday": "mon-fri", "weekdays": "mon-fri", "weekend": "sat-sun", "weekends": "sat-sun"}


def label(day: int, dated: bool) -> str:
    return str(EPOCH + datetime.timedelta(day)) if dated else f"day {day}"


def span(days: Sequence[int], dated: bool) -> str:
    first, last = label(min(days), dated), label(max(days), dated)
    return first if first == last else f"{len(days):,} days, {first} to {last}"


def _weekday(day: int) -> int:
    return (day + EPOCH.weekday()) % 7


def is_weekday(day: int) -> bool:
    return _weekday(day) < 5


def date_ranges(dates: Dates, option: str) -> list[tuple[float, float]]:
    """From `FROM..TO`, where either end may be open, a single date, or several of these with commas."""
    text = "..".join(map(str, dates)) if isinstance(dates, tuple | list) else str(dates)
    ranges = []
    for part in text.split(","):
        ends = [end.strip() for end in part.split("..")]
        try:
            if len(ends) > 2 or not any(ends):
                raise ValueError(f"{text!r:.60} is not a range; write it like 2019-05-13..2019-05-17")
            first = _day_number(ends[0]) if ends[0] else -float("inf")
            last = _day_number(ends[-1]) if ends[-1] else float("inf")
        except ValueError as error:
            raise InputError(f"{option}: {error}") from None
        if last < first:
            raise InputError(f"{option}: {part.strip()} ends before it starts; swap the dates")
        ranges.append((first, last))
    return ranges


def _day_number(text: str) -> int:
    return int(text) if re.fullmatch(r"[0-9]{1,4}", text) else (parse_date(text) - EPOCH).days


def in_dates(days: Sequence[int], dates: Dates, dated: bool, option: str) -> list[int]:
    ranges = date_ranges(dates, option)
    found = [day for day in days if any(first <= day <= last for first, last in ranges)]
    if not found:
        raise InputError(f"{option}: no trip in the window ran on those dates; choose from {span(days, dated)}")
    return found


def weekdays(text: str) -> set[int]:
    """From `mon-fri`, `sun-thu`, `sat,sun` or `all`. Monday is 0."""
    found: set[int] = set()
    for part in text.lower().replace(" ", "").split(","):
        ends = re.split(r"-|\.\.", _GROUPS.get(part, part))
        numbers = [i for end in ends for i, name in enumerate(_WEEK) if len(end) >= 2 and name.startswith(end)]
        if len(numbers) != len(ends) or len(ends) > 2:
            raise InputError(f"--days: {text!r:.60} is not a set of days; write it like mon-fri, sat,sun or all")
        found |= {(numbers[0] + i) % 7 for i in range((numbers[-1] - numbers[0]) % 7 + 1)}
    return found


def on_days(days: Sequence[int], wanted: str | None, dated: bool) -> list[int]:
    """The wanted days of the week. Unasked, that is Monday to Friday, unless there are only weekends."""
    if wanted is None:
        return [day for day in days if not dated or is_weekday(day)] or list(days)
    allowed = weekdays(wanted)
    if not dated and len(allowed) < 7:
        raise InputError("--days: the records have no dates; leave it out, or add --column service_date=HEADER")
    found = [day for day in days if _weekday(day) in allowed]
    if not found:
        there = [name.title() for i, name in enumerate(_WEEK) if i in map(_weekday, days)]
        raise InputError(f"--days {wanted}: the records chosen fall on {some(there)}; ask for those days")
    return found
