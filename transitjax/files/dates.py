"""Dates in the forms that exports and spreadsheets use."""

import datetime
import re
import unicodedata
from collections.abc import Iterable

from transitjax.errors import InputError
from transitjax.files.times import STAMP

SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
SERIALS = (25_569, 80_000)
"""The day numbers that a spreadsheet gives the years from 1970 to about 2120."""

_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")


class DateOrderError(InputError):
    """No date in a column tells day from month. A command with an option for that can name it."""


def _date_part(text: str) -> str:
    clean = unicodedata.normalize("NFKC", text[:100]).strip()
    stamp = re.match(STAMP, clean)
    return (stamp["date"] if stamp and stamp["date"] else clean).lower()


def settle_order(texts: Iterable[str]) -> bool | None:
    """Whether days come before months, or None if that matters and no date shows it."""
    matches = [match for text in texts if (match := _YEAR_LAST.fullmatch(_date_part(text)))]
    for match in matches:
        if (int(match[1]) > 12) != (int(match[3]) > 12):
            return int(match[1]) > 12
    # Nobody writes the month first with dots.
    return None if any(match[2] != "." and int(match[1]) != int(match[3]) for match in matches) else True


def parse_date(text: str, day_first: bool | None = None) -> datetime.date:
    """From `2019-05-14`, `20190514`, `14/05/2019`, `14 May 2019` or a spreadsheet's day number. Raises ValueError."""
    clean = _date_part(text)
    if re.fullmatch(r"\d{5}(\.\d+)?", clean) and SERIALS[0] <= float(clean) < SERIALS[1]:
        return SPREADSHEET_EPOCH + datetime.timedelta(int(float(clean)))
    year = month = day = ""
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:\.0+)?", clean) or re.fullmatch(
        r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)", clean
    ):
        year, month, day = match.groups()
    elif match := _YEAR_LAST.fullmatch(clean):
        day_first = settle_order([clean]) if day_first is None else day_first
        if day_first is None:
            raise ValueError(f"{text!r:.60} could have the day or the month first; write dates like 2019-05-14")
        day, month, year = match.group(1, 3, 4) if day_first else match.group(3, 1, 4)
    elif (match := re.search(rf"({'|'.join(_MONTHS)})[a-z]*", clean)) and len(parts := re.findall(r"\d+", clean)) == 2:
        month = str(_MONTHS.index(match[1]) + 1)
        year, day = parts if len(parts[0]) == 4 else parts[::-1]
    try:
        return datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day))
    except (ValueError, OverflowError):
        raise ValueError(f"{text!r:.60} is not a date; write it like 2019-05-14") from None
