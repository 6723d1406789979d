"""Times of day as seconds after midnight."""

import re
import unicodedata

# An optional date, a clock time and an optional offset from UTC. Written for both Python's and polars' engines.
STAMP = (
    r"(?i)^(?:(?P<date>.*?[0-9])(?:T|,? +))??T?"
    r"(?P<clock>[0-9]{1,3}[:h][0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)?(?: ?[ap]\.? ?m\.?)?|[0-9]{1,2} ?[ap]\.?m\.?)"
    r" ?(?P<offset>Z|UTC|GMT|[+-][0-9]{2}(?::?[0-9]{2})?)?$"
)
_CLOCK = re.compile(r"(\d+)(?:[:h]([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?)? ?(?:([ap])[. m]+)?")
_DAYS = re.compile(r"(\d) days?,? (.*)")
# A spreadsheet shows 25:10 as ten past one on the first day of its calendar.
_SPREADSHEET_DAY = re.compile(r"1900-01-0([0-3])|0?1[/.]0?([0-3])[/.]1900|0?([0-3])[/.]0?1[/.]1900")
_REMEDY = "write it like 07:00 or 25:10:00"

HOURS_OR_SECONDS = 48
"""A bare number up to this is more likely an hour than a second after midnight."""


def parse_time(text: str) -> float:
    """Seconds after midnight, from `7:00`, `25:10:00`, `7:00 AM`, ISO or a number of seconds. Raises ValueError.

    A timestamp gives its clock time as written.
    """
    clean = unicodedata.normalize("NFKC", text[:100]).strip()
    if re.fullmatch(r"\d+(\.\d+)?", clean, re.ASCII):
        if 0 < float(clean) <= HOURS_OR_SECONDS or re.match(r"0\d", clean):
            raise ValueError(f"{text!r:.60} could be a clock time or seconds; {_REMEDY}")
        return float(clean)
    days = 0
    if match := _DAYS.fullmatch(clean):
        days, clean = int(match[1]), match[2]
    stamp = re.match(STAMP, clean)
    if stamp and stamp["date"]:
        if match := _SPREADSHEET_DAY.fullmatch(stamp["date"]):
            days = int(match[match.lastindex or 0])
        elif not re.fullmatch(r"\d{8}|\d{1,4}([-/. ])\w+\1\d{2,4}|\w+ \d\d?,? \d{4}", stamp["date"]):
            stamp = None
    clock = _CLOCK.fullmatch(stamp["clock"].lower()) if stamp else None
    if clock is None or (clock[4] and int(clock[1]) > 12):
        if re.fullmatch(r"\d\d:\d\d\.\d", clean):
            raise ValueError(f"{text!r} has lost its hour, as happens in a spreadsheet; export it again as hh:mm:ss")
        raise ValueError(f"{text!r:.60} is not a time; {_REMEDY}")
    hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
    return (days * 24 + hours) * 3600 + int(clock[2] or 0) * 60 + float((clock[3] or "0").replace(",", "."))


def parse_offset(text: str) -> float:
    """Seconds ahead of UTC, from `Z`, `+02` or `-03:30`."""
    digits = text[1:].replace(":", "")
    return float(f"{text[0]}1") * (int(digits[:2]) * 3600 + int(digits[2:] or 0) * 60) if digits.isdigit() else 0.0


def parse_window(text: str) -> tuple[float, float]:
    """The start and end of `07:00-09:00`. One that ends before it starts runs past midnight. Raises ValueError."""
    parts = re.split(r"\s*(?:[-\u2013\u2014]|\.\.| to )\s*", text.strip())
    if len(parts) != 2:
        raise ValueError(f"{text!r:.60} is not a window; write it like 07:00-09:00")
    start, end = map(parse_time, parts)
    if end < start and start - end >= 12 * 3600:
        end += 24 * 3600
    if not start < end <= 48 * 3600:
        raise ValueError(
            f"{text!r:.60} must end after it starts, and by 48:00; write it like 07:00-09:00 or 22:00-25:00"
        )
    return start, end


def format_time(seconds: float) -> str:
    """`07:00`, with seconds only where there are any. Hours may pass 24."""
    minutes, rest = divmod(round(seconds, 3), 60)
    clock = f"{int(minutes // 60):02d}:{int(minutes % 60):02d}"
    return f"{clock}:{rest:06.3f}".rstrip("0").rstrip(".") if rest else clock
