"""Times of day as seconds after midnight."""

import re

_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def parse_time(text: str) -> float:
    """Seconds after midnight, from `7:00`, `25:10:00` or a number of seconds. Raises ValueError."""
    if match := _CLOCK.fullmatch(text.strip()):
        return int(match[1]) * 3600 + int(match[2]) * 60 + float(match[3] or 0)
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"{text!r} is not a time; write it like 07:00 or 25:10:00") from None


def format_time(seconds: float) -> str:
    """`07:00`, with seconds only where there are any. Hours may pass 24."""
    minutes, rest = divmod(round(seconds, 3), 60)
    clock = f"{int(minutes // 60):02d}:{int(minutes % 60):02d}"
    return f"{clock}:{rest:06.3f}".rstrip("0").rstrip(".") if rest else clock
